import time

import pytest

from rpstream import Monitor
from rpstream.monitor.intake.batch import Batch
from rpstream.service.config import load_config
from tests.service.harness import config_text, eventually, flagged, frames, journal, noise, serving, unbroken


def test_status_follows_the_warm_up_and_an_incident(peer):
    rows = noise(160, faults=[120, 122, 124])
    states = []
    for start, stop in ((0, 32), (32, 96), (96, 128), (128, 160)):
        peer.feed("s", rows[:stop], start)
        states.append((status := peer.status("s"))["state"])
    assert states == ["warming_up", "regular", "incident", "regular"]
    assert [event["state"] for event in journal(peer.state_dir, "incident")] == ["opened", "closed"]
    latest = journal(peer.state_dir, "recalibrated")[-1]
    assert (status["rows"], status["n"], status["a"], status["b"]) == (160, 160, latest["a"], latest["b"])
    assert status["alarm_rate"] == len(flagged(peer.state_dir)) / 96


def test_resize_and_recalibrate_do_what_the_library_does(peer):
    rows, monitor = noise(256, faults=[240]), Monitor()
    peer.feed("s", rows[:160])
    assert "window must be" in peer.control("resize", "s", window=2)["error"]
    assert peer.control("resize", "s", window=100) == peer.control("recalibrate", "s") == {"stream": "s"}
    peer.feed("s", rows, 160)
    unbroken(rows[:160], 32, monitor)
    monitor.resize(100)
    monitor.recalibrate()
    later = [(row - 160, score) for row, score in flagged(peer.state_dir) if row >= 160]
    assert later == unbroken(rows[160:], 32, monitor) and peer.status("s")["window"] == 100


def test_accept_ends_a_held_shift(tmp_path):
    rows = noise(480, faults=range(320, 480))
    with serving(tmp_path, defaults={"on_shift": "hold"}) as peer:
        peer.feed("s", rows[:416])
        assert len(journal(tmp_path, "shift")) == 1 and 415 in dict(flagged(tmp_path))
        peer.control("accept", "s")
        peer.feed("s", rows, 416)
    assert sum(row >= 416 for row, _ in flagged(tmp_path)) <= 2


def test_a_pause_learns_nothing_pages_no_one_and_outlives_a_restart(tmp_path, skip):
    rows = noise(256, faults=[230])
    with serving(tmp_path) as peer:
        peer.feed("s", rows[:128])
        peer.control("pause", "s", seconds=10_000)
    with serving(tmp_path) as peer:
        assert peer.feed("s", noise(50) + 99, producer="cleaning") == {"stream": "s", "next": 50, "paused": True}
        skip(5000)
        assert peer.status("s")["state"] == "paused" and peer.status("s")["pause_left"] <= 5000
        skip(5000)
        eventually(lambda: peer.status("s")["state"] == "regular")
        peer.feed("s", rows, 128)
        peer.control("pause", "s", seconds=10_000)
        peer.control("resume", "s")
        assert peer.status("s")["state"] == "regular"
    before = unbroken(rows[:128], 32, monitor := Monitor())
    after = [monitor.update_many(Batch(rows[at : at + 32], breaks=[0] * (at == 128))) for at in range(128, 256, 32)]
    scores = [score for verdicts in after for score in verdicts.scores]
    assert flagged(tmp_path) == before + [(row + 178, score) for row, score in enumerate(scores) if score > 1]
    assert journal(tmp_path, "silence") == []


def test_the_end_of_a_pause_is_no_gap(peer):
    for seq, command in ((0, {"command": "pause", "seconds": 10_000}), (100, {"command": "resume"}), (200, None)):
        peer.ask(frames("s", seq, noise(100, seed=seq), times=list(range(seq, seq + 100))))
        if command:
            peer.control(stream="s", **command)
    peer.ask(frames("s", 300, noise(1), times=[5000]))
    assert [event["row"] for event in journal(peer.state_dir, "gap")] == [300]


def test_reset_keeps_positions_and_row_numbers_and_remove_keeps_only_events(peer):
    peer.feed("s", noise(100, faults=[90]))
    peer.control("reset", "s")
    assert peer.ask(frames("s", 0, noise(100)))["duplicates"] == 100
    peer.ask(frames("s", 100, noise(100, 3, faults=[95])))
    assert {90, 195} <= dict(flagged(peer.state_dir)).keys() and peer.status("s")["channels"] == 3
    peer.control("remove", "s")
    assert peer.status("s") is None and flagged(peer.state_dir)
    assert "no stream" in peer.control("reset", "s")["error"]
    assert peer.ask(frames("s", 200, noise(1)))["next"] == 0


def test_rows_that_cannot_be_tested_do_not_break_a_silence(tmp_path, skip):
    with serving(tmp_path, defaults={"silence_seconds": 1000}) as peer:
        peer.feed("s", noise(100))
        skip(600)
        peer.ask(frames("s", 100, noise(1) * float("nan")))
        skip(600)
        eventually(lambda: peer.status("s")["state"] == "silent")
        assert peer.status("s")["rows"] == 101


def test_a_silence_is_one_event_also_across_a_restart(tmp_path, skip):
    settings = {"streams": [{"match": "idle", "silence_seconds": 0}], "defaults": {"silence_seconds": 1000}}
    with serving(tmp_path, **settings) as peer:
        peer.feed("s", noise(100, faults=[97, 98, 99]))
        peer.feed("idle", noise(1))
        skip(1000)
        eventually(lambda: peer.status("s")["state"] == "silent")
    with serving(tmp_path, **settings) as peer:
        peer.feed("witness", noise(1))
        skip(1000)
        eventually(lambda: peer.status("witness")["state"] == "silent")
        peer.feed("s", noise(101), 100)
        assert peer.status("s")["state"] != "silent"
    assert [event["stream"] for event in journal(tmp_path, "silence")] == ["s", "witness"]
    assert journal(tmp_path, "incident")[-1]["cause"] == "silence"


def test_the_time_that_a_test_takes_is_no_silence(peer, skip, monkeypatch):
    update_many = Monitor.update_many
    peer.feed("s", noise(10))
    monkeypatch.setattr(Monitor, "update_many", lambda *given: skip(100_000) or update_many(*given))
    peer.feed("s", noise(20), 10)
    assert journal(peer.state_dir, "silence") == []


def test_a_slow_stream_teaches_the_daemon_its_pace(peer, skip):
    for hour in range(6):
        peer.feed("hourly", noise(hour + 1), hour)
        peer.feed(f"witness-{hour}", noise(1))
        skip(3600)
        eventually(lambda hour=hour: peer.status(f"witness-{hour}")["state"] == "silent")
    assert 1 <= len(journal(peer.state_dir, "silence", "hourly")) <= 2


def test_an_idle_producer_expires_and_frees_its_place(tmp_path, skip):
    with serving(tmp_path, limits={"producers": 1}) as peer:
        peer.feed("s", noise(5))
        skip(7 * 86_400)
        eventually(lambda: "error" not in peer.ask(frames("s", 0, noise(1), "new")))
        assert peer.ask(frames("s", 5, noise(1)))["next"] == 0


@pytest.mark.parametrize("jump", [-(10**9), 10**9])
def test_a_clock_that_jumps_harms_nothing(peer, monkeypatch, jump):
    peer.feed("s", noise(100))
    peer.feed("paused", noise(1))
    peer.control("pause", "paused", seconds=10_000)
    monkeypatch.setattr(time, "time", lambda real=time.time: real() + jump)
    assert peer.feed("s", noise(128, faults=[110]), 96)["duplicates"] == 4
    assert peer.feed("paused", noise(2), 1)["paused"]
    assert 0 <= peer.status("paused")["last_row_age"] < 1000
    events = journal(peer.state_dir)
    assert [event["id"] for event in events] == list(range(1, len(events) + 1)) and 110 in dict(flagged(peer.state_dir))


def test_reload_applies_a_good_file_and_keeps_the_old_after_a_bad_one(tmp_path):
    file = tmp_path / "daemon.toml"
    file.write_text(config_text())
    with serving(tmp_path / "state", config=load_config(file)) as peer:
        peer.feed("old", noise(1))
        file.write_text(config_text(more="defaults.window = 50"))
        assert peer.control("reload") == {"old_options": [], "retuned": {"old": ["window"]}}
        for text, cause in (("defaults.window = 2", "window must be"), ("workers = 9", "workers needs a restart")):
            file.write_text(config_text(more=text))
            assert cause in peer.control("reload")["error"]
        peer.feed("new", noise(1))
        assert (peer.status("old")["window"], peer.status("new")["window"]) == (50, 50)
        file.write_text(config_text(more="defaults.snv = true"))
        assert peer.control("reload")["old_options"] == ["new", "old"]
        peer.control("reset", "old")
        peer.feed("old", noise(2), 1)
        assert peer.control("reload")["old_options"] == ["new"]
