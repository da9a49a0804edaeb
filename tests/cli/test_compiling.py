"""`rpstream compile`, a first run, and the daemon's start. Each lacks only a few small kernels, to be quick."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import zmq

import rpstream
from rpstream.monitor.jit import cache, catalogue
from rpstream.monitor.jit.dispatcher import Kernel
from rpstream.monitor.jit.fingerprint import used_by
from rpstream.service.config import local_config
from rpstream.service.daemon import Daemon
from tests.service.harness import COMMAND, PATIENCE, Peer, Process, eventually, flagged, frames, noise, run, unbroken

pytestmark = pytest.mark.xdist_group("compiling")

ROOT = Path(__file__).parents[2]
STALE = "run scripts/kernel_catalogue"


@pytest.fixture(scope="module")
def full_cache():
    subprocess.run([*COMMAND, "compile"], check=True)
    return cache.writable_folder()


@pytest.fixture
def lacking(full_cache, tmp_path, monkeypatch):
    """A copy of the cache for new processes, less the three smallest of the usual kernels. Gives their files."""
    copy = tmp_path / "kernels" / cache.own_folder_name()
    shutil.copytree(full_cache, copy, ignore=shutil.ignore_patterns("*.pyc"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(copy.parent))
    paths = [copy / kernel._cache._name(types) for kernel, types in list(catalogue.entries(only_usual=True))[-3:]]
    for path in paths:
        path.unlink()
    return paths


def test_nothing_compiles_after_the_command_whatever_the_stream(full_cache):
    """The program runs narrow, wide, gappy and restored streams, with rules, reports and odd arrays."""
    shown = subprocess.check_output([sys.executable, ROOT / "scripts/programs/kernel_catalogue.py", "all"], text=True)
    called, listed = (list(map(json.loads, text.splitlines())) for text in (shown, catalogue.FILE.read_text()))
    assert [each["kernel"] for each in called if each["compiled"]] == [], STALE
    assert len({each["kernel"] for each in called}) == len(called), "a kernel is given two kinds of arguments"
    assert {each["kernel"]: each["types"] for each in called} == {e["kernel"]: e["types"] for e in listed}, STALE


def test_no_kernel_escapes_the_catalogue():
    def with_callees(kernel):
        return {kernel}.union(*(with_callees(part) for part in used_by(kernel.py_func) if hasattr(part, "py_func")))

    users = [path for path in ROOT.glob("rpstream/**/*.py") if "monitor.jit import" in path.read_text("utf-8")]
    modules = [import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)) for path in users]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Kernel)}
    reached = set().union(*(with_callees(entry.kernel) for entry in catalogue.entries()))
    assert kernels and not kernels - reached, f"give its program a stream that calls this kernel, and {STALE}"


def test_the_command_compiles_what_is_missing(lacking):
    assert "Compiled 3 kernels" in run("compile").stdout
    assert all(path.exists() for path in lacking)
    assert "already" in run("compile").stdout


def test_the_command_fails_if_a_kernel_cannot_be_stored(lacking):
    lacking[0].mkdir()
    result = run("compile")
    assert result.returncode == 2 and "1 of the kernels could not be written" in result.stderr


@pytest.mark.parametrize("python", ["sys.executable", "shutil.which('false')", "'/no/such/python'"])
def test_a_first_run_gives_the_same_verdicts_whatever_its_other_processes_do(lacking, tmp_path, python):
    def watch(name):
        program = f"import shutil, sys; sys.executable = {python}; from rpstream.cli import main; main()"
        command = [sys.executable, "-c", program, "watch", "rows.csv", "--verdicts", name]
        log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
        return log.count("compiling the kernels"), (tmp_path / name).read_text()

    np.savetxt(tmp_path / "rows.csv", noise(500, faults=[400]), delimiter=",")
    (told, first), (told_later, later) = watch("first.csv"), watch("later.csv")
    assert (told, told_later) == (1, 0) and first == later and "outlier" in first


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="it needs a terminal")
def test_a_terminal_shows_the_wait(lacking, tmp_path):
    np.savetxt(tmp_path / "rows.csv", noise(500), delimiter=",")
    screen, terminal = os.openpty()
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen([*COMMAND, "watch", tmp_path / "rows.csv"], stderr=terminal, env=environment) as process:
        os.close(terminal)
        with pytest.raises(OSError):  # as the last writer goes
            while more := os.read(screen, 4096):
                shown += more
            raise OSError
    os.close(screen)
    assert process.returncode == 0 and b"compiling, this once" in shown


@pytest.mark.skipif(not hasattr(socket, "AF_UNIX"), reason="systemd's socket is a Unix one")
def test_the_daemon_compiles_before_it_says_that_it_is_ready(lacking, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    monkeypatch.setenv("NOTIFY_SOCKET", "systemd")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, Process(tmp_path) as daemon:
        systemd.bind("systemd")
        systemd.settimeout(PATIENCE)
        daemon.start()
        assert all(path.exists() for path in lacking) and daemon.logged("starting")
        assert systemd.recv(999).startswith(b"STATUS=compiling its kernels")
        while not systemd.recv(999).startswith(b"READY=1"):
            pass
        assert daemon.control("status")["starting"] is None


class HeldCompilation:
    """One that takes as long as the test likes."""

    total, done, stopped = 99, 0, False

    def __init__(self):
        self.over = threading.Event()
        self.finish = self.over.wait

    def start(self):
        pass

    def stop(self):
        self.stopped = not self.over.is_set()
        self.over.set()


def test_a_starting_daemon_says_so_and_loses_no_row(full_cache, tmp_path):
    compilation, rows = HeldCompilation(), noise(256, faults=[200])
    daemon = Daemon(local_config(tmp_path), compilation=compilation)
    with ThreadPoolExecutor(1) as pool, daemon.running():
        peer = Peer(daemon.endpoints, tmp_path)
        assert not daemon.view.health().ok
        status = peer.control("status")
        assert not status["stuck"] and "0 of 99" in status["starting"]
        for refusal in (peer.ask(frames("s", 0, rows)), peer.control("accept", "s")):
            assert refusal["retry"] and "is starting" in refusal["error"]
        with rpstream.Client(peer.endpoints["ingest"], timeout=1) as client, pytest.raises(TimeoutError, match="start"):
            client.send("s", rows)

        def send():
            with rpstream.Client(peer.endpoints["ingest"], timeout=3) as patient:
                patient.send("s", rows)

        sending = pool.submit(send)
        with peer.socket(zmq.DEALER, "ingest") as careless:  # it has no name, and will not send again
            careless.send_multipart(frames("t", None, rows, producer=None))
            for compilation.done in range(40):  # longer than the time-out, which each step renews
                time.sleep(0.1)
            compilation.over.set()
            sending.result()
            assert "error" not in careless.recv_json()
        eventually(lambda: daemon.view.health().ok)
    assert flagged(tmp_path, "s") == flagged(tmp_path, "t") == unbroken(rows, 256) != []


def test_a_starting_daemon_can_be_stopped(tmp_path):
    with Daemon(local_config(tmp_path), compilation=(compilation := HeldCompilation())).running():
        pass
    assert compilation.stopped
