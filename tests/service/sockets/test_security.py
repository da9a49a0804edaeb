import json
import os

import pytest
import zmq
import zmq.auth

from rpstream import Client, InputError
from rpstream.service.config import load_config
from rpstream.service.remote.reaching import Remote
from rpstream.service.sockets.keys import read_key_pair, write_keys
from tests.service.harness import PATIENCE, config_text, noise, serving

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
        pytest.raises(TimeoutError, match="list this key"),
    ):
        stranger.send("intruder", [1, 2])
    with (
        Client(endpoints["ingest"], timeout=PATIENCE, **keys(tmp_path, "producer")) as client,
        Remote(**keys(tmp_path, "listener")).connect(zmq.SUB, endpoints["alerts"]) as subscriber,
    ):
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
