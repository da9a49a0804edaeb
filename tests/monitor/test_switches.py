"""Each of the window's mechanisms can be switched off, and that changes what a monitor says."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from rpstream import Monitor
from rpstream.monitor.switches import ON
from tests.monitor.streams import Plant


def untidy(rng):
    rows = rng.standard_t(3, (1000, 8))
    rows[:, :2], rows[:, 2] = rows[:, :2].cumsum(axis=0), rng.random(1000) < 0.05
    return Monitor(), rows


def smooth(rng):
    rows = lfilter(np.hanning(7), 1, rng.standard_normal((300, 120)))[:, 10:] + 10 * rng.standard_normal((300, 1))
    rows[250] += 100
    return Monitor(), rows


def struck(rng):
    return Monitor(), rng.standard_normal((300, 80)) + 100 * (rng.random((300, 80)) < 0.01)


def recurring(rng):
    rows = rng.standard_normal((800, 8))
    rows[500::5, 5] += 6
    return Monitor(), rows


def slightly_off(rng):
    rows = rng.standard_normal((500, 40))
    rows[300, 10:20] += 4
    rows[350:380, 30] += 3
    rows[400:] *= np.linspace(1, 2, 100)[:, None]
    return Monitor(), rows


def heavy_tailed(rng):
    return Monitor(false_alarm_rate=0.01), rng.standard_t(2, (5000, 4))


def nested(rng):
    plant = Plant(1, 8)
    return Monitor(), np.concatenate([size * plant(200) for size in (1, 1, *(1, 10) * 4, 1)])


def ramp(rng):
    plant = Plant(1, 8)
    return plant.fitted(), plant(40) + np.outer(np.minimum(np.arange(40) / 6, 1), plant.levels[1])


def few(rng):
    rows = rng.standard_normal((80, 8))
    return Monitor(on_shift="frozen").fit(rows[:30]), 3 * rows[30:]


SHOWN_BY = {
    untidy: "sequential_check radius_check channel_check step_check whitening full_covariance slow_channels "
    "channel_weights noise_floor screening tail_fit autocorrelation_margin",
    recurring: "recurring_faults",
    smooth: "mode_check neighbour_regression",
    struck: "despiking",
    slightly_off: "band_check sustained_check scatter_check tracking",
    heavy_tailed: "censored_tail",
    nested: "likelier_regime",
    ramp: "regimes transitions",
    few: "lognormal_limits",
}


def said(stream):
    monitor, rows = stream(np.random.default_rng(0))
    verdicts = monitor.update_many(rows)
    assert np.isfinite(verdicts.scores).all()
    return list(verdicts), monitor.detection_limits().tolist()


with_all_on = cache(said)


@pytest.mark.parametrize("name", ON.__slots__[ON.__slots__.index("sequential_check") :])
def test_a_switch_changes_what_is_said_and_breaks_nothing(name, monkeypatch):
    stream = next(stream for stream, names in SHOWN_BY.items() if name in names.split())
    usual = with_all_on(stream)
    monkeypatch.setattr(ON, name, False)
    assert said(stream) != usual
