import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import zmq

from rpstream import Client, InputError
from rpstream.service.remote import client as client_module
from tests.service.harness import PATIENCE, journal, noise


@pytest.fixture
def client(peer):
    with Client(peer.endpoints["ingest"], timeout=PATIENCE) as client:
        yield client


def test_every_form_of_rows(peer, client):
    client.send("s", pd.DataFrame(noise(100, 3), columns=list("abc")))
    client.send("s", [0, None, 0])
    client.send("s", np.zeros((2, 6), "f4")[:, ::2])
    client.send("s", [])
    client.send("s", pd.Series({"b": 0, "c": 0, "a": 0}))
    client.send("s", {"c": 50, "b": 0, "a": 0}, times=[np.datetime64("2026-01-02")])
    event = journal(peer.state_dir, "outlier")[-1]
    assert (event["row"], event["row_time"], event["channels"][0]["channel"]) == (104, "2026-01-02", "c")


@pytest.mark.parametrize("rows", [["high"], [[1, 2], [3]], np.zeros((2, 2, 2)), [1j], 3.0, [[]]])
def test_what_is_no_row_is_refused_before_it_is_sent(tmp_path, rows):
    with zmq.Context.instance().socket(zmq.ROUTER) as router, pytest.raises(InputError):
        router.bind("tcp://127.0.0.1:*")
        with Client(router.last_endpoint.decode(), timeout=1) as client:
            client.send("s", rows)


def test_it_goes_on_after_a_refusal_and_after_being_forgotten(peer, client):
    client.send("s", noise(10))
    with pytest.raises(InputError, match="9 channels"):
        client.send("s", noise(1000, 9))
    client.send("s", noise(10))
    assert peer.status("s")["rows"] == 20
    peer.control("remove", "s")
    client.send("s", noise(600))
    assert peer.status("s")["rows"] == 600


def test_it_sends_the_same_rows_again_after_silence_or_a_full_disk(monkeypatch):
    monkeypatch.setattr(client_module, "PATIENCE", 0.1)
    with zmq.Context.instance().socket(zmq.ROUTER) as router, ThreadPoolExecutor(1) as pool:
        router.linger, heard = 0, []
        router.bind("tcp://127.0.0.1:*")
        with Client(router.last_endpoint.decode(), timeout=PATIENCE) as client:
            sending = pool.submit(client.send, "s", noise(5))
            while not sending.done():
                if router.poll(20):
                    address, *message = router.recv_multipart()
                    heard.append(tuple(message))
                    reply = {"error": "full", "retry": True} if len(heard) == 2 else {"stream": "s", "next": 5}
                    if len(heard) > 1:
                        router.send_multipart([address, json.dumps(reply).encode()])
            sending.result()
    assert len(heard) >= 3 and len(set(heard)) == 1
