"""The fused loop against each check's slow twin."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor.checks.check import Look
from rpstream.monitor.checks.checks import Checks
from rpstream.monitor.checks.each import ALONE, CHECKS, INSTANT, PLACE, scatter
from rpstream.monitor.checks.each.sustained import SMOOTHING, WHITE_POWER
from rpstream.monitor.checks.features import features_slowly
from rpstream.monitor.checks.limits import PENALTIES, _fit_limits
from rpstream.monitor.checks.loop import EVERYTHING, score_rows
from rpstream.monitor.learning.seeding import seed_from
from rpstream.monitor.options import Options


def test_the_list_is_in_order_of_scope():
    assert [check.scope for check in CHECKS] == [0] * ALONE + [1] * (INSTANT - ALONE) + [2] * (len(CHECKS) - INSTANT)
    assert (PLACE["sequential"], PLACE["radius"]) == (0, scatter.RADIUS)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 5, 31, 32, 77, 200]))
def test_the_fused_checks_and_what_they_learn(seed, d):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((103, d)) + 0.5 * rng.standard_normal((103, d)).cumsum(axis=0) * (rng.random(d) < 0.3)
    model = seed_from(rows[:100], None, Options(256, 0, 1e-9), np.zeros(d))
    checks, reservoir, bounds, a = model.checks, model.reservoir, model.limits.bounds, model.pair.a
    for number in (100, 101, 102):
        row, before = rows[number : number + 1], copy.deepcopy(checks)
        transformed = model.covariance.apply(row, False)
        projected, sizes = transformed.whitened @ reservoir.directions, before.sizes
        y = abs(projected[0] - reservoir.median) / np.maximum(reservoir.madn, 0.8)
        features, first = features_slowly(transformed.isolated[0], transformed.residuals[0]), number * 97 % len(y)
        look = Look(row[0], transformed, 0, y, first, a, features, sizes, None, bounds, None)
        expected = [check.slowly(state, look) for check, state in zip(CHECKS, before.states, strict=True)]
        scored = score_rows(checks, transformed, row, projected, reservoir, bounds, a, number, EVERYTHING)
        np.testing.assert_allclose(scored.statistics[0], expected, rtol=1e-4)
        assert scored.scores[0] == pytest.approx(max(expected / bounds.limit), rel=1e-4)
        used = next((i + 1 for i, size in enumerate(np.roll(y, -first)) if size <= a), len(y))
        assert scored.codes[0, :2].tolist() == [0, used]

    rate = 1 / (before.taught[0] + 1)
    power = sizes.power + rate * (np.minimum(abs(features), 5 / sizes.inv_scale) ** 2 - sizes.power)
    tail = sizes.tail * np.where(abs(features) > sizes.tail, 1.15, 1 - 0.15 * 0.003)
    np.testing.assert_allclose([checks.sizes.power, checks.sizes.tail], [power, tail], rtol=1e-3, atol=1e-5)
    average = before.state_of("sustained").average
    average = average + SMOOTHING * (np.clip(features * sizes.inv_scale, -3, 3) - average)
    np.testing.assert_allclose(checks.state_of("sustained").average, average, rtol=1e-3, atol=1e-5)
    steps = before.state_of("step").power
    np.testing.assert_allclose(checks.state_of("step").power, steps + rate * ((rows[102] - rows[101]) ** 2 - steps))


def test_the_gains_measured_on_a_sample(rng):
    rows = rng.standard_normal((200, 3)) * [1, 5, 0.1]
    scales = seed_from(rows, None, Options(256, 0), np.zeros(3)).covariance.scales
    features = np.c_[rows, rows].astype(np.float32)
    checks = Checks.measure(rows, features, np.ones(200, bool), scales, np.zeros(3))
    inv_scale = 1 / np.maximum(np.sqrt(np.mean(features**2, axis=0)), 0.8)
    averages = [np.zeros(6)]
    for row in np.clip(features * inv_scale, -3, 3):
        averages.append(averages[-1] + SMOOTHING * (row - averages[-1]))
    used = np.mean((features * inv_scale) ** 2, axis=0)
    power = np.maximum(np.mean(np.square(averages[1:]), axis=0) / used, WHITE_POWER) + 1 / 200
    np.testing.assert_allclose(
        [checks.sizes.inv_scale, checks.state_of("sustained").inv_scale], [inv_scale, power**-0.5], rtol=1e-4
    )


@pytest.mark.parametrize("law", ["standard_normal", "standard_exponential", "lognormal"])
@pytest.mark.parametrize("rate", [0.05, 0.01, 0.001])
def test_fitted_limits_give_the_rate_that_counting_does(law, rate, rng):
    fresh, found = abs(getattr(rng, law)(size=(len(CHECKS), 100_000))), []
    for _ in range(10):
        history = abs(getattr(rng, law)(size=(len(CHECKS), 4096))).astype(np.float32)
        limits = _fit_limits(history, np.sort(history), rate, PENALTIES)
        found.append((fresh > limits[:, None]).any(axis=0).mean())
    assert 0.6 < np.mean(found) / rate < (1.3 if rate >= 0.01 else 2)  # past the data, a heavy tail overshoots
