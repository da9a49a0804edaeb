"""A steady stream's limits are fitted seldom, unless rows show them to be too low."""

import numpy as np
import pytest

from rpstream.monitor.checks.limits import COUNT, Limits


@pytest.mark.parametrize(("near_misses", "stale"), [(0, False), (2, False), (3, True)])
def test_near_misses_beyond_the_rate_bring_the_next_fit_forward(near_misses, stale, rng):
    statistics = 1 + np.abs(rng.standard_normal((2200, COUNT), np.float32))
    limits = Limits.of(statistics[:2000], 0.001, 3.0, 10)
    later = np.minimum(statistics[2000:], 0.9 * limits.bounds.limit, dtype=np.float32)
    later[:near_misses, 3] = 1.05 * limits.bounds.limit[3]
    limits.push(later, np.ones(200))
    limits.doubt()
    assert limits.steady and limits.stale == stale
