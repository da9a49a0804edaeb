import re
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream import InputError
from rpstream.service.config import load_config, local_config, make_config
from tests.service.harness import config_text, has_rows, serving
from tests.service.plant import certificate, reaches

for module in ("paho.mqtt", "asyncua", "apprise"):
    pytest.importorskip(module)

ROOT = Path(__file__).parents[3]
SOUND = {
    "mqtt": {"broker": "mqtt://127.0.0.1", "topic": "t", "stream": "s"},
    "opcua": {"endpoint": "opc.tcp://127.0.0.1", "stream": "p", "every": 1, "nodes": {"a": "ns=2;s=A"}},
    "notify": {"url": "http://127.0.0.1/hush"},
}


def load(section, folder=Path(), **changes):
    return make_config({"state_dir": "state", section: [SOUND[section] | changes]}, folder)


@pytest.mark.parametrize("name", SOUND)
def test_the_shipped_configurations_load(name):
    assert getattr(load_config(ROOT / f"configs/{name}.toml"), name)


def test_the_walk_throughs_configuration_loads(monkeypatch):
    monkeypatch.setenv("CHAT_URL", "https://hooks.slack.com/services/T1/B2/c3")
    text = re.search(r"```toml\n(state_dir.*?)```", (ROOT / "docs/walkthroughs.md").read_text("utf-8"), re.DOTALL)[1]
    [target] = make_config(tomllib.loads(text), Path()).notify
    assert target.kind == "apprise" and "B2" not in target.address + repr(target)


@pytest.mark.parametrize(
    ("section", "changes", "message"),
    [
        ("mqtt", {"broker": "127.0.0.1:1883"}, "broker must look like mqtt://HOST:1883"),
        ("mqtt", {"broker": "mqtt://ann:hush@127.0.0.1"}, "password_env or password_file"),
        ("mqtt", {"broker": "mqtt://127.0.0.1:hush"}, "must look like"),
        ("mqtt", {"password": "hush"}, "did you mean password_"),
        ("mqtt", {"user": "ann", "password_env": "hush"}, "environment variable is not set"),
        ("mqtt", {"user": "ann", "password_env": "NO_SUCH_NAME"}, "NO_SUCH_NAME is not set"),
        ("mqtt", {"user": "ann", "password_file": "none"}, "password_file: .*none"),
        ("mqtt", {"topic": "a/#/b"}, "whole level"),
        ("mqtt", {"topic": "a/*"}, "wildcards are"),
        ("mqtt", {"hold": 5}, "hold needs every"),
        ("mqtt", {"every": 0}, "every"),
        ("mqtt", {"stream": "a/b"}, "no slash"),
        ("mqtt", {"ca_file": "ca.pem"}, "needs mqtts://"),
        ("mqtt", {"broker": "mqtts://127.0.0.1", "ca_file": __file__}, "holds no certificate"),
        ("opcua", {"nodes": {}}, "nodes must name"),
        ("opcua", {"nodes": {"a": "Flow"}}, "nodes.a must look like"),
        ("opcua", {"nodes": {"a": "ns=2;g=no"}}, "nodes.a must look like"),
        ("opcua", {"nodes": {"a": 7}}, "nodes.a must look like"),
        ("opcua", {"nodes": {"a": {"b": "i=7"}}}, "in quotes"),
        ("opcua", {"certificate": "c", "private_key": "k"}, "server_certificate"),
        ("notify", {"url": "hush"}, "must start with a scheme"),
        ("notify", {"url": "nosuch://hush"}, "Apprise cannot use this nosuch://"),
        ("notify", {"url": "mqtt://127.0.0.1/hush/#"}, "path is the topic"),
        ("notify", {"url": None, "url_file": "https://127.0.0.1/hush"}, "path of a file"),
        ("notify", {"url": None}, "give one of url"),
        ("notify", {"kinds": ["incidents"]}, "not 'incidents'"),
        ("notify", {"digest_seconds": 5}, "only for chat"),
        ("notify", {"url": "json://127.0.0.1/hush", "user": "ann"}, "the url holds it all"),
    ],
)
def test_a_mistake_is_named_and_no_secret_is(section, changes, message):
    with pytest.raises(InputError, match=message) as caught:
        load(section, **changes)
    assert f"{section}[0]" in str(caught.value) and "hush" not in str(caught.value)


@given(st.sampled_from(["mqtt://", "opc.tcp://", "http://", ""]), st.text("a.:/@[]#?%{}1 \n\xe4", max_size=8))
def test_any_address_is_taken_whole_or_refused_in_words(scheme, rest):
    for section, key in (("mqtt", "broker"), ("opcua", "endpoint"), ("notify", "url")):
        with suppress(InputError):
            [table] = getattr(load(section, **{key: scheme + rest}), section)
            assert table.server is None or (table.server.host and 0 < table.server.port < 65536)


@pytest.mark.parametrize(
    ("section", "changes", "extra"),
    [("mqtt", {}, "mqtt"), ("opcua", {}, "opcua"), ("notify", {"url": "json://127.0.0.1"}, "notify")],
)
def test_a_missing_extra_is_named(monkeypatch, section, changes, extra):
    monkeypatch.setattr("rpstream.service.config.access.find_spec", lambda _: None)
    with pytest.raises(InputError, match=rf"pip install '\.\[{extra}\]'"):
        load(section, **changes)


def test_a_stream_has_one_source():
    with pytest.raises(InputError, match=r"opcua\[0\]: the stream 's' already gets its rows from mqtt\[0\]"):
        local_config("state", mqtt=[SOUND["mqtt"]], opcua=[SOUND["opcua"] | {"stream": "s"}])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_secret_as_an_editor_saves_it(tmp_path, encoding):
    (tmp_path / "secret").write_bytes("p\xe4ss word\r\n".encode(encoding))
    assert load("mqtt", tmp_path, user="ann", password_file="secret").mqtt[0].server.password == "p\xe4ss word"


def test_a_key_must_go_with_its_certificate(tmp_path):
    (pem, _), (_, key) = certificate(tmp_path, "a"), certificate(tmp_path, "b")
    with pytest.raises(InputError, match="must be a pair"):
        load("mqtt", broker="mqtts://127.0.0.1", certificate=pem, private_key=key)
    with pytest.raises(InputError, match="not the key of certificate"):
        load("opcua", certificate=pem, private_key=key, server_certificate=pem)


def test_a_reload_adds_changes_and_removes_connections(tmp_path, broker):
    def reload(text):
        path.write_text(config_text(more=text))
        assert "error" not in peer.control("reload")

    table = f"[[mqtt]]\nbroker = '{broker.start().url}'\nstream = 's'\nclient_id = 'mine'\n"
    (path := tmp_path / "daemon.toml").write_text(config_text())
    with serving(tmp_path / "state", config=load_config(path)) as peer:
        for count, topic in enumerate(["old", "new"], 1):
            reload(f"{table}topic = '{topic}'")
            reaches(peer, "mqtt[0]", state="up")
            broker.publish("old", [1, 2])
            broker.publish("new", [1, 2])
            has_rows(peer, count)
            reaches(peer, "mqtt[0]", passed=1)
        reload("")
        assert peer.control("status")["connections"] == [] and peer.status("s")["rows"] == 2
