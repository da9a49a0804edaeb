import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpstream import InputError
from rpstream.service.config import load_config, make_config
from rpstream.service.config.settings import KEYS
from rpstream.service.sockets.keys import write_keys
from tests.service.harness import noise

ROOT = Path(__file__).parents[3]
TOML_VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=6) | st.dates(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(sorted(KEYS)), inner, max_size=2),
    max_leaves=3,
)
PLACES = [
    *(f"defaults.{key}" for key in ("window", "seed", "channels", "resolution", "exclude", "channel_range", "reading")),
    *(f"defaults.{key}" for key in ("reference", "calibration", "silence_seconds", "false_alarm_rate", "on_shift")),
    *(f"defaults.reading.{key}" for key in ("delimiter", "encoding", "columns", "orient", "header", "skip_lines")),
    *("state_dir", "workers", "streams", "input", "follow", "limits", "retention", "security", "web", "control"),
    *("ingest.bind", "alerts.replay", "web.bind", "web.token_file", "security.secret_key", "security.producers"),
]


def load(folder, text):
    (folder / "daemon.toml").write_text(f'state_dir = "state"\n{text}\n', encoding="utf-8")
    return load_config(folder / "daemon.toml")


def test_the_least_configuration_stays_on_loopback_beside_its_file(tmp_path):
    config = load(tmp_path, "")
    assert config.state_dir == tmp_path / "state"
    assert config.binds == {"ingest.bind": "tcp://127.0.0.1:5555", "alerts.bind": "tcp://127.0.0.1:5556"}


@pytest.mark.parametrize("name", ["daemon", "plant", "secured"])
def test_the_shipped_configurations_load(tmp_path, name):
    for key in ("server", "line-3", "control-room"):
        write_keys(tmp_path / "keys" / key)
    assert "control.bind" in load_config(shutil.copy(ROOT / f"configs/{name}.toml", tmp_path)).binds


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[defaults]\nwindw = 3", r"'defaults.windw'; did you mean window\?"),
        ("[ingest]\nwindow = 300", "'ingest.window'; it belongs in another section"),
        ("[defaults]\nwindow = 3", "defaults: window must be a whole number from 8"),
        ('[defaults]\nwindow = "256"', "defaults.window: expected a whole number, got text"),
        ('[[streams]]\nmatch = "a*"\non_shift = "x"', r"streams\[0\].*on_shift must be"),
        ("[[streams]]\nwindow = 9", r"streams\[0\].match is missing"),
        ('[defaults]\nreference = "none.csv"', "defaults: reference: .*none.csv"),
        ('[defaults]\nreading = {orient = "up"}', "reading.orient must be"),
        ("[limits]\nstreams = 0", "limits.streams"),
        ('[ingest]\nbind = "127.0.0.1:5555"', "ingest.bind must look like"),
        ('[ingest]\nbind = "tcp://127.0.0.1:5556"', "alerts.bind: .* is already ingest.bind"),
        (f'[ingest]\nbind = "ipc://{"x" * 120}"', "ingest.bind: an ipc path holds"),
        ('[ingest]\nbind = "tcp://0.0.0.0:5555"', "ingest.bind: .* beyond loopback"),
        ('[alerts]\nreplay = "tcp://*:5558"', "alerts.replay: .* beyond loopback"),
        ('[[input]]\nsocket = "pull"\nbind = "tcp://eth0:1"', r"input\[0\].bind: .* beyond loopback"),
        ('[[streams]]\nmatch = "a\xa0*"', "match must be printable"),
        ('[[input]]\nsocket = "sub"\nconnect = "tcp://*:1"', r"input\[0\].connect: .*only for binding"),
        ('[[input]]\nsocket = "sub"', "either connect or bind"),
        ('[[follow]]\npath = "a"\nstream = "s"\n[[follow]]\npath = "b"\nstream = "s"', r"follow\[1\].*already"),
        ('[web]\nbind = "0.0.0.0:8080"', "web: .*needs a token"),
        ('[web]\ntoken = "short"', "web: the token must be"),
        ('[security]\nsecret_key = "k"', "needs the allowed keys"),
        ('[security]\nproducers = ["daemon.toml"]', "security.producers: .*no public key"),
        ('[defaults]\nreference = "C:\\Users\\x.csv"', "line 3.*single quotes"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"daemon.toml: .*{message}"):
        load(tmp_path, text)


def test_insecure_or_a_token_allows_other_addresses(tmp_path):
    (tmp_path / "token").write_text("0123456789abcdef\n")
    text = 'ingest.bind = "tcp://*:5555"\nsecurity.insecure = true\nweb = {bind = "0.0.0.0:80", token_file = "token"}'
    assert load(tmp_path, text).web.token == "0123456789abcdef"


def test_the_first_matching_pattern_overrides_the_defaults(tmp_path):
    np.savetxt(tmp_path / "good.csv", noise(100, 3), delimiter=",", header="a,b,c", comments="")
    config = load(
        tmp_path,
        'defaults = {window = 80, seed = 5}\n[[streams]]\nmatch = "nir-1"\nreference = "good.csv"\n'
        '[[streams]]\nmatch = "nir-*"\nwindow = 90',
    )
    fitted, matched, other = (config.profile(name).new_monitor() for name in ("nir-1", "nir-2", "x"))
    assert [(m._state.options.window, m._state.options.seed) for m in (matched, other)] == [(90, 5), (80, 5)]
    assert (fitted.ready, fitted.n, fitted.channels, fitted._state.options.on_shift) == (
        True,
        80,
        list("abc"),
        "frozen",
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    (tmp_path / "daemon.toml").write_bytes("state_dir = 'Zustände'\r\n".encode(encoding))
    assert load_config(tmp_path / "daemon.toml").state_dir.name == "Zustände"


@settings(max_examples=400)
@given(st.sampled_from(PLACES), TOML_VALUES)
def test_any_value_is_taken_or_refused_by_name(tmp_path, place, value):
    for key in reversed(place.split(".")):
        value = {key: value}
    try:
        make_config({"state_dir": "state"} | value, tmp_path / "empty" / "too")
    except InputError as error:
        assert place.split(".")[0] in str(error)


@given(st.text(max_size=30))
def test_any_text_is_taken_or_refused(tmp_path, text):
    try:
        load(tmp_path, text)
    except InputError as error:
        assert str(error).startswith(str(tmp_path))


def test_the_manual_explains_every_key():
    manual = "".join((ROOT / f"docs/{page}.md").read_text(encoding="utf-8") for page in ("daemon", "connections"))
    assert [
        key for key in KEYS if not any(form in manual for form in (f"`{key}`", f"[{key}]", f".{key}`", f"`{key}."))
    ] == []
