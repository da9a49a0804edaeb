import json
import math
import os
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import structlog
import zmq
import zmq.auth
from structlog.testing import capture_logs

from rpstream import Client, InputError
from rpstream.service.config import load_config
from rpstream.service.remote.listener import Listener
from rpstream.service.remote.reaching import Remote
from rpstream.service.sockets import link as link_module
from rpstream.service.sockets.keys import read_key_pair, write_keys
from rpstream.service.sockets.link import Link, Troubles
from tests.service.harness import PATIENCE, config_text, eventually, noise, serving

ROLES = {"ingest": "producer", "alerts": "listener", "replay": "listener", "control": "operator"}
SECURITY = """[security]
secret_key = "server.key_secret"
producers = ["producer.key"]
listeners = ["listener.key"]
operators = ["operator.key"]
"""
REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


@pytest.fixture
def secured(tmp_path):
    for name in ("server", "stranger", *set(ROLES.values())):
        write_keys(tmp_path / name)
    (tmp_path / "daemon.toml").write_text(config_text(more=SECURITY))
    with serving(tmp_path / "state", config=load_config(tmp_path / "daemon.toml")) as peer:
        yield peer


def keys(folder, name):
    return {"key": folder / f"{name}.key_secret", "server_key": folder / "server.key"} if name else {}


def is_turned_away(endpoint, kind, folder, name):
    """Watch the handshake itself, rather than wait for an answer that never comes."""
    with zmq.Context.instance().socket(kind) as socket:
        socket.linger = 0
        if name:
            socket.curve_publickey, socket.curve_secretkey = zmq.auth.load_certificate(folder / f"{name}.key_secret")
            socket.curve_serverkey = zmq.auth.load_certificate(folder / "server.key")[0]
        with socket.get_monitor_socket(REFUSED | zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
            socket.connect(endpoint)
            assert monitor.poll(1000 * PATIENCE)
            event = int.from_bytes(monitor.recv_multipart()[0][:2], "little")
            socket.disable_monitor()
    return event != zmq.EVENT_HANDSHAKE_SUCCEEDED


@pytest.mark.parametrize("socket", ROLES)
def test_only_a_key_listed_for_the_role_may_send_listen_or_control(secured, tmp_path, socket):
    kind, names = zmq.SUB if socket == "alerts" else zmq.DEALER, [None, "stranger", "producer", "listener", "operator"]
    admitted = [name for name in names if not is_turned_away(secured.endpoints[socket], kind, tmp_path, name)]
    assert admitted == [ROLES[socket]]


def test_listed_keys_work_and_a_reload_withdraws_one(secured, tmp_path):
    endpoints, operator = secured.endpoints, Remote(**keys(tmp_path, "operator"))
    with (
        Client(endpoints["ingest"], timeout=0.2, **keys(tmp_path, "stranger")) as stranger,
        pytest.raises(TimeoutError, match="key"),
    ):
        stranger.send("intruder", [1, 2])
    with (
        Client(endpoints["ingest"], timeout=PATIENCE, **keys(tmp_path, "producer")) as client,
        Remote(**keys(tmp_path, "listener")).connect(zmq.SUB, endpoints["alerts"], Troubles()) as link,
    ):
        subscriber = link.socket
        subscriber.rcvtimeo = 1000 * PATIENCE
        subscriber.subscribe(b"outlier/")
        subscriber.subscribe(b"heartbeat/")
        subscriber.recv_multipart()
        client.send("s", noise(100, faults=[99]))
        while json.loads(subscriber.recv_multipart()[1]).get("row") != 99:
            pass
        (tmp_path / "daemon.toml").write_text(config_text(more=SECURITY.replace('"producer.key"', "")))
        operator.ask(endpoints["control"], {"command": "reload"}, PATIENCE)
        with pytest.raises(InputError, match=r"no longer among security\.producers"):
            client.send("s", noise(1))
    status = operator.ask(endpoints["control"], {"command": "status"}, PATIENCE)
    assert [(stream["stream"], stream["rows"]) for stream in status["streams"]] == [("s", 100)]


def test_keys_are_never_overwritten_and_pyzmqs_own_are_read(tmp_path):
    public, secret = write_keys(tmp_path / "a")
    with pytest.raises(InputError, match="never overwritten"):
        write_keys(tmp_path / "a")
    with pytest.raises(InputError, match="no secret key"):
        read_key_pair(public)
    assert read_key_pair(secret) == zmq.auth.load_certificate(secret)
    theirs = tmp_path / zmq.auth.create_certificates(tmp_path, "b")[1]
    theirs.chmod(0o600)
    assert read_key_pair(theirs) == zmq.auth.load_certificate(theirs)


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions")
def test_a_secret_key_is_private_or_refused(tmp_path):
    _, secret = write_keys(tmp_path / "a")
    assert secret.stat().st_mode & 0o777 == 0o600
    secret.chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        read_key_pair(secret)


def troubles(logs):
    return [entry["cause"] for entry in logs if "connection failed" in entry["event"]]


def test_those_who_were_refused_say_so_once_and_get_in_when_their_key_is_listed(secured, tmp_path, monkeypatch):
    monkeypatch.setattr(link_module, "REDIAL_SECONDS", 0.01)
    monkeypatch.setattr(link_module, "OVER_SECONDS", math.inf)
    tries, meet = Counter(), Troubles.meet
    monkeypatch.setattr(Troubles, "meet", lambda *given: (meet(*given), tries.update([given[1]])))
    endpoints, stranger = secured.endpoints, keys(tmp_path, "stranger")

    def send():
        with Client(endpoints["ingest"], timeout=PATIENCE, **stranger) as client:
            client.send("s", noise(100, faults=[99]))

    def listen():
        with Listener(Remote(**stranger), endpoints["alerts"], since=0) as listener:
            heard.extend(next(events for events in listener if events))

    heard, listening = [], threading.Thread(target=listen, daemon=True)
    with capture_logs() as logs, ThreadPoolExecutor(2) as pool:
        monkeypatch.setattr(structlog, "is_configured", lambda: True)
        listening.start()
        sending = pool.submit(send)
        asking = pool.submit(Remote(**stranger).ask, endpoints["control"], {"command": "status"}, PATIENCE)
        eventually(lambda: sum("refused the key" in cause for cause in troubles(logs)) >= 2)
        eventually(lambda: all(tries[endpoints[name]] >= 3 for name in ("ingest", "alerts", "control")))
        (tmp_path / "daemon.toml").write_text(config_text(more=SECURITY.replace('"]', '", "stranger.key"]')))
        secured.daemon.reload()
        sending.result()
        listening.join(PATIENCE)
        assert heard[0]["id"] == 1 and "streams" in asking.result()
    assert sum("refused the key" in cause for cause in troubles(logs)) == 2  # `ask` keeps it for its error
    assert sum(entry["event"] == "connected" for entry in logs) == 2


@pytest.mark.parametrize("server_key", [None, "stranger.key"])
def test_no_keys_or_the_wrong_server_key_is_explained(secured, tmp_path, server_key):
    remote = Remote(tmp_path / "producer.key_secret", tmp_path / server_key) if server_key else Remote()
    met = Troubles()
    with remote.connect(zmq.DEALER, secured.endpoints["ingest"], met) as link:
        eventually(lambda: link.mend() or met.cause)
    assert "keys" in met.cause and str(remote.no_answer("there", 1, met)).endswith(met.cause)


def test_a_client_whose_socket_has_been_given_up_still_keeps_its_timeout(secured, tmp_path, monkeypatch):
    send = Link.send

    def send_once_given_up(link, frames):
        eventually(lambda: not link.socket.poll(0, zmq.POLLOUT))
        send(link, frames)

    monkeypatch.setattr(Link, "send", send_once_given_up)
    with (
        Client(secured.endpoints["ingest"], timeout=0.2, **keys(tmp_path, "stranger")) as client,
        pytest.raises(TimeoutError, match="refused the key"),
    ):
        client.send("s", [1, 2])
