import json
import math

import pytest
import zmq
from structlog.testing import capture_logs

from rpstream.service.sockets import link
from tests.service.harness import PATIENCE, eventually, flagged, has_rows, journal, noise, serving


def test_a_pull_input_skips_what_it_cannot_read(tmp_path):
    source = {"socket": "pull", "bind": "tcp://127.0.0.1:*", "stream": "s", "dtype": "<f4"}
    with serving(tmp_path, input=[source]) as peer, peer.socket(zmq.PUSH, "input[0]") as pusher:
        pusher.send(b"odd")
        for row in noise(100, faults=[90]).astype("<f4"):
            pusher.send(row.tobytes())
        has_rows(peer, 100)
        [told] = eventually(lambda: journal(tmp_path, "invalid", "s"))
    assert 90 in dict(flagged(tmp_path)) and told["cause"].startswith("input[0]: a message is dropped")


def test_a_sub_input_takes_only_its_topic(tmp_path):
    with zmq.Context.instance().socket(zmq.XPUB) as publisher:
        publisher.linger, publisher.rcvtimeo = 0, 1000 * PATIENCE
        publisher.bind("tcp://127.0.0.1:*")
        source = {"socket": "sub", "connect": publisher.last_endpoint.decode(), "topic": "boiler ", "stream": "s"}
        with serving(tmp_path, input=[source]) as peer:
            publisher.recv()
            for row in noise(100, faults=[90]).tolist():
                publisher.send_string(f"pump {json.dumps(row)}")
                publisher.send_string(f"boiler {json.dumps(row)}")
            has_rows(peer, 100)
    assert 90 in dict(flagged(tmp_path))


@pytest.mark.parametrize("kind", ["sub", "pull"])
def test_an_input_goes_on_after_each_oversized_frame_and_says_why_once(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(link, "REDIAL_SECONDS", 0.05)
    monkeypatch.setattr(link, "OVER_SECONDS", math.inf)
    with zmq.Context.instance().socket(zmq.XPUB if kind == "sub" else zmq.PUSH) as source, capture_logs() as logs:
        source.linger, source.rcvtimeo, source.sndtimeo = 0, 1000 * PATIENCE, 1000 * PATIENCE
        if kind == "sub":
            source.xpub_verbose = True  # the old connection's subscription may not have lapsed yet
        greeted = source.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
        source.bind("tcp://127.0.0.1:*")
        feed = {"socket": kind, "connect": source.last_endpoint.decode(), "stream": "s"}
        with greeted, serving(tmp_path, input=[feed], limits={"message_bytes": 1024}) as peer:
            for count in (20, 40, 60):
                assert greeted.poll(1000 * PATIENCE) and greeted.recv_multipart()
                while kind == "sub" and source.recv() != b"\x01":
                    pass
                source.getsockopt(zmq.EVENTS)  # lets it forget the connection that has ended
                for row in noise(20).tolist():
                    source.send_json(row)
                source.send(b"x" * 9000)
                has_rows(peer, count)
            source.disable_monitor()
    [said] = [entry for entry in logs if "size limit" in entry.get("cause", "")]
    assert (said["input"], said["endpoint"]) == ("input[0]", feed["connect"])


def test_an_input_that_meets_the_wrong_kind_of_socket_says_so_and_waits_for_the_right_one(tmp_path_factory):
    folder = tmp_path_factory.mktemp("i")
    feed = {"socket": "pull", "connect": f"ipc://{folder}/feed", "stream": "s"}
    with zmq.Context() as context, capture_logs() as logs, serving(folder / "state", input=[feed]) as peer:
        with context.socket(zmq.PUB) as wrong:
            wrong.bind(feed["connect"])
            eventually(lambda: any("right kind of socket" in entry.get("cause", "") for entry in logs))
        with context.socket(zmq.PUSH) as right:
            right.linger, right.sndtimeo = 0, 1000 * PATIENCE
            right.bind(feed["connect"])
            right.send_json([1, 2])
            has_rows(peer, 1)
