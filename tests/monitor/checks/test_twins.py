"""The kernels around the checks, each against a slow and obvious twin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rpstream.monitor.checks import limits, runs
from rpstream.monitor.checks.check import Bounds
from rpstream.monitor.checks.each import CHECKS, INSTANT, sustained
from rpstream.monitor.checks.features import USUAL_TAIL
from rpstream.monitor.covariance.fitting import FINEST, STILL, _settle_spreads
from rpstream.monitor.learning.seeding import seed_from
from rpstream.monitor.options import Options
from rpstream.monitor.window.reservoir import Reservoir

seeds, COUNT = st.integers(0, 2**32 - 1), len(CHECKS)


@given(seeds, st.floats(0.2, 1))
def test_when_a_shift_begins_and_ends(seed, share):
    rng, state = np.random.default_rng(seed), runs.no_runs()
    flags, counted, shifting = [], [False] * 16, False
    for number in range(80):
        flags.append(bool(rng.random() < share * (number < 50)))
        convincing, was = flags[-1] and bool(rng.random() < 0.8), shifting
        counted.append(convincing or flags[-7:] == [True] * 7)
        shifting = sum(counted[-16:]) > 2 if was else sum(counted[-16:]) >= 12 or all(counted[-8:])
        assert runs.note_row(state, flags[-1], convincing) == (shifting != was) and state.shifting[0] == shifting


@given(seeds)
def test_when_a_fault_recurs(seed):
    rng, state, shares, last = np.random.default_rng(seed), runs.no_runs(), np.zeros(INSTANT), 0
    bounds = Bounds(*np.repeat([[2.0], [3.0], [1.0]], COUNT, axis=1))
    for found, culprit in zip(rng.uniform(0, 3.5, (40, COUNT)), rng.integers(9, size=40), strict=True):
        close, over = found[:INSTANT] > 1, found[:INSTANT] > 2
        shares[close] = (0.65 * shares + 0.35 * over)[close]
        expected = (over & (shares > (0.5 if abs(culprit - last) <= 2 else 0.95))).any() and not over[runs.MODE]
        assert runs.recurs.py_func(state, found, bounds, culprit) == expected
        last = culprit


@given(seeds, st.integers(1, 60))
def test_the_history_keeps_the_latest_rows_and_tells_when_they_fit_worse(seed, count):
    rng, history = np.random.default_rng(seed), np.zeros((COUNT, 24), np.float32)
    rows, typical = rng.uniform(0.9, 1.7, (count, COUNT)).astype(np.float32), np.ones(COUNT)
    assert limits.append_to_history(history, limits.append_to_history(history, 0, rows[:1]), rows[1:]) == count
    np.testing.assert_array_equal(history[:, np.arange(count)[-24:] % 24].T, rows[-24:])
    usual = (rows[-16:, [limits.RADIUS, limits.MODE]] <= [1.03, 1.03 * 1.3]).sum(axis=0)
    assert limits._creeping(history, count, typical) == (usual.min() <= min(4, count - 1))


@given(seeds, st.sampled_from(["standard_normal", "standard_exponential", "lognormal"]))
def test_a_tail_and_its_excursions(seed, law):
    values = abs(getattr(np.random.default_rng(seed), law)(size=300))
    ordered, ratios = np.sort(values), np.sort(values)[-30:] / np.sort(values)[-31]
    likelihoods = []
    for power in range(3):
        moved = stats.boxcox(ratios, power)
        likelihoods.append(np.prod(stats.expon.pdf(moved, scale=moved.mean()) * ratios ** (power - 1.0)))
    power = max(np.average(range(3), weights=likelihoods), 0.01)
    excess = max(stats.boxcox(ratios, power).mean(), (1 - ordered[150] / ordered[-31]) / 4)
    assert limits._fit_tail.py_func(ordered, 30) == pytest.approx((ordered[-31], power, excess), rel=1e-5)
    gaps = np.diff(np.flatnonzero(values > ordered[-31]))
    assert limits._count_excursions.py_func(values, ordered[-31]) == 1 + (gaps > 3).sum()


def test_the_weights_of_channels_and_the_scales_of_their_steps(rng):
    rows = np.c_[rng.standard_normal((256, 3)), rng.standard_normal((256, 2)).cumsum(axis=0), rng.random(256)]
    model = seed_from(rows, None, Options(256, 0), np.zeros(6))
    checks, spread = model.checks, model.covariance.scales.spread
    sizes, steps, averages = checks.sizes, checks.state_of("step"), checks.state_of("sustained")
    sizes.tail[5] = 6
    checks.refresh(model.covariance.scales, np.zeros(6), 256)
    used = (sizes.power * sizes.inv_scale**2).clip(0.1, 1)
    slow = ((averages.power / used - sustained.WHITE_BY_CHANCE) / sustained.ALL_SLOW).clip(0, 1)[:6]
    light = (USUAL_TAIL**2 * np.maximum(sizes.power, 1) / sizes.tail**2).clip(max=1)[:6] ** 2
    expected = np.minimum(1 / (1 + 3 * slow * (steps.power < spread**2)), np.maximum(light, 1 / 8))
    np.testing.assert_allclose(sizes.weight, expected, rtol=1e-4)
    assert expected[:3].min() == 1 and expected[3:].max() < 0.7
    np.testing.assert_allclose(steps.inv_scale, (steps.power < spread**2 / 4) * steps.power**-0.5)


def test_spreads_are_raised_to_their_floors(rng):
    centre, spread, slow = np.array([5.0, 7, 0, 1]), np.array([0.5, 0, 0, 0.1]), rng.random((3, 4))
    floor, inv_scale, share = _settle_spreads(centre, spread, slow, np.array([0, 0, 0, 2.0]), np.array([0.0, 1, 1, 1]))
    np.testing.assert_allclose(floor, [0.5 * FINEST, 7 * STILL, 0.1 * STILL, 2])
    np.testing.assert_allclose(spread, [0.5, *floor[1:]])
    np.testing.assert_allclose([inv_scale, share], [[0, *1 / spread[1:]], ((slow / spread) ** 2).sum(axis=0)])


@given(seeds)
def test_the_reservoir_keeps_the_latest_rows_and_their_projections(seed):
    rng = np.random.default_rng(seed)
    rows, directions = rng.standard_normal((30, 4), np.float32), rng.standard_normal((4, 6), np.float32)
    reservoir, weights = Reservoir.of(directions, rows[:8], 8), rng.choice([-1.0, 0, 1], 22)
    reservoir.push(rows[8:], rows[8:] @ directions, weights)
    kept = np.r_[rows[:8], rows[8:][weights >= 0]]
    np.testing.assert_array_equal(np.roll(reservoir.rows, -len(kept), axis=0), kept[-8:])
    np.testing.assert_allclose(reservoir.projected.T, reservoir.rows @ directions, atol=1e-5)
