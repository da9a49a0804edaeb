import json
import threading

import numpy as np
import pytest
import zmq

from rpstream import Monitor
from rpstream.service.inputs import inlet
from tests.service.harness import PATIENCE, eventually, flagged, frames, journal, noise, serving, unbroken


class Recorder:
    def __init__(self):
        self.calls = []

    def __getattr__(self, name):
        return lambda *arguments: self.calls.append((name, *arguments))


def test_streams_of_different_widths_get_the_librarys_verdicts(peer):
    data = {f"s{width}": noise(320, width, faults=[200, 300], seed=width) for width in (2, 9, 120)}
    peer.exchange(
        *(frames(name, seq, rows[seq : seq + 32]) for seq in range(0, 320, 32) for name, rows in data.items())
    )
    for name, rows in data.items():
        assert flagged(peer.state_dir, name) == unbroken(rows, 32) != []
    events = journal(peer.state_dir)
    assert [event["id"] for event in events] == list(range(1, len(events) + 1))


def test_rows_sent_again_are_acknowledged_and_not_tested_twice(peer):
    rows = noise(200, faults=[150])
    assert peer.feed("s", rows[:160]) == {"stream": "s", "next": 160}
    assert peer.ask(frames("s", 0, rows[:32])) == {"stream": "s", "next": 160, "duplicates": 32}
    assert peer.ask(frames("s", 140, rows[140:])) == {"stream": "s", "next": 200, "duplicates": 20}
    assert [row for row, _ in flagged(peer.state_dir)].count(150) == 1
    assert (peer.status("s")["rows"], peer.status("s")["duplicates"]) == (200, 52)


def test_a_gap_is_refused_with_the_position_and_each_producer_has_its_own(peer):
    peer.feed("s", noise(10))
    reply = peer.ask(frames("s", 11, noise(1)))
    assert "gap" in reply.pop("error") and reply == {"stream": "s", "seq": 11, "next": 10}
    assert peer.ask(frames("s", 0, noise(3), "another"))["next"] == 3
    assert peer.ask(frames("new", 5, noise(1)))["next"] == 0
    assert peer.status("s")["rows"] == 13 and peer.status("new") is None


def test_a_refused_message_changes_nothing(peer):
    rows = noise(256, faults=[230])
    peer.feed("s", rows[:128])
    header, payload = frames("s", 128, rows[:2])
    for reply in peer.exchange(frames("s", 128, noise(2, 9)), [header, payload[:-3]]):
        assert (reply["stream"], reply["seq"]) == ("s", 128) and "error" in reply
    peer.feed("s", rows, 128)
    assert flagged(peer.state_dir) == unbroken(rows, 32)


def test_named_values_may_come_in_any_order_or_be_absent(peer):
    names = ["flow", "<b>level</b>", "température", "speed"]
    peer.ask(frames("s", 0, noise(100, 4), channels=names))
    reply = peer.ask({"stream": "s", "values": {"température": 50, "speed": None, "flow": 0, names[1]: 0}, "time": "T"})
    assert reply == {"stream": "s", "next": 101}
    assert peer.ask({"stream": "s", "values": {"flow": 0, "speed": 0, names[1]: 0}})["next"] == 102
    assert "'colour'" in peer.ask({"stream": "s", "values": {"colour": 1}})["error"]
    peer.ask(frames("s", 100, np.array([[0, 0, 0, 60]], "<i2"), channels=names[::-1], times=[7]))
    found = {e["row"]: (e["channels"][0]["channel"], e.get("row_time")) for e in journal(peer.state_dir, "outlier")}
    assert (found[100], found[102]) == (("température", "T"), ("flow", 7))
    assert peer.ask({"stream": "s", "values": {"flow": 0, "colour": 1}})["left_out"] == ["colour"]


@pytest.mark.parametrize("name", ["..", "'); DROP TABLE events; --", "C:\\x", "日本 [1]"])
def test_a_streams_name_is_only_text(peer, name):
    peer.feed(name, noise(100, faults=[90]))
    assert 90 in dict(flagged(peer.state_dir, name))
    assert all(path.name.startswith(("store", "spool", "lock", "tally")) for path in peer.state_dir.iterdir())


def test_a_req_socket_is_answered_too(peer):
    with peer.socket(zmq.REQ, "ingest") as asker:
        asker.send_json({"stream": "s", "values": [1, 2]})
        assert asker.recv_json() == {"stream": "s", "next": 1}


def test_each_limit_refuses_and_gives_way_again(tmp_path):
    limits = {"streams": 2, "producers": 3, "memory_megabytes": 1, "message_bytes": 4096, "channels": 300}
    with serving(tmp_path, limits=limits) as peer:
        assert "limits.memory_megabytes" in peer.ask(frames("wide", 0, noise(1, 300)))["error"]
        assert "limits.channels" in peer.ask(frames("wide", 0, noise(1, 301)))["error"]
        assert "limits.message_bytes" in peer.ask(frames("a", 0, noise(70)))["error"]
        assert peer.control("status")["streams"] == []
        for stream, producer in ("ap", "bp", "bq"):
            peer.feed(stream, noise(1), producer=producer)
        assert "limits.streams" in peer.ask(frames("c", 0, noise(1)))["error"]
        assert "limits.producers" in peer.ask(frames("a", 0, noise(1), "q"))["error"]
        assert "limits.memory_megabytes" in peer.control("resize", "a", window=50_000)["error"]
    with serving(tmp_path, limits=limits) as peer:
        assert "limits.streams" in peer.ask(frames("c", 0, noise(1)))["error"]
        peer.control("remove", "b")
        assert peer.feed("c", noise(1))["next"] == 1


def test_a_monitor_too_large_for_the_store_is_refused(tmp_path):
    with serving(tmp_path, defaults={"window": 50_000}) as peer:
        assert "one may take 512" in peer.ask(frames("s", 0, noise(1, 1000)))["error"]


def test_options_that_do_not_fit_the_first_row_leave_no_stream(tmp_path):
    with serving(tmp_path, defaults={"exclude": ["clock"]}, limits={"streams": 1}) as peer:
        assert "'clock'" in peer.ask({"stream": "a", "values": {"x": 1, "y": 2}})["error"]
        assert peer.ask({"stream": "b", "values": {"x": 1, "clock": 2}})["next"] == 1


def test_a_reference_tests_the_first_row(tmp_path):
    np.save(tmp_path / "good.npy", noise(100))
    with serving(tmp_path / "state", streams=[{"match": "nir-*", "reference": str(tmp_path / "good.npy")}]) as peer:
        for name in ("nir-1", "other"):
            peer.feed(name, noise(1, faults=[0], seed=1))
        assert [(event["stream"], event["row"]) for event in journal(peer.state_dir, "outlier")] == [("nir-1", 0)]


def test_an_error_inside_a_monitor_is_undone_and_spares_the_others(peer, monkeypatch):
    update_many = Monitor.update_many

    def fail_halfway(monitor, rows):
        verdicts = update_many(monitor, rows)
        if len(rows) and getattr(rows, "values", rows)[0, 0] == 123:
            raise ZeroDivisionError("a bug")
        return verdicts

    monkeypatch.setattr(Monitor, "update_many", fail_halfway)
    rows = noise(256, faults=[100, 230])
    before = [frames("s", seq, rows[seq : seq + 32]) for seq in range(0, 128, 32)]
    assert "a bug" in peer.exchange(*before, frames("s", 128, np.full((32, 8), 123.0)))[-1]["error"]
    peer.feed("other", rows)
    peer.feed("s", rows, 128)
    assert flagged(peer.state_dir, "s") == flagged(peer.state_dir, "other") == unbroken(rows, 32)


def test_a_slow_daemon_holds_its_producer_back_and_still_takes_commands(peer, monkeypatch):
    release, update_many = threading.Event(), Monitor.update_many
    monkeypatch.setattr(Monitor, "update_many", lambda *given: release.wait(PATIENCE) and update_many(*given))
    monkeypatch.setattr(inlet, "IN_FLIGHT_BYTES", 2**19)
    rows, sent = np.full((16, 1024), np.nan), 0
    with zmq.Context.instance().socket(zmq.DEALER) as dealer:
        dealer.sndhwm, dealer.linger, dealer.rcvtimeo = 2, 0, 1000 * PATIENCE
        dealer.connect(peer.endpoints["ingest"])
        while dealer.poll(300, zmq.POLLOUT) and sent < 1000:
            dealer.send_multipart(frames("s", 16 * sent, rows))
            sent += 1
        assert peer.control("status")["streams"] == []
        release.set()
        assert sent < 1000
        assert [json.loads(dealer.recv())["next"] for _ in range(sent)][-1] == 16 * sent


def test_the_observer_hears_of_everything_once_it_is_stored(tmp_path):
    recorder, rows = Recorder(), noise(128, faults=[100])
    with serving(tmp_path, recorder) as peer:
        peer.feed("s", rows, batch=64)
        status = peer.daemon.view.stream("s")
        assert (status.state, status.rows, status.tested) == ("regular", 128, 64) and peer.daemon.view.health().ok
        for command in ("recalibrate", "reset", "remove"):
            peer.control(command, "s")
        eventually(lambda: len(recorder.calls) == 8)
        peer.ask(frames("s", 1, rows))
    names = ["on_batch", "on_batch", "on_events", "on_events", "on_reset", "on_events", "on_remove", "on_refusal"]
    assert [call[0] for call in recorder.calls] == ["on_start", *names, "on_stop"]
    assert recorder.calls[-2][1:] == (None, "gap")
    batch = recorder.calls[2][1]
    assert (batch.first_row, batch.verdicts[36].outlier, batch.rows.tolist()) == (64, True, rows[64:].tolist())
    assert [event for event in batch.events if event["kind"] == "outlier"] == journal(tmp_path, "outlier")


def test_a_failing_observer_harms_nothing(tmp_path):
    rows = noise(128, faults=[100])
    with serving(tmp_path, observer=object()) as peer:
        assert "error" in peer.ask([b"?"])
        peer.feed("s", rows)
    assert flagged(tmp_path) == unbroken(rows, 32)
