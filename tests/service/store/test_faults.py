import json
import os
import signal
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import zmq

from rpstream import Client, InputError, Monitor
from tests.service import dying
from tests.service.harness import (
    COMMAND,
    PATIENCE,
    Process,
    eventually,
    flagged,
    frames,
    journal,
    noise,
    run,
    serving,
    unbroken,
)

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def alter(state_dir, statement):
    with closing(sqlite3.connect(state_dir / "store.sqlite")) as connection, connection:
        return connection.execute(statement).fetchall()


def test_kills_at_seeded_points_give_the_verdicts_of_an_unbroken_run(tmp_path, rng):
    rows = noise(150 * 256, 40, faults=range(300, 150 * 256, 1511))
    deaths = [[sys.executable, dying.__file__, point, str(rng.integers(2, 4))] for point in dying.POINTS]
    settings = "retention.log_megabytes = 1\ndefaults.silence_seconds = 0"
    with Process(tmp_path, settings) as daemon, ThreadPoolExecutor(1) as pool:
        daemon.start(deaths[0])
        with Client(daemon.endpoints["ingest"], timeout=PATIENCE) as client:
            sending = pool.submit(client.send, "s", rows)
            for command in [*deaths[1:], COMMAND]:
                eventually(lambda: daemon.process.poll() or sending.done())
                assert daemon.process.poll(), sending.result()
                daemon.start(command)
            sending.result()
        assert daemon.status("s")["rows"] == len(rows)
    events = journal(daemon.state_dir)
    assert flagged(daemon.state_dir) == unbroken(rows, 256)
    assert [event["id"] for event in events] == list(range(1, len(events) + 1))
    assert len({(event["kind"], event["row"], event.get("alarm")) for event in events}) == len(events)


def test_a_kill_loses_no_retune_lesson_gap_acknowledgement_or_shelving(tmp_path):
    rows, minutes = noise(1280, 40), np.arange(1280) + 720 * (np.arange(1280) >= 650)
    rows[:, :20] += 0.5 * np.cumsum(noise(1280, 20, seed=1), axis=0)  # so that the order of rows matters
    rules = {channel: {"limits": [1000, 2000]} for channel in ("0", "39")}
    for start in (318, 900):
        rows[start : start + 5, 30:33] += 60
    with Process(tmp_path, "defaults.silence_seconds = 0") as daemon:

        def feed(start, stop):
            parts = (slice(seq, seq + 64) for seq in range(start, stop, 64))
            daemon.exchange(*(frames("s", p.start, rows[p], times=(60 * minutes[p]).tolist()) for p in parts))

        def restart():
            daemon.kill()
            daemon.start()

        daemon.start()
        feed(0, 320)
        restart()  # between an incident's first outliers and its opening
        feed(320, 384)
        daemon.control("retune", "s", false_alarm_rate=0.01)
        feed(384, 448)
        closed = next(event for event in journal(daemon.state_dir, "incident")[1::2] if event["last_row"] >= 322)
        assert daemon.control("teach", incident=closed["id"])["rows"] == closed["outliers"]
        daemon.control("retune", "s", rules=rules)
        daemon.control("shelve", "s", channel=39, seconds=86_400)
        feed(448, 704)
        [limit] = [alarm for alarm in daemon.control("alarms")["alarms"] if alarm["reasons"] == ["limit"]]
        daemon.control("acknowledge", alarm=limit["alarm"], by="night shift")
        restart()
        feed(640, 1280)
        [known] = [alarm for alarm in daemon.control("alarms")["alarms"] if alarm["reasons"] == ["limit"]]
        assert (known["alarm"], known["operator"]) == (limit["alarm"], "night shift")
        assert list(daemon.status("s")["shelved"]) == ["39"]
    monitor = Monitor()
    scores = [monitor.update_many(rows[seq : seq + 64]).scores for seq in range(0, 384, 64)]
    monitor.retune(false_alarm_rate=0.01)
    scores.append(monitor.update_many(rows[384:448]).scores)
    taught = [row for row in range(closed["first_row"], closed["last_row"] + 1) if np.concatenate(scores)[row] > 1]
    monitor.teach(rows[taught])
    monitor.retune(rules=rules)
    for seq in range(448, 1280, 64):
        scores.append(monitor.update_many(rows[seq : seq + 64], 60 * minutes[seq : seq + 64]).scores)
    assert flagged(daemon.state_dir) == [(row, x) for row, x in enumerate(np.concatenate(scores).tolist()) if x > 1]
    assert [(event["row"], event["seconds"]) for event in journal(daemon.state_dir, "gap")] == [(650, 721 * 60)]


@posix
def test_signals_and_a_second_daemon(tmp_path):
    with Process(tmp_path) as daemon:
        daemon.start().feed("s", noise(100))
        second = run("serve", "--config", daemon.config)
        assert (second.returncode, second.stderr.count("\n")) == (2, 1) and "another daemon" in second.stderr

        good = daemon.config.read_text()
        for text, logged in (("defaults.window = 50", "reloaded the"), ("defaults.window = 2", "not reloaded")):
            daemon.config.write_text(good + text)
            daemon.process.send_signal(signal.SIGHUP)
            eventually(lambda logged=logged: daemon.logged(logged))
        daemon.feed("new", noise(1))
        assert daemon.status("new")["window"] == 50

        rows = noise(200 * 32)
        with daemon.socket(zmq.DEALER, "ingest") as dealer:
            for seq in range(0, len(rows), 32):
                dealer.send_multipart(frames("busy", seq, rows[seq : seq + 32]))
            acknowledged = dealer.recv_json()["next"]
            daemon.process.terminate()
            assert daemon.process.wait(PATIENCE) == 0
            while dealer.poll(0):
                acknowledged = dealer.recv_json()["next"]
    assert alter(daemon.state_dir, "SELECT count(*) FROM log") == [(0,)] and not list(daemon.state_dir.glob("spool/*"))
    with serving(daemon.state_dir) as peer:
        assert peer.status("busy")["rows"] >= acknowledged


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's file size")
def test_a_full_disk_refuses_rows_and_recovers(tmp_path):
    import resource

    rows = noise(60 * 32, 40, faults=range(100, 1920, 50))
    with Process(tmp_path) as daemon:
        daemon.start().feed("s", rows[:320])
        room = (daemon.state_dir / "store.sqlite-wal").stat().st_size + 300_000
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
        messages = [frames("s", seq, rows[seq : seq + 32]) for seq in range(320, len(rows), 32)]
        replies = daemon.exchange(*messages, frames("new", 0, rows[:1000]))
        refusals = [reply for reply in replies if "error" in reply]
        assert refusals[0]["retry"] and "is the disk full" in refusals[0]["error"]
        done = max([320] + [reply["next"] for reply in replies if "next" in reply and reply["stream"] == "s"])
        assert daemon.status("s")["rows"] == done < len(rows)

        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        eventually(lambda: daemon.control("status")["store_error"] is None)
        daemon.feed("s", rows, done)
        assert daemon.logged("cannot be written") and daemon.logged("written again")
    events = journal(daemon.state_dir)
    assert flagged(daemon.state_dir, "s") == unbroken(rows, 32)
    assert [event["id"] for event in events] == list(range(1, len(events) + 1))


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE snapshots SET content = substr(content, 1, 5000) WHERE stream = 'hurt'",
        "DELETE FROM snapshots WHERE stream = 'hurt'",
    ],
)
def test_damage_is_reported_once_set_aside_and_kept_until_a_reset(tmp_path, damage):
    with serving(tmp_path) as peer:
        peer.feed("hurt", noise(100))
        peer.feed("well", noise(100))
    alter(tmp_path, damage)
    stored = alter(tmp_path, "SELECT content FROM snapshots WHERE stream = 'hurt'") or [(b"",)]
    for restart in range(2):
        with serving(tmp_path) as peer:
            eventually(lambda: peer.status("hurt")["state"] == "failed")
            assert "ctl reset" in peer.ask(frames("hurt", 100, noise(1)))["error"]
            assert peer.feed("well", noise(101 + restart), 100 + restart)["next"] == 101 + restart
    with serving(tmp_path) as peer:
        peer.control("reset", "hurt")
        assert peer.ask(frames("hurt", 100, noise(1)))["next"] == 101
    [event], [copy] = journal(tmp_path, "invalid"), (tmp_path / "damaged").iterdir()
    assert event["failed"] and copy.name in event["cause"] and copy.read_bytes() == stored[0][0]


def test_a_damaged_row_log_is_told_of_once_and_costs_no_model(tmp_path):
    with serving(tmp_path) as peer:
        peer.feed("s", noise(100))
    alter(tmp_path, "INSERT INTO log (stream, dtype, checksum, content) VALUES ('s', '<f8', 1, zeroblob(64))")
    for count in (101, 102):
        with serving(tmp_path) as peer:
            peer.feed("s", noise(count, faults=[101] * (count > 101)), count - 1)
    [event] = journal(tmp_path, "invalid")
    assert "no longer learned" in event["cause"] and 101 in dict(flagged(tmp_path))


@posix
def test_a_read_only_store_is_refused_at_the_start(tmp_path, monkeypatch):
    with serving(tmp_path):
        pass
    (tmp_path / "store.sqlite").chmod(0o400)
    if os.geteuid() == 0:  # who may write anything
        monkeypatch.setattr(os, "access", lambda path, _: os.stat(path).st_mode & 0o200)  # noqa: PTH116
    with pytest.raises(InputError, match=r"store\.sqlite is read-only"), serving(tmp_path):
        pass


def test_a_newer_or_foreign_store_is_refused_untouched(tmp_path):
    with serving(tmp_path):
        pass
    alter(tmp_path, "PRAGMA user_version = 99")
    for content, cause in (
        ((tmp_path / "store.sqlite").read_bytes(), "newer rpstream"),
        (b"x" * 999, "not a database"),
    ):
        (tmp_path / "store.sqlite").write_bytes(content)
        with pytest.raises(InputError, match=cause), serving(tmp_path):
            pass
        assert (tmp_path / "store.sqlite").read_bytes() == content


def test_a_port_in_use_is_named(peer, tmp_path):
    taken = {"bind": peer.endpoints["ingest"]}
    with pytest.raises(InputError, match=r"control\.bind: .*in use"), serving(tmp_path / "other", control=taken):
        pass


def test_retention_bounds_the_journal_and_the_log_and_ids_go_on(tmp_path):
    retention, rows = {"events": 10, "log_megabytes": 1}, noise(6400, 40, faults=range(100, 6400, 100))
    with serving(tmp_path, retention=retention) as peer:
        peer.feed("s", rows, batch=128)
        peer.daemon._streams.writer.flush()
        assert alter(tmp_path, "SELECT total(size) FROM log")[0][0] <= 2**20
        page = peer.ask({"since": 3}, "replay")
    ids = [event["id"] for event in page["events"]]
    assert ids == list(range(page["latest"] - 9, page["latest"] + 1)) and page["removed"] == ids[0] - 4
    with serving(tmp_path, retention=retention) as peer, peer.socket(zmq.SUB, "alerts") as subscriber:
        subscriber.subscribe(b"heartbeat//")
        assert json.loads(subscriber.recv_multipart()[1])["id"] == ids[-1]
        peer.control("recalibrate", "s")
        assert peer.ask({"since": ids[-1]}, "replay")["events"][0]["id"] == ids[-1] + 1
        assert "error" in peer.ask({"command": "remove", "stream": "s"}, "replay")
