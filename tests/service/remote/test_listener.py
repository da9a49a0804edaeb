"""The listener against a real journal, with a PUB socket of the test's own that drops what the test says."""

import json
import threading
from contextlib import contextmanager

import pytest
import zmq
from structlog.testing import capture_logs

from rpstream import InputError
from rpstream.service.remote import listener as listener_module
from rpstream.service.remote.listener import Listener
from rpstream.service.remote.reaching import Remote
from tests.service.harness import PATIENCE, eventually, journal, noise, serving


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr(listener_module, "REPLAY_SECONDS", PATIENCE)


def heartbeat(latest, replay=None, journal="one"):
    return {"kind": "heartbeat", "stream": "", "time": "", "id": latest, "journal": journal, "replay": replay}


def event(number):
    return {"kind": "silence", "stream": "s", "time": "", "id": number}


@contextmanager
def hearing(**options):
    """Yields a function that publishes messages, and returns the ids heard up to the one given."""
    with zmq.Context.instance().socket(zmq.XPUB) as publisher:
        publisher.linger, publisher.rcvtimeo = 0, 1000 * PATIENCE
        publisher.bind("tcp://127.0.0.1:*")
        with Listener(Remote(), publisher.last_endpoint.decode(), **options) as listener:
            publisher.recv()
            pages = iter(listener)

            def publish(message):
                publisher.send_multipart([b"topic", json.dumps(message).encode()])

            def hear(messages, until, later=None):
                for message in messages:
                    publish(message)
                if later:
                    threading.Thread(target=lambda: publish(later()), daemon=True).start()
                ids = []
                while until not in ids:
                    ids += [event["id"] for event in next(pages)]
                return ids

            yield hear


def test_a_heartbeat_that_stops_is_told_of(monkeypatch):
    monkeypatch.setattr(listener_module, "HEARTBEAT_PATIENCE", 0.05)
    with hearing() as hear, capture_logs() as logs:
        hear([heartbeat(0), event(1)], 1)

        def is_missed():
            return any("heartbeat has stopped" in entry["event"] for entry in logs)

        assert hear([], 2, later=lambda: eventually(is_missed) and event(2)) == [2]
        assert logs[-1]["event"] == "the daemon is back"


def test_gaps_are_filled_in_order_and_nothing_comes_twice(peer):
    peer.ask({"stream": "s", "values": [0.0, 0.0]})
    peer.feed("s", noise(2500, 2) * float("inf"), batch=500)
    events, replay = journal(peer.state_dir), peer.endpoints["replay"]
    with hearing() as hear:
        messages = [events[4], "junk", heartbeat(5, replay), events[9], events[9], heartbeat(2400, replay)]
        assert hear(messages, 2400) == list(range(5, 2401))


def test_since_replays_and_says_what_retention_has_removed(tmp_path):
    with serving(tmp_path, retention={"events": 5}) as peer, capture_logs() as logs:
        peer.feed("s", noise(20) * float("inf"))  # with its model and its alarm, 22 events
        with hearing(since=2, replay=peer.endpoints["replay"]) as hear:
            assert hear([heartbeat(22)], 22) == [18, 19, 20, 21, 22]
    assert [(entry["first"], entry["last"]) for entry in logs if "missed" in entry["event"]] == [(3, 17)]


def test_without_a_replay_socket_a_gap_is_stated():
    with hearing() as hear, capture_logs() as logs:
        assert hear([heartbeat(0), event(1), event(4)], 4) == [1, 4]
    assert [(entry["first"], entry["last"]) for entry in logs if "missed" in entry["event"]] == [(2, 3)]


def test_a_replay_socket_that_never_answers_does_not_end_the_alerts(monkeypatch):
    monkeypatch.setattr(listener_module, "REPLAY_SECONDS", 0.01)
    monkeypatch.setattr(listener_module, "BURST", 1)
    with zmq.Context.instance().socket(zmq.ROUTER) as mute:
        mute.bind("tcp://127.0.0.1:*")
        with hearing(replay=mute.last_endpoint.decode()) as hear:
            assert hear([heartbeat(0), *map(event, (1, 3, 4, 5))], 5) == [1, 3, 4, 5]


def test_a_new_or_rewound_journal_is_followed():
    with hearing() as hear:
        assert hear([heartbeat(70), event(71), heartbeat(0, journal="two"), event(1), event(2)], 2) == [71, 1, 2]
        assert hear([heartbeat(1, journal="two"), event(2)], 2) == [2]


@pytest.mark.parametrize(("since", "cause"), [(9, "beyond"), (1, "needs the daemon's replay")])
def test_a_since_that_cannot_be_met_is_refused(since, cause):
    with hearing(since=since) as hear, pytest.raises(InputError, match=cause):
        hear([heartbeat(5)], 5)
