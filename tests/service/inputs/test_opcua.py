import numpy as np
import pytest

from tests.service.harness import eventually, journal, serving
from tests.service.plant import HOST, Rows, certificate, controller, reaches

ua = pytest.importorskip("asyncua").ua


def table(port, nodes, stream="s", **more):
    return {"endpoint": f"opc.tcp://{HOST}:{port}", "stream": stream, "every": 0.05, "nodes": nodes, **more}


def test_a_server_that_comes_late_has_a_bad_node_dies_and_comes_back(tmp_path, port):
    nodes = {"flow": "ns=2;s=Flow", "on": "nsu=urn:plant;s=On;Off", "t": "ns=2;s=Zones", "typo": "ns=2;s=Nothing"}
    values, seen = {"Flow": 1.5, "On;Off": True, "Zones": [3, 4]}, Rows()
    with serving(tmp_path, seen, opcua=[table(port, nodes)], defaults={"silence_seconds": 0.5}) as peer:
        reaches(peer, "opcua[0]", state="down")
        with controller(port, values) as tags:
            seen.end_with([1.5, 1, 3, 4, np.nan])
            assert list(seen.channels) == ["flow", "on", "t.0", "t.1", "typo"]
            for status in (ua.StatusCodes.BadSensorFailure, ua.StatusCodes.UncertainLastUsableValue):
                tags["Flow"].write_value(ua.DataValue(ua.Variant(1.5), ua.StatusCode(status)))
                seen.end_with([np.nan, 1, 3, 4, np.nan])
                tags["Flow"].write_value(2.5)
                seen.end_with([2.5, 1, 3, 4, np.nan])
        passed = reaches(peer, "opcua[0]", state="down")["passed"]
        eventually(lambda: (peer.status("s")["state"], peer.status("s")["rows"]) == ("silent", passed))
        with controller(port, values | {"Flow": 7.0}):
            seen.end_with([7, 1, 3, 4, np.nan])
            reaches(peer, "opcua[0]", state="up")
    causes = " ".join(event["cause"] for event in journal(tmp_path, "invalid"))
    assert causes.count("'typo' is missing: its node has the status BadNodeIdUnknown") == 1
    assert "'flow' is missing: its node has the status BadSensorFailure" in causes


def test_a_matrix_and_arrays_that_have_no_value_yet(tmp_path, port):
    def prepare(server):
        for name, shape in (("Zones", [2]), ("Free", [0])):
            node = server.get_node(f"ns=2;s={name}")
            node.write_value_rank(1)
            node.write_array_dimensions(shape)
            node.write_value(ua.DataValue(ua.Variant(), ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData)))
        unit = ua.EUInformation(DisplayName=ua.LocalizedText("°C"))
        server.get_node("ns=2;s=Grid").add_property("ns=2;s=Unit", "0:EngineeringUnits", unit)

    nodes, seen = {name.lower(): f"ns=2;s={name}" for name in ("Grid", "Zones", "Free")}, Rows()
    values = {"Grid": [[1.0, 2.0], [3.0, 4.0]], "Zones": [0.0, 0.0], "Free": [0.0]}
    sections = {"opcua": [table(port, nodes)], "defaults": {"rules": {"grid.1.0": {"limits": [0, 100]}}}}
    with controller(port, values, prepare) as tags, serving(tmp_path, seen, **sections):
        seen.end_with([1, 2, 3, 4, np.nan, np.nan])
        tags["Zones"].write_value([5.0, 6.0])
        tags["Free"].write_value([7.0])
        seen.end_with([1, 2, 3, 4, 5, 6, 7])
        tags["Grid"].write_value([[1.0, 2.0], [300.0, 4.0]])
        [part] = eventually(lambda: [e for e in journal(tmp_path, "alarm") if "limit" in e["reasons"]])[0]["channels"]
        assert (part["channel"], part["value"], part["unit"]) == ("grid.1.0", 300, "°C")
    assert list(seen.channels) == ["grid.0.0", "grid.0.1", "grid.1.0", "grid.1.1", "zones.0", "zones.1", "free.0"]


def test_certificates_and_a_login(tmp_path, port, monkeypatch):
    from asyncua.server.user_managers import User, UserRole

    (pem, key), (server_pem, server_key), (other, _) = (certificate(tmp_path, name) for name in ("us", "plc", "other"))

    class Users:
        def get_user(self, _server, username=None, password=None, certificate=None):
            return User(UserRole.User) if (username, password) == ("ann", "right") else None

    def secure(server):
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        server.load_certificate(server_pem)
        server.load_private_key(server_key, format="pem")
        server.aio_obj.iserver.set_user_manager(Users())

    monkeypatch.setenv("RIGHT", "right")
    monkeypatch.setenv("WRONG", "wrong")
    login = {"user": "ann", "password_env": "RIGHT"}
    sound = login | {"certificate": pem, "private_key": key, "server_certificate": server_pem}
    ways = [sound, sound | {"password_env": "WRONG"}, login, sound | {"server_certificate": other}]
    tables = [table(port, {"a": "ns=2;s=A"}, f"s{index}", **way) for index, way in enumerate(ways)]
    with controller(port, {"A": 1.0}, secure), serving(tmp_path / "state", opcua=tables) as peer:
        eventually(lambda: peer.status("s0"))
        assert "BadUserAccessDenied" in reaches(peer, "opcua[1]", state="down")["error"]
        assert "certificate" in reaches(peer, "opcua[2]", state="down")["error"]
        assert "server_certificate" in reaches(peer, "opcua[3]", state="down")["error"]
        assert [status["stream"] for status in peer.control("status")["streams"]] == ["s0"]
