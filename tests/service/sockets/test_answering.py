import json

import pytest
import zmq

REQUESTS = {
    "ingest": ({"stream": "s", "values": [1, 2]}, "next"),
    "control": ({"command": "status"}, "streams"),
    "replay": ({"since": 0}, "latest"),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_with_an_id_is_answered(peer, name):
    request, key = REQUESTS[name]
    with peer.socket(zmq.REQ, name) as asker:
        asker.req_relaxed = asker.req_correlate = 1
        asker.send_json(request)
        assert key in asker.recv_json()
        asker.send(b"")
        assert "not JSON" in asker.recv_json()["error"]


@pytest.mark.parametrize("hops", [0, 1, 2, 40])
def test_an_envelope_comes_back_as_it_went(peer, hops):
    envelope = [*(b"{hop %d" % hop for hop in range(hops)), b""]
    header = json.dumps({"stream": "s", "dtype": "<f8", "shape": [1, 2]}).encode()
    for name, message, key in (
        ("ingest", [header, bytes(16)], "next"),
        ("ingest", [header, b""], "error"),
        ("control", [b'{"command": "reset", "stream": "s"}'], "stream"),
        ("control", [b'{"command": "reload"}'], "error"),
    ):
        with peer.socket(zmq.DEALER, name) as dealer:
            dealer.send_multipart([*envelope, *message])
            *returned, reply = dealer.recv_multipart()
        assert returned == envelope and key in json.loads(reply)


def test_an_empty_last_frame_is_part_of_the_message(peer):
    header = json.dumps({"stream": "s", "dtype": "<f8", "shape": [1, 2]}).encode()
    assert "16 bytes, not 0" in peer.ask([header, b""])["error"]
