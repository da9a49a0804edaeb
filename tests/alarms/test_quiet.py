"""Normal running pages nobody."""

import numpy as np
import pytest

from tests.alarms.pages import alarms, pages, wandering
from tests.monitor.streams import Plant

NOISES = {
    "Gaussian": lambda rng, shape: rng.standard_normal(shape),
    "heavy-tailed": lambda rng, shape: rng.standard_t(3, shape),
    "skewed": lambda rng, shape: rng.lognormal(0, 1, shape),
    "counted": lambda rng, shape: rng.poisson(3, shape).astype(float),
    "wandering": lambda rng, shape: np.transpose([wandering(rng, shape[0]) for _ in range(shape[1])]),
}


@pytest.mark.parametrize("kind", NOISES)
def test_noise(rng, kind):
    assert not pages(alarms(NOISES[kind](rng, (40_000, 6))), 2000)


def test_grades_that_keep_coming():
    assert not pages(alarms(Plant(d=8).grades([0, 1, 2] * 20, 250)), 7000)


def test_a_pump_s_starts_stop_paging(rng):
    running = np.repeat(np.arange(90) % 2, np.where(np.arange(90) % 2, 25, rng.integers(70, 180, 90)))[:, None]
    rows = running * np.linspace(20, 70, 10) + rng.standard_normal((len(running), 10)) * (0.2 + running)
    starts, events = np.flatnonzero(np.diff(running[:, 0]) > 0), alarms(rows)
    assert pages(events, 0, starts[3]) and not pages(events, starts[15])


def test_counters_and_a_clock_column_need_no_rule(rng):
    minutes = np.arange(9000)
    running = minutes % 400 < 150
    counters = np.c_[
        np.cumsum(running) // 10, 1e6 + np.cumsum(rng.uniform(4, 6, 9000)), minutes % 1440, minutes // 1440
    ]
    assert not pages(alarms(np.c_[counters, Plant(d=8)(9000)]), 3000)
