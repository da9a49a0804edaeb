"""What a monitor adopts, what it refuses to learn, and what it announces."""

import numpy as np
import pytest

from rpstream import Monitor
from rpstream.monitor.internal import Internal


def news(monitor):
    return [notice for notice in monitor.notices() if notice.kind not in ("recalibrated", "alarm", "drift")]


def is_sharp(monitor, noise, level=0, channel=9):
    faulty = noise(50) + level
    faulty[:, channel] += 12
    return monitor.test_many(faulty).outliers.all() and monitor.test_many(noise(200) + level).outliers.mean() < 0.03


@pytest.mark.parametrize("make", [Monitor, Monitor.paper])
def test_the_warm_up_is_short_and_silent(make, noise):
    verdicts = make().update_many(noise(100))
    assert verdicts.statuses[:64] == ["warming_up"] * 64 and "warming_up" not in verdicts.statuses[64:]
    assert not verdicts.scores[:64].any() and verdicts.outliers.sum() <= 1


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("start", ["fit", "update_many"])
def test_a_dirty_first_window_does_not_mask(start, together, noise, rng):
    rows, monitor = noise(256), Monitor()
    rows[np.arange(10, 16) if together else rng.random(256) < 0.15, 5:12] += 12
    getattr(monitor, start)(rows)
    faulty = noise(50)
    faulty[:, 5:12] += 12
    assert monitor.test_many(faulty).outliers.all()
    assert is_sharp(monitor, noise)


def test_a_cluster_hidden_under_the_compounds_does_not_mask(spectra, peak):
    rows = spectra(256)
    rows[::8] += 20 * peak
    assert Monitor().fit(rows).test_many(spectra(50) + 20 * peak).outliers.all()


@pytest.mark.parametrize("every", [5, 20, 100])
def test_a_recurring_fault_is_not_learned(every, warm, noise):
    rows = noise(4000)
    rows[::every, 9] += 13
    assert warm().update_many(rows).outliers[::every].all()


@pytest.mark.parametrize("seed", range(6))
def test_a_rarer_kind_of_item_that_lies_along_a_usual_component_is_not_flagged_for_good(seed):
    rng = np.random.default_rng(seed)
    loadings, amounts = rng.standard_normal((3, 300)), rng.standard_normal((900, 3))
    amounts[300::25, 0] = 7 + 0.2 * rng.standard_normal(24)
    rows = amounts @ loadings + rng.standard_normal((900, 300))
    flagged = Monitor(window=200, false_alarm_rate=0.01).update_many(rows).outliers[300::25]
    assert flagged[0] and flagged.sum() <= 6


@pytest.mark.parametrize("reading", [9.9e37, -1e300])
@pytest.mark.parametrize("row", [3, 100, 400])
def test_one_huge_reading_does_not_blind_it(reading, row, noise):
    rows, monitor = noise(550), Monitor()
    rows[row, 9] = reading
    verdicts = monitor.update_many(rows)
    assert np.isfinite(verdicts.scores).all() and (row < 64 or verdicts[row].outlier)
    assert is_sharp(monitor, noise)


def test_a_long_overflow_is_forgotten_after_it_ends(warm, noise):
    rows, monitor = noise(900), warm()
    rows[:100, 9] = 9.9e37
    verdicts = monitor.update_many(rows)
    assert np.isfinite(verdicts.scores).all() and verdicts.outliers[:8].all()
    assert is_sharp(monitor, noise)


@pytest.mark.parametrize("channels", [slice(None), slice(9, 10)])
def test_a_shift_is_announced_once_and_adopted(channels, warm, noise):
    monitor, level = warm(), np.zeros(48)
    level[channels] = 15
    flagged = monitor.update_many(noise(900) + level).outliers
    assert flagged[:8].all() and flagged[100:].mean() < 0.01
    (shift,) = news(monitor)
    assert (shift.kind, shift.row, shift.details["adopted"]) == ("shift", 707, True)
    assert level[shift.details["channels"][0]["channel"]] == 15
    assert is_sharp(monitor, noise, level)


@pytest.mark.parametrize("factor", [5, 1000])
def test_a_lasting_rise_in_noise_is_adopted(factor, warm, noise):
    flagged = warm().update_many(factor * noise(1000)).outliers
    assert flagged[:8].all() and flagged[400:].mean() < 0.01


def test_a_stream_that_starts_constant_comes_to_life(noise):
    monitor = Monitor()
    flagged = monitor.update_many(np.r_[np.zeros((400, 48)), noise(1200)]).outliers
    assert flagged[400:408].all() and flagged[800:].mean() < 0.01
    assert is_sharp(monitor, noise)


@pytest.mark.parametrize("policy", ["hold", "frozen"])
def test_a_held_shift_is_flagged_until_it_is_accepted(policy, warm, noise):
    monitor = warm(on_shift=policy)
    assert monitor.update_many(noise(800) + 10).outliers.all()
    assert [(notice.kind, notice.details["adopted"]) for notice in news(monitor)] == [("shift", False)]
    assert is_sharp(monitor, noise)
    monitor.accept()
    verdicts = monitor.update_many(noise(500) + 10)
    assert verdicts.outliers.mean() < 0.01 and "warming_up" not in verdicts.statuses
    assert is_sharp(monitor, noise, 10)
    assert [(notice.kind, notice.details["cause"]) for notice in news(monitor)] == [("regime", "accepted")]


@pytest.mark.parametrize("policy", ["hold", "frozen"])
def test_a_held_shift_ends_when_the_stream_returns(policy, warm, noise):
    flagged = warm(on_shift=policy).update_many(np.r_[noise(300) + 10, noise(300)]).outliers
    assert flagged[:300].all() and flagged[315:].mean() < 0.01


def test_a_frozen_monitor_learns_nothing(noise):
    monitor, probe = Monitor(on_shift="frozen").fit(noise(100)), 5 * noise(1)[0]
    before = monitor.explain(probe)
    monitor.update_many(0.5 * noise(500))
    assert monitor.n == 100 and monitor.explain(probe) == before


def test_rows_before_the_window_inform_the_limits(noise, rng):
    last, wilder = noise(100), rng.standard_t(6, (3000, 48))
    alone, informed = Monitor(100).fit(last), Monitor(100).fit(np.r_[wilder, last])
    np.testing.assert_array_equal(alone.reference().median, informed.reference().median)
    fresh = rng.standard_t(6, (3000, 48))
    assert informed.test_many(fresh).outliers.sum() < alone.test_many(fresh).outliers.sum() / 2


def test_a_stuck_channel_is_announced_and_does_not_latch(warm, noise):
    monitor, rows = warm(), noise(2000)
    rows[:1200, 7] = 0.1
    assert monitor.update_many(rows).outliers.mean() < 0.02
    flat = news(monitor)[0]
    assert (flat.kind, flat.row, flat.details["channels"][0]["channel"]) == ("flat", 731, 7)
    assert is_sharp(monitor, noise, channel=7)


def test_a_channel_that_goes_missing_is_announced(warm, noise):
    monitor, rows = warm(), noise(600)
    rows[:, 7] = np.nan
    monitor.update_many(rows)
    assert [(notice.kind, notice.details["channels"][0]["channel"]) for notice in news(monitor)] == [("flat", 7)]
    assert Internal(monitor).untested == [7]
