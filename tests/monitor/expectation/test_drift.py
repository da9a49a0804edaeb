"""A creep that the window follows, and so never flags, is still told."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rpstream import Monitor


def named(monitor, kinds=("alarm", "drift")):
    """The worst channel of each such notice."""
    return [notice.details["channels"][0]["channel"] for notice in monitor.notices() if notice.kind in kinds]


@pytest.mark.parametrize("policy", ["adapt", "hold"])
def test_slow_drift_flags_no_rows(policy, warm, noise):
    rows = noise(6000)
    rows[:, 17] -= np.linspace(0, 10, 6000)
    assert warm(on_shift=policy).update_many(rows).outliers.mean() < 0.005


@pytest.mark.parametrize("size", [10, 30])
def test_slow_drift_names_its_channel(size, warm, noise):
    monitor, rows = warm(), noise(6000)
    rows[:, 17] -= np.linspace(0, size, 6000)
    monitor.update_many(rows)
    assert set(named(monitor)) == {17}


def test_fouling_under_large_compounds_is_told(spectra, peak):
    monitor = Monitor()
    monitor.update_many(spectra(6000) + np.outer(np.linspace(0, 8, 6000), peak))
    assert set(named(monitor)) & set(range(95, 106))


@pytest.mark.parametrize("memory", [0, 0.9, 0.98])
def test_a_stationary_stream_raises_no_drift(memory, noise):
    monitor = Monitor()
    monitor.update_many(lfilter([1], [1, -memory], noise(20_500), axis=0)[500:])
    assert not named(monitor, ("drift",))


@pytest.mark.parametrize("channel", [7, 30])
def test_one_drift_after_another_is_told(channel, warm, noise):
    monitor, rows = warm(), noise(8000)
    rows[:, 7] += np.interp(np.arange(8000), [0, 3000], [0, 5])
    rows[:, 30] += np.interp(np.arange(8000), [4000, 8000], [0, 7])
    monitor.update_many(rows)
    assert channel in named(monitor)


def test_drift_in_every_channel_is_told_and_does_not_flood(warm, noise, rng):
    monitor = warm()
    monitor.update_many(noise(20_000) + np.outer(np.linspace(0, 40, 20_000), rng.standard_normal(48)))
    assert 1 <= len(named(monitor)) <= 12
