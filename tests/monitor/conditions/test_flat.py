import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor.change import FLAT, Stage
from rpstream.monitor.conditions.flat import SHORTEST_REST, FlatWatch
from rpstream.monitor.policy import POLICIES


def slow_rests(values):
    """The rows at which a channel has stood still for long enough, and at which it then moves again."""
    still, found = 0, []
    for at, moved in enumerate(np.diff(values) != 0, start=1):
        if still >= SHORTEST_REST and moved:
            found.append((at, Stage.ENDED))
        still = 0 if moved else still + 1
        if still == SHORTEST_REST:
            found.append((at, Stage.BEGAN))
    return found


@given(st.integers(0, 2**32 - 1), st.integers(40, 150), st.integers(0, 60), st.integers(1, 5))
def test_the_kernel_equals_its_slow_twin(seed, start, repeats, batches):
    rows = np.random.default_rng(seed).random((220, 3)) + 4 * (np.arange(220) % 2)[:, None]
    rows[start : start + repeats + 1, 1] = 9
    watch, found = FlatWatch.of(3), []
    for part in np.array_split(np.arange(220), batches):
        found += [(part[c.at], c.stage, c.reason, c.channel) for c in watch.advance(rows[part], POLICIES["adapt"])]
    assert found == [(at, stage, FLAT, 1) for at, stage in slow_rests(rows[:, 1])]


def test_a_sensor_that_is_logged_seldom_is_not_flat(rng):
    assert not FlatWatch.of(1).advance(np.repeat(rng.standard_normal((80, 1)), 100, axis=0), POLICIES["adapt"])
