"""A named pipe that nobody writes stands in for a file on a dead network share."""

import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
from structlog.testing import capture_logs

from rpstream.service.config import load_config, reloading
from tests.service.harness import COMMAND, PATIENCE, Process, config_text, eventually, noise, serving

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs named pipes and signals")


@contextmanager
def opened_by_the_daemon(pipe):
    """Waits until the pipe has a reader, which then waits for what is written to the file that this yields."""

    def open_if_read():
        with suppress(OSError):
            return os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)

    with os.fdopen(eventually(open_if_read), "w") as file:
        yield file


@pytest.mark.parametrize("setting", ["defaults.reference", "defaults.calibration", "web.token_file"])
def test_a_reload_that_hangs_stops_neither_rows_nor_commands_nor_sigterm(tmp_path, setting):
    os.mkfifo(tmp_path / "dead.csv")
    with Process(tmp_path) as daemon:
        daemon.start().config.write_text(config_text(daemon.endpoints, f'{setting} = "dead.csv"'))
        daemon.process.send_signal(signal.SIGHUP)
        with opened_by_the_daemon(tmp_path / "dead.csv"):
            daemon.feed("s", noise(3))
            assert daemon.status("s")["rows"] == 3
            daemon.process.terminate()
            assert daemon.process.wait(PATIENCE) == 0


def test_a_start_that_hangs_can_be_stopped(tmp_path):
    os.mkfifo(tmp_path / "dead.csv")
    (tmp_path / "daemon.toml").write_text(config_text(more='defaults.reference = "dead.csv"'))
    process = subprocess.Popen([*COMMAND, "serve", "--config", tmp_path / "daemon.toml"])
    try:
        with opened_by_the_daemon(tmp_path / "dead.csv"):
            process.terminate()
            assert process.wait(PATIENCE) == 0
    finally:
        process.kill()


@contextmanager
def hanging_reload(folder):
    """Yields a peer, the pipe that a reload is reading as its configuration, and that reload's reply to come."""
    file = folder / "daemon.toml"
    file.write_text(config_text())
    with serving(folder / "state", config=load_config(file)) as peer, ThreadPoolExecutor(1) as pool:
        file.unlink()
        os.mkfifo(file)
        reply = pool.submit(peer.control, "reload")
        with opened_by_the_daemon(file) as pipe:
            file.unlink()
            file.write_text(config_text(more="defaults.window = 50"))
            yield peer, pipe, reply


def test_a_later_reload_overtakes_one_that_hangs_and_is_not_undone_by_it(tmp_path, monkeypatch):
    monkeypatch.setattr(reloading, "SLOW_SECONDS", 0.01)
    with capture_logs() as logs, hanging_reload(tmp_path) as (peer, pipe, reply):
        eventually(lambda: any("still reading" in entry["event"] for entry in logs))
        assert peer.control("reload") == {"old_options": []}
        pipe.write(config_text(more="defaults.window = 60"))
        pipe.close()
        assert "overtook" in reply.result()["error"]
        peer.feed("s", noise(1))
        assert peer.status("s")["window"] == 50


def test_reloads_that_hang_do_not_pile_up(tmp_path, monkeypatch):
    monkeypatch.setattr(reloading, "MOST_UNDER_WAY", 1)
    with hanging_reload(tmp_path) as (peer, _, _):
        assert "still waiting" in peer.control("reload")["error"]
