import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor.intake.ruling import apply_ruling, nothing_carried, ruling_for


def ruled(readings, rule, batches):
    ruling, carried = ruling_for({0: rule}, [0], np.ones(1, bool)), nothing_carried(1)
    parts = np.array_split(readings[:, None], batches)
    return np.concatenate([apply_ruling(part, ruling, carried, True, True) for part in parts])[:, 0]


def slow_steps(readings):
    """A fall is a reset, unless the next reading is back where the counter was: then it was a dropout."""
    steps, known = np.full(len(readings), np.nan), np.flatnonzero(~np.isnan(readings)).tolist()
    sound = known[0]
    for last, now in zip(known, known[1:], strict=False):  # noqa: RUF007
        if readings[now] < readings[last] or (readings[now] == readings[last] and sound != last):
            steps[now] = steps[last]
        elif readings[now] >= readings[sound]:
            steps[now], sound = (readings[now] - readings[sound]) / (now - sound), now
        else:
            steps[now], sound = readings[now] - readings[last], now
    return steps


@given(st.integers(0, 999), st.integers(1, 5))
def test_a_counter_gives_its_steps(seed, batches):
    rng = np.random.default_rng(seed)
    readings, broken = rng.integers(0, 20, 60).cumsum() % 150.0, rng.random(60) < 0.2
    found = ruled(np.where(broken, -9999, readings), {"counter": True, "valid": (0, 150)}, batches)
    np.testing.assert_array_equal(found, slow_steps(np.where(broken, np.nan, readings)))


@given(st.integers(0, 999), st.floats(0, 360), st.integers(1, 5))
def test_an_angle_is_unwrapped(seed, bearing, batches):
    readings = np.random.default_rng(seed).normal(bearing, 20, 60) % 360
    np.testing.assert_allclose(ruled(readings, {"period": 360}, batches), np.unwrap(readings, period=360), atol=1e-9)
