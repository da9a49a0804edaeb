import json
import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np

from tests.service.harness import COMMAND, PATIENCE, Process, eventually, journal, noise, run, serving


@contextmanager
def listening(folder, *arguments, until="listening"):
    """Yields a function that gives the lines printed so far."""
    out, err = folder / "listen.out", folder / "listen.err"
    with out.open("w") as stdout, err.open("w") as stderr:
        process = subprocess.Popen([*COMMAND, "listen", *arguments], stdout=stdout, stderr=stderr)
    try:
        eventually(lambda: until in err.read_text())
        yield lambda: out.read_text().split("\n")[:-1]
        process.terminate()
        assert process.wait(PATIENCE) == 0 or sys.platform == "win32"
        assert "Traceback" not in err.read_text()
    finally:
        process.kill()


def test_it_prints_what_watch_publishes(tmp_path):
    np.save(tmp_path / "run.npy", noise(200, faults=[150, 199]))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with listening(tmp_path, endpoint, "--json") as heard:
        runs = []

        def heard_a_whole_run():
            """Nothing tells when a subscriber has joined, so on a slow machine it may take another run."""
            watched = run("watch", tmp_path / "run.npy", "--publish", endpoint, "--json")
            assert watched.returncode == 0 or "in use" in watched.stderr, watched.stderr
            runs.append(watched.stdout.strip())
            return next((printed for printed in runs if printed and printed in "\n".join(heard())), None)

        assert json.loads(eventually(heard_a_whole_run).splitlines()[-1])["row"] == 199


def test_it_catches_up_on_what_happened_while_it_could_not_hear(tmp_path):
    rows = noise(300, faults=[90, 150, 290])
    with Process(tmp_path, "defaults.silence_seconds = 0") as daemon:
        daemon.start().feed("s", rows[:100])
        with listening(tmp_path, daemon.endpoints["alerts"], "--json", "--since", "0", until="joined") as heard:
            daemon.kill()
            with serving(daemon.state_dir) as elsewhere:
                elsewhere.feed("s", rows[:200], 100)
            daemon.start().feed("s", rows, 200)
            events = journal(daemon.state_dir)
            eventually(lambda: len(heard()) >= len(events))
            assert list(map(json.loads, heard())) == events


def test_it_filters_and_speaks_in_words(tmp_path):
    with serving(tmp_path / "state") as peer:
        chosen = ["--stream", "nir-*", "--kind", "outlier"]
        with listening(tmp_path, peer.endpoints["alerts"], *chosen, until="joined") as heard:
            for stream in ("other", "nir-1"):
                peer.feed(stream, noise(100, faults=[99]))
            eventually(lambda: any("row 99" in line for line in heard()))
            assert all("  nir-1  outlier" in line for line in heard()) and "channel 1, high" in heard()[-1]
