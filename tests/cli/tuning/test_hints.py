import os
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream import Monitor
from rpstream.cli.tuning.hints import Hints
from rpstream.cli.tuning.toml_text import as_toml
from rpstream.formats import Block
from rpstream.views.terminal import printable


def suggested(columns, batch=1000, **options):
    hints, block = Hints(), Block(np.column_stack(list(columns.values())).astype(float), list(columns))
    for start in range(0, len(block), batch):
        hints.add(block.part(start, start + batch))
    return tomllib.loads("\n".join(hints.lines(Monitor(channels=list(columns), **options))))


@pytest.fixture
def telling(rng):
    return {
        "gas meter": np.cumsum(rng.poisson(20, 900)) % 5000,
        "hours": 1e5 + np.arange(900) - 5 * (np.arange(900) > 400),
        "vane": rng.normal(0, 20, 900) % 360,
        "phase": (rng.normal(0, 0.3, 900) % (2 * np.pi)) - np.pi,
        "heat": np.where(np.arange(900) % 300 == 99, 32767, rng.normal(20, 1, 900)),
        "relay": np.arange(900) % 100 > 50,
        "valve [%]": np.clip(50 + 70 * np.sin(np.arange(900) / 9), 0, 100),
        "relay hours": np.cumsum(np.arange(900) % 100 > 50),
        "step": np.arange(900) // 20 % 4 * 10 + 10,
        "today": 20260101 + np.arange(900) // 100,
    }


@pytest.mark.parametrize("batch", [1, 1000])
def test_plain_cases_get_their_rule(telling, batch):
    rules = {
        **{name: {"counter": True} for name in ("gas meter", "hours")},
        **{name: {"input": True} for name in ("relay", "valve [%]")},
        "relay hours": {"counter": True, "input": True},
        "vane": {"period": 360},
        "phase": {"period": 6.283185},
        "step": {"states": True},
        "heat": {"valid": [-16000, 16000]},
    }
    assert suggested(telling, batch) == {"exclude": ["today"], "rules": rules}
    assert suggested(telling, exclude=["today"], rules=rules) == {}


def test_the_rules_that_were_given_stay_in_it(telling):
    columns = {name: telling[name] for name in ("gas meter", "phase", "heat")}
    rules = {"gas*": {"counter": True}, "phase": {"least": 0.1}}
    assert suggested(columns, rules=rules, exclude=["heat"]) == {
        "exclude": ["heat"],
        "rules": rules | {"phase": {"least": 0.1, "period": 6.283185}},
    }


def test_ordinary_channels_get_none(rng):
    columns = {
        "noisy ramp": np.arange(900) + rng.normal(0, 2, 900),
        "motor": (np.arange(900) % 100 > 50) * rng.normal(355, 1, 900),
        "anything up to 360": rng.uniform(0, 360, 900),
        "hPa": rng.integers(990, 1010, 900),
        "coarse": np.round(20 + 2 * np.sin(np.arange(900) / 30)),
        "constant": np.full(900, 9999),
        "empty": np.full(900, np.nan),
        "trip": np.arange(900) % 100 == 50,
    }
    assert suggested(columns) == {}


@given(st.text(st.characters(exclude_categories=["Cs"])))
def test_any_name_comes_back_from_the_terminal(name):
    text = "\n".join(map(printable, as_toml([name], {name: {"counter": True}}, {name: "why"})))
    assert tomllib.loads(text) == {"exclude": [name], "rules": {name: {"counter": True}}}


def test_a_solar_heating_log_gets_its_counters_its_pumps_and_its_date():
    if not (path := Path(os.environ.get("RPSTREAM_DATA", "absent"), "ordinary/solar_heating.npz")).exists():
        pytest.skip("RPSTREAM_DATA has no solar heating log")
    with np.load(path) as log:
        found = suggested(dict(zip(map(str, log["channels"]), log["rows"].T, strict=True)))
    assert found["exclude"] == ["Systemdatum"]
    assert sorted((name.split()[0], *rule) for name, rule in found["rules"].items()) == [
        ("Betriebssekunden", "counter"),  # its relay is always on
        *[("Betriebssekunden", "counter", "input")] * 2,
        *[("Drehzahl", "input")] * 2,
        ("PWM", "input"),
    ]


def test_watch_prints_a_configuration_that_it_then_takes(telling, command, write_log, tmp_path):
    write_log(np.column_stack(list(telling.values())), list(telling))
    plain = command("watch", "log.csv", "--time-column", "time", "--all")
    (tmp_path / "seen.toml").write_text("\n".join(plain[plain.index("# The rows suggest") :].splitlines()[:-1]))
    ruled = command("watch", "log.csv", "--time-column", "time", "--all", "--config", "seen.toml")
    assert "heat, high" in plain and "heat, high" not in ruled and "suggest" not in ruled
