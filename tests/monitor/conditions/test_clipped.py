import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream import Monitor
from rpstream.monitor.conditions.clipped import ClipWatch
from tests.monitor.streams import Plant, told


def slow_first_clipped(values):
    for end in range(1, len(values) + 1):
        seen = values[:end]
        top = np.nanmax(seen)
        arrivals = np.count_nonzero(np.diff(seen == top, prepend=False) & (seen == top))
        if arrivals >= 8 + 3 * np.any(seen < top):  # continuous values reach the next one down once
            return [end - 1]
    return []


@given(st.integers(0, 999), st.floats(0.5, 2.5), st.integers(1, 5))
def test_the_kernel_equals_its_slow_twin(seed, top, batches):
    rows, watch, found = np.random.default_rng(seed).standard_normal((200, 70)), ClipWatch.of(70), []
    rows[:, 66] = np.minimum(rows[:, 66], top)
    for part in np.array_split(np.arange(200), batches):
        found += [(part[row], channels) for row, channels in watch.advance(rows[part], part[0])]
    assert found == [(row, [66]) for row in slow_first_clipped(rows[:, 66])]


def test_a_peak_at_the_top_of_the_range_is_told(spectra):
    monitor, rows = Monitor(channels=range(300)), spectra(1000)
    monitor.update_many(np.minimum(rows, top := 1500))
    notices = told(monitor, "clipped")
    assert 1 <= len(notices) <= 8 and notices[0].row < 200
    assert all((rows[:, c["channel"]] > top).sum() >= 8 for n in notices for c in n.details["channels"])


@pytest.mark.parametrize(
    "reading", [np.round, lambda x: np.round(x / 4), lambda x: x > 1, np.zeros_like, lambda x: np.repeat(x[::5], 5, 0)]
)
def test_a_coarse_or_still_channel_is_not_clipped(reading):
    monitor = Monitor()
    monitor.update_many(reading(Plant()(2000)).astype(float))
    assert not told(monitor, "clipped")
