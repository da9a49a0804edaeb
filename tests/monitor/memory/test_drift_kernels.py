"""The kernels behind `drift` and `dull`, against slow, obvious twins."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor.memory import drift

seeds = st.integers(0, 2**32 - 1)


@given(seeds)
def test_how_far_a_centre_has_drifted(seed):
    rng = np.random.default_rng(seed)
    now, centre, residuals = 10 * rng.standard_normal((3, 20))
    spread, slow_share, tested = 0.1 + rng.random(20), 1.5 * rng.random(20), rng.random(20) < 0.8
    moved, far = np.empty((2, 20)), np.empty(20)
    reach = drift._measure_drift(now, centre, spread, tested / spread, slow_share, residuals.astype("f4"), moved, far)
    np.testing.assert_allclose(far, np.interp(slow_share, [0.1, 1.1], [drift.FAR, drift.WANDERING_FAR]))
    np.testing.assert_allclose(moved, np.array([tested * (now - centre) / spread, residuals]) / far, rtol=1e-6)
    assert reach == np.abs(moved).max()


@given(seeds)
def test_how_much_limits_have_grown(seed):
    rng = np.random.default_rng(seed)
    limits, first = np.where(rng.random((2, 8)) < 0.2, np.inf, np.exp(rng.standard_normal((2, 8))))
    last, dull_from = 6 * rng.random(8), drift.DULL * (1 + rng.random(8))
    with np.errstate(invalid="ignore"):
        growth = np.where(np.isinf(limits) | np.isinf(first), 1, limits / first)
    eased = np.where(growth < drift.DULL / drift.AGAIN, np.maximum(drift.FORGIVEN * dull_from, drift.DULL), dull_from)
    expected = [np.where(np.isinf(first), limits, first), growth, eased, np.minimum(growth, last)]
    found = [first, last, dull_from, np.empty(8)]
    assert drift._measure_growth(limits, *found) == (expected[3] >= eased).any()
    np.testing.assert_allclose(found, expected)
