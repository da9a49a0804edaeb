import json

import zmq

from tests.service.harness import PATIENCE, flagged, has_rows, noise, serving


def test_a_pull_input_skips_what_it_cannot_read(tmp_path):
    source = {"socket": "pull", "bind": "tcp://127.0.0.1:*", "stream": "s", "dtype": "<f4"}
    with serving(tmp_path, input=[source]) as peer, peer.socket(zmq.PUSH, "input[0]") as pusher:
        pusher.send(b"odd")
        for row in noise(100, faults=[90]).astype("<f4"):
            pusher.send(row.tobytes())
        has_rows(peer, 100)
    assert 90 in dict(flagged(tmp_path))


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
