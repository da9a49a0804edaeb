import shlex

import numpy as np
import pytest

from rpstream import Monitor
from rpstream.cli.tuning.hints import Hints
from rpstream.formats import Block


def suggested(columns, batch=1000, **options):
    hints, block = Hints(), Block(np.column_stack(list(columns.values())).astype(float), list(columns))
    for start in range(0, len(block), batch):
        hints.add(block.part(start, start + batch))
    return [shlex.split(text)[-1] for text in hints.sentences(Monitor(channels=list(columns), **options))]


@pytest.fixture
def telling(rng):
    return {
        "gas meter": np.cumsum(rng.poisson(20, 900)) % 5000,
        "vane": rng.normal(0, 20, 900) % 360,
        "phase": (rng.normal(0, 0.3, 900) % (2 * np.pi)) - np.pi,
        "heat": np.where(np.arange(900) % 300 == 99, 32767, rng.normal(20, 1, 900)),
    }


@pytest.mark.parametrize("batch", [1, 1000])
def test_plain_cases_get_their_rule_unless_they_have_it(telling, batch):
    assert suggested(telling, batch) == [
        "gas meter:counter",
        "vane:period=360",
        "phase:period=6.283185",
        "heat:valid=-16000,16000",
    ]
    rules = {"gas*": {"counter": True}, 1: {"period": 360}, "phase": {"least": 0.1}}
    assert suggested(telling, batch, rules=rules, exclude=["heat"]) == ["phase:period=6.283185"]


def test_ordinary_channels_get_none(rng):
    running = np.arange(900) % 100 > 50
    columns = {
        "noisy ramp": np.arange(900) + rng.normal(0, 2, 900),
        "motor": running * rng.normal(355, 1, 900),
        "anything up to 360": rng.uniform(0, 360, 900),
        "hPa": rng.integers(990, 1010, 900),
        "constant": np.full(900, 9999),
        "empty": np.full(900, np.nan),
        "state": running,
    }
    assert suggested(columns) == []


def test_watch_suggests_rules_that_it_then_takes(telling, command, write_log):
    write_log(np.column_stack(list(telling.values())), list(telling))
    plain = command("watch", "log.csv", "--time-column", "time")
    flags = [word for line in plain.splitlines() if ": try " in line for word in shlex.split(line.split(": try ")[1])]
    ruled = command("watch", "log.csv", "--time-column", "time", *flags)
    assert len(flags) == 8 and "outlier   row 399" in plain
    assert ": try " not in ruled and "row 399" not in ruled
