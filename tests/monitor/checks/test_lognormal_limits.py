"""References of a few dozen items, as laboratories have."""

import numpy as np
import pytest

from rpstream import Monitor


def frozen(reference, rate=0.01):
    return Monitor(false_alarm_rate=rate, on_shift="frozen").fit(reference)


@pytest.fixture
def items(rng):
    """Makes spectra of a natural product, which varies in many ways; a foreign one goes further in the lesser ones."""
    ways = np.cumsum(rng.standard_normal((40, 200)), axis=1) / np.arange(1, 41)[:, None]

    def make(count, foreign=1.0):
        amounts = rng.standard_normal((count, 40)) * np.exp(0.1 * rng.standard_normal((count, 1)))
        amounts[:, 3:] *= foreign
        return amounts @ ways + 0.01 * rng.standard_normal((count, 200))

    return make


def test_a_small_reference_catches_foreign_items_near_the_rate_asked(items):
    monitors = [frozen(items(40)) for _ in range(5)]
    assert np.mean([monitor.test_many(items(400)).outliers for monitor in monitors]) < 0.02
    assert np.mean([monitor.test_many(items(100, foreign=2.5)).outliers for monitor in monitors]) > 0.75


@pytest.mark.parametrize("size", [(16, 3), (20, 600), (60, 20)])
def test_a_small_reference_of_noise_keeps_to_the_rate(size, rng):
    monitors = [frozen(rng.standard_normal(size)) for _ in range(5)]
    assert np.mean([monitor.test_many(rng.standard_normal((400, size[1]))).outliers for monitor in monitors]) < 0.015


def test_a_varied_minority_is_normal_only_in_a_frozen_reference(rng):
    rows = rng.standard_normal((400, 20))
    rows[::10, :6] *= 15
    assert frozen(rows[:200]).test_many(rows[200::10]).outliers.mean() < 0.6
    assert Monitor().fit(rows[:200]).test_many(rows[200::10]).outliers.all()


def test_two_wild_rows_do_not_blind_a_frozen_reference(rng):
    rows = rng.standard_normal((41, 10))
    rows[[7, 30], [2, 5]] = 1e6
    assert frozen(rows[:40]).test_many(rows[40] + 15 * np.eye(10)).outliers.all()


@pytest.mark.parametrize("share", [0.05, 0.08])
@pytest.mark.parametrize(("d", "channels"), [(20, 20), (64, 8), (300, 1)])
def test_a_cluster_scattered_through_a_frozen_reference_is_screened_out(share, d, channels, rng):
    rows, fault = rng.standard_normal((300, d)), 20.0 * (np.arange(d) < channels)
    rows[rng.permutation(300)[: int(300 * share)]] += fault
    monitor = Monitor(300, on_shift="frozen").fit(rows)
    assert monitor.test_many(rng.standard_normal((50, d)) + fault).outliers.mean() > 0.95


def test_two_odd_rows_among_many_do_not_lift_a_frozen_limit(rng):
    rows = rng.standard_normal((140, 30))
    rows[[40, 70], [4, 11]] += 25, 40
    assert frozen(rows[:120]).test_many(rows[120:] + 10 * np.eye(20, 30)).outliers.all()


def test_a_small_reference_of_three_lots_keeps_to_the_rate(items, rng):
    lots = 3 * items(3)
    monitors = [frozen(np.repeat(lots, 12, axis=0) + items(36) / 10) for _ in range(3)]
    assert [len(monitor.regimes()) for monitor in monitors] == [1, 1, 1]
    assert np.mean([m.test_many(np.repeat(lots, 100, axis=0) + items(300) / 10).outliers for m in monitors]) < 0.03
