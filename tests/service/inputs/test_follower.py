import numpy as np
from structlog.testing import capture_logs

from rpstream.service.config import load_config
from tests.service.harness import Process, eventually, flagged, has_rows, journal, noise, serving


def append(path, rows, header=""):
    with path.open("a") as file:
        file.write(header + "".join(",".join(f"{value:.5f}" for value in row) + "\n" for row in rows))


def test_a_followed_file_goes_on_after_a_kill(tmp_path):
    rows, path = noise(300, 3, faults=[100, 250]), tmp_path / "log.csv"
    append(path, rows[:150], "a,b,c\n")
    with Process(tmp_path, '[[follow]]\npath = "log.csv"\nstream = "s"') as daemon:
        has_rows(daemon.start(), 150)
        append(path, rows[150:200], "1,2\n")
        has_rows(daemon, 200)
    append(path, rows[200:])
    with serving(daemon.state_dir, config=load_config(daemon.config)) as peer:
        has_rows(peer, 300)
    found = [row for row, _ in flagged(daemon.state_dir)]
    assert found.count(100) == found.count(250) == 1
    assert [event["line"] for event in journal(daemon.state_dir, "invalid")] == [152]


def test_the_log_says_that_a_followed_file_is_awaited_and_how_it_was_read(tmp_path):
    path = tmp_path / "log.csv"
    with capture_logs() as logs, serving(tmp_path / "state", follow=[{"path": str(path), "stream": "s"}]) as peer:
        eventually(lambda: any("waiting for it" in entry["event"] for entry in logs))
        append(path, noise(40, 3), "a,b,c\n")
        has_rows(peer, 40)
        append(path, noise(10, 3))
        has_rows(peer, 50)
    (description,) = [entry["input"] for entry in logs if entry["event"] == "following"]
    assert "3 channels; comma-separated" in description


def test_a_followed_folder_may_appear_late_and_change_its_channels_after_a_reset(tmp_path, monkeypatch):
    monkeypatch.setattr("rpstream.formats.following.file.SETTLE_SECONDS", 0.05)
    folder = tmp_path / "runs"

    def drop(name, rows):
        np.save(tmp_path / "next.npy", rows)
        (tmp_path / "next.npy").rename(folder / name)

    with serving(tmp_path / "state", follow=[{"path": str(folder), "stream": "s"}]) as peer:
        folder.mkdir()
        drop("1.npy", noise(40))
        has_rows(peer, 40)
        drop("2.npy", noise(40, 5))
        assert "2.npy" in eventually(lambda: journal(peer.state_dir, "invalid"))[0]["file"]
        peer.control("reset", "s")
        drop("3.npy", noise(30, 5))
        has_rows(peer, 70)
        assert peer.status("s")["channels"] == 5
