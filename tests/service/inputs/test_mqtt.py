import json
import socket
import socketserver
import subprocess
import threading
import time
from contextlib import suppress
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.service.inputs.mqtt.repeats import Repeats
from rpstream.service.store.change import Change
from rpstream.service.store.store import Store
from tests.service.harness import eventually, flagged, has_rows, journal, noise, serving
from tests.service.plant import HOST, Rows, certificate, connection, listens, program, reaches


def table(broker, **more):
    return [{"broker": broker.url, "topic": "plant/s", "stream": "s", **more}]


def named(rows):
    return [dict(zip("abcdefgh", row, strict=True)) for row in rows.tolist()]


def causes(state_dir):
    return [event["cause"] for event in journal(state_dir, "invalid")]


def test_what_is_published_while_the_daemon_is_down_is_tested_once(tmp_path, broker):
    rows = named(noise(900, faults=[300, 800]))
    with serving(tmp_path / "state", mqtt=table(broker)) as peer:
        assert "refused" in reaches(peer, "mqtt[0]", state="down")["error"]
        broker.start()
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/s", *rows[:400])
        has_rows(peer, 400)
    broker.publish("plant/s", *rows[400:])
    with serving(tmp_path / "state", mqtt=table(broker)) as peer:
        has_rows(peer, 900)
        reaches(peer, "mqtt[0]", passed=500, backlog=0, dropped=0)
    blamed = {event["row"]: event["channels"][0]["channel"] for event in journal(tmp_path / "state", "outlier")}
    assert blamed[300] == blamed[800] == "b"


def test_messages_that_were_stored_but_never_acknowledged_are_known_again(tmp_path, broker):
    broker.start()
    same = [[1.0, 2.0]] * 10  # equal readings are no repeats
    with patch("rpstream.service.broker.Broker.acknowledge"), serving(tmp_path / "state", mqtt=table(broker)) as peer:
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/s", *same)
        has_rows(peer, 10)
    with serving(tmp_path / "state", mqtt=table(broker)) as peer:
        broker.publish("plant/s", *same[:3], b"the end")
        eventually(lambda: causes(peer.state_dir))
        assert peer.status("s")["rows"] == 13


@given(st.integers(0, 70_000), st.integers(1, 3000), st.integers(0, 3000))
def test_however_many_acknowledgements_were_lost_only_new_messages_count(start, stored, lost):
    def new(repeats, numbers, is_resent):
        return [n for n in numbers if repeats.is_new(n % 65_535 + 1, b"%d" % n, is_resent)]

    new(before := Repeats({}), range(start, end := start + stored), False)
    assert new(Repeats(before.state()), range(max(end - lost, start), end + 50), True) == list(range(end, end + 50))


def test_an_id_that_a_broker_uses_again_is_no_repeat():
    before = Repeats({})
    assert all(before.is_new(number % 20 + 1, b"%d" % number, False) for number in range(3000))
    after = Repeats(before.state())
    assert not after.is_new(20, b"2999", True) and all(after.is_new(mid, b"new", True) for mid in range(1, 21))


def test_nothing_is_acknowledged_while_the_disk_is_full(tmp_path, broker):
    broker.start()
    with serving(tmp_path / "state", mqtt=table(broker)) as peer:
        reaches(peer, "mqtt[0]", state="up")
        full = patch.object(Store, "commit", side_effect=OSError("full"))
        with full, patch.object(Store, "probe", side_effect=OSError("full")):
            broker.publish("plant/s", *noise(30).tolist())
            assert "disk" in reaches(peer, "mqtt[0]", state="down")["error"]
            peer.daemon._inputs.stop()
    with serving(tmp_path / "state", mqtt=table(broker)) as peer:
        has_rows(peer, 30)


def test_a_retained_message_is_no_row_and_bad_ones_are_events_within_bounds(tmp_path, broker):
    broker.start().publish("plant/s", [9, 9, 9], retain=True)
    with serving(tmp_path / "state", mqtt=table(broker), limits={"message_bytes": 1024}) as peer:
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/s", [1, 2], [0.5] * 999)
        broker.publish("plant/s", [1, 2, 3])
        eventually(lambda: len(causes(peer.state_dir)) == 2)
        with patch("rpstream.service.inputs.complaints.COMPLAINT_SECONDS", 1e9):
            broker.publish("plant/s", *[b"\xff"] * 200)
            broker.publish("plant/s", [3, 4], retain=True)  # which is news to a subscriber that is already there
            has_rows(peer, 2)
            reaches(peer, "mqtt[0]", dropped=202)
    first, second, *rest = causes(tmp_path / "state")
    assert "limits.message_bytes" in first and "3 channels, and the stream 2" in second
    assert 8 <= len(rest) <= 10 and all("topic 'plant/s': the message is not JSON" in cause for cause in rest)


def test_a_channel_joins_during_the_warm_up_or_later_if_it_keeps_coming(tmp_path, broker):
    broker.start()
    rows = named(noise(400, faults=[390]))
    with serving(tmp_path / "state", mqtt=table(broker)) as peer:
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/s", {"a": 1, "c": 2})
        has_rows(peer, 1)
        broker.publish("plant/s", *rows[:300])
        has_rows(peer, 301)
        broker.publish("plant/s", *[dict(reversed(row.items())) | {"late": 1} for row in rows[300:]])
        has_rows(peer, 401)
        [cause] = eventually(lambda: causes(peer.state_dir))
        assert peer.status("s")["channels"] == 9 and "'late'" in cause and 391 in dict(flagged(peer.state_dir))


@pytest.mark.parametrize("stray", [{"rssi": -60, "uptime": 1, "heap": 2}, [1, 2]], ids=["object", "list"])
def test_one_stray_message_decides_no_channels(tmp_path, broker, stray):
    broker.start()
    with serving(tmp_path / "state", mqtt=table(broker)) as peer:
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/s", stray)
        has_rows(peer, 1)
        broker.publish("plant/s", *named(noise(150, faults=[140])))
        eventually(lambda: any(e["channels"][0]["channel"] == "b" for e in journal(peer.state_dir, "outlier")))
        assert peer.status("s")["channels"] == 8 and "warm-up starts again" in " ".join(causes(peer.state_dir))


def test_a_topic_that_brings_only_what_cannot_be_read_raises_an_alarm(tmp_path, broker):
    broker.start()
    with serving(tmp_path / "state", mqtt=table(broker)) as peer:
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/s", *[b"\x08\x01"] * 10)
        [alarm] = eventually(lambda: journal(peer.state_dir, "alarm"))
    assert alarm["reasons"] == ["untested"] and "not JSON" in alarm["detail"]


def test_a_seldom_channel_that_has_a_rule_is_not_taken_for_a_stray(tmp_path, broker):
    broker.start()
    with serving(tmp_path / "state", mqtt=table(broker), defaults={"rules": {"hours": {"counter": True}}}) as peer:
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/s", (rows := named(noise(40)))[0] | {"hours": 1})
        has_rows(peer, 1)
        broker.publish("plant/s", *rows[1:])
        has_rows(peer, 40)
        assert peer.status("s")["channels"] == 9


def test_topics_that_keep_appearing_are_told_of_and_the_warm_up_ends(tmp_path, broker):
    from paho.mqtt.publish import multiple

    broker.start()
    with serving(tmp_path / "state", mqtt=table(broker, topic="plant/#", every=0.1, hold=1e4)) as peer:
        reaches(peer, "mqtt[0]", state="up")
        start, messages = time.time() - 400, []
        for step, row in enumerate(named(noise(300))):
            for name, value in (row | {f"job-{step // 4}": 1}).items():
                messages.append((f"plant/{name}", json.dumps({"value": value, "time": start + step / 10}), 1))
        multiple(messages[:9], HOST, broker.port)
        has_rows(peer, 1)
        multiple(messages[9:], HOST, broker.port)
        eventually(lambda: (peer.status("s") or {}).get("tested"))
        eventually(lambda: any("has no channel 'job-" in cause for cause in causes(peer.state_dir)))


def test_a_retained_value_is_a_first_reading_and_a_gateway_s_tags_are_known_by_name(tmp_path, broker):
    broker.start().publish("plant/setpoint", 70, retain=True)
    broker.publish("plant/status", b"online", retain=True)
    with serving(tmp_path / "state", seen := Rows(), mqtt=table(broker, topic="plant/#", every=0.02)) as peer:
        reaches(peer, "mqtt[0]", state="up", passed=1)
        broker.publish("plant/gw", {"values": [{"id": "heat", "v": 80, "q": True}, {"id": "flow", "v": 3, "q": True}]})
        seen.end_with([80, 3, 70])
        broker.publish("plant/gw", {"values": [{"id": "flow", "v": 4, "q": True}, {"id": "heat", "v": 0, "q": False}]})
        seen.end_with([float("nan"), 4, 70])
        [cause] = eventually(lambda: causes(peer.state_dir))
    assert list(seen.channels) == ["gw.heat", "gw.flow", "setpoint"] and "'gw.heat' is missing" in cause


def test_a_broker_that_keeps_few_messages_in_flight_is_not_kept_waiting(tmp_path, broker, monkeypatch):
    """mosquitto obeys the window that it is asked for, and the daemon is left believing in the usual one."""
    monkeypatch.setattr("rpstream.service.inputs.mqtt.subscriber.UNSTORED_SECONDS", 1e9)
    monkeypatch.setattr("rpstream.service.broker.WINDOW", 8)
    monkeypatch.setattr(
        "rpstream.service.broker.Broker.window", property(lambda _: 512, lambda *_: None), raising=False
    )
    broker.start()
    with serving(tmp_path / "state", mqtt=table(broker, topic="plant/#", every=1e6)) as peer:
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/a", *range(300))
        reaches(peer, "mqtt[0]", passed=300)


def test_a_subscription_that_the_access_list_denies_becomes_a_silence(tmp_path, broker):
    (tmp_path / "access").write_text("topic readwrite other\n")
    broker.start(f"allow_anonymous true\nacl_file {tmp_path / 'access'}")
    with serving(tmp_path / "state", mqtt=table(broker), defaults={"silence_seconds": 0.2}) as peer:
        eventually(lambda: (peer.status("s") or {}).get("state") == "silent")
    assert len(journal(peer.state_dir, "silence")) == 1 and "access list" in causes(peer.state_dir)[0]


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_note_is_understood(tmp_path, broker, version):
    reading = {"channels": ["b"], "due": (taken := time.time() - 5) + 0.02, "readings": [[taken, 0, 7.0]]}
    note = {"version": version, "stored": [], "run": 0, "sampler": {"readings": reading, "news": [], "taken": taken}}
    (tmp_path / "state").mkdir()
    with Store(tmp_path / "state") as store:
        store.settle(
            [Change("s", followed=("mqtt:plant/#", note | ({"former_names": {}} if version > 1 else {}), None))]
        )
    with serving(tmp_path / "state", seen := Rows(), mqtt=table(broker.start(), topic="plant/#", every=0.02)) as peer:
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/a", 1)
        seen.end_with([7, 1])


def test_a_stream_past_the_limit_is_refused_and_blocks_nothing(tmp_path, broker):
    broker.start()
    with serving(tmp_path / "state", mqtt=table(broker), limits={"streams": 1}) as peer:
        peer.feed("first", noise(2))
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/s", [1, 2])
        assert "limits.streams" in eventually(lambda: causes(peer.state_dir))[0]
        peer.control("remove", "first")
        broker.publish("plant/s", [1, 2])
        has_rows(peer, 1)


def test_a_broker_that_forgot_the_session_is_subscribed_to_again(tmp_path, broker):
    broker.start()
    with serving(tmp_path / "state", mqtt=table(broker)) as peer:
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/s", [1, 2])
        has_rows(peer, 1)
        broker.stop()
        reaches(peer, "mqtt[0]", state="down")
        broker.start()
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/s", [1, 2])
        has_rows(peer, 2)
        assert "has not kept the session" in causes(peer.state_dir)[0]


def test_topics_as_channels_and_then_a_silence(tmp_path, broker):
    broker.start()
    sections = {"mqtt": table(broker, topic="plant/#", every=0.02), "defaults": {"silence_seconds": 0.2}}
    with serving(tmp_path / "state", **sections) as peer:
        reaches(peer, "mqtt[0]", state="up")
        for topic, payload in {"plant/a": 1.5, "plant/deep/b": {"value": 2}, "plant/c": {"x": 1, "y": 2}}.items():
            broker.publish(topic, payload)
        eventually(lambda: (status := peer.status("s")) and (status["channels"], status["state"]) == (4, "silent"))
        assert peer.status("s")["rows"] <= 3


def test_rows_are_rebuilt_from_timed_readings_that_waited_at_the_broker(tmp_path, broker):
    broker.start()
    tables = table(broker, topic="plant/#", every=0.01)
    with serving(tmp_path / "state", mqtt=tables) as peer:
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/a", 1)
        has_rows(peer, 1)
    start = time.time()
    broker.publish("plant/a", *[{"value": step, "time": start + 0.02 * step} for step in range(20)])
    eventually(lambda: time.time() > start + 0.5)
    with serving(tmp_path / "state", mqtt=tables) as peer:
        has_rows(peer, 21)


def test_tls_with_a_login(tmp_path, broker, monkeypatch):
    pem, key = certificate(tmp_path, "broker")
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "ann", "right"], check=True)
    broker.start(f"certfile {pem}\nkeyfile {key}\npassword_file {tmp_path / 'users'}")
    monkeypatch.setenv("RIGHT", "right")
    monkeypatch.setenv("WRONG", "wrong")
    plain = {"broker": broker.url, "topic": "t", "user": "ann", "password_env": "RIGHT"}
    untrusted = plain | {"broker": broker.url.replace("mqtt", "mqtts")}
    sound = untrusted | {"ca_file": pem}
    tables = zip("sabc", (sound, sound | {"password_env": "WRONG"}, untrusted, plain), strict=True)
    with serving(tmp_path / "state", mqtt=[more | {"stream": stream} for stream, more in tables]) as peer:
        reaches(peer, "mqtt[0]", state="up")
        login = {"auth": {"username": "ann", "password": "right"}, "tls": {"ca_certs": pem}}
        broker.publish("t", *noise(200).tolist(), **login)
        has_rows(peer, 200)
        for index, cause in enumerate(["Not authorized", "not trusted", "mqtts://"], 1):
            assert cause in reaches(peer, f"mqtt[{index}]", state="down")["error"]


@pytest.mark.parametrize("refusal", [b"\x20\x02\x00\x01", b""], ids=["says so", "hangs up"])
def test_a_broker_that_knows_only_3_1_1(tmp_path, broker, refusal):
    def copy(source, sink):
        with suppress(OSError):
            while chunk := source.recv(65536):
                sink.sendall(chunk)

    class Gate(socketserver.BaseRequestHandler):
        def handle(self):
            if b"MQTT\x05" in (hello := self.request.recv(65536)):
                return self.request.sendall(refusal)
            with socket.create_connection((HOST, broker.port)) as inner:
                inner.sendall(hello)
                threading.Thread(target=copy, args=(inner, self.request), daemon=True).start()
                copy(self.request, inner)

    broker.start()
    with socketserver.ThreadingTCPServer((HOST, 0), Gate) as gate:
        threading.Thread(target=gate.serve_forever, args=(0.02,), daemon=True).start()
        tables = [table(broker)[0] | {"broker": f"mqtt://{HOST}:{gate.server_address[1]}"}]
        with serving(tmp_path / "state", mqtt=tables) as peer:
            reaches(peer, "mqtt[0]", state="up")
        broker.publish("plant/s", *noise(100).tolist())
        with serving(tmp_path / "state", mqtt=tables) as peer:
            has_rows(peer, 100)
        gate.shutdown()


def test_a_flood_and_a_mute_server_hold_up_no_other_source(tmp_path, broker):
    broker.start()
    with socket.create_server((HOST, 0)) as mute:
        tables = [
            *table(broker),
            *table(broker, topic="flood", stream="flood"),
            {"broker": f"mqtt://{HOST}:{mute.getsockname()[1]}", "topic": "t", "stream": "mute"},
        ]
        with serving(tmp_path / "state", mqtt=tables, workers=1) as peer:
            reaches(peer, "mqtt[0]", state="up")
            reaches(peer, "mqtt[1]", state="up")
            done = threading.Event()

            def flood():
                while not done.is_set() and listens(broker.port):
                    broker.publish("flood", *noise(500).tolist())

            (flooding := threading.Thread(target=flood)).start()
            try:
                eventually(lambda: connection(peer, "mqtt[1]")["passed"] > 1000)
                broker.publish("plant/s", [1, 2])
                peer.feed("zeromq", noise(10))
                has_rows(peer, 1)
            finally:
                done.set()
                flooding.join()
