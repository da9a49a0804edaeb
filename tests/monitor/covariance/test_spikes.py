import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor.covariance import spikes
from rpstream.monitor.window.reservoir import draw_even_directions


@given(st.integers(0, 2**32 - 1), st.integers(64, 90))
def test_heights_and_marks_against_the_obvious_ones(seed, d):
    values = np.random.default_rng(seed).standard_t(2, (3, d)).astype(np.float32)
    padded = np.c_[values[:, 8:4:-1], values, values[:, -5:-9:-1]]
    around = np.delete(np.lib.stride_tricks.sliding_window_view(padded, 9, axis=1), 4, axis=2)
    heights = spikes.heights_of(values)
    np.testing.assert_allclose(heights, values - np.median(around, axis=2), rtol=1e-5, atol=1e-5)
    level = np.quantile(abs(heights), 0.5, axis=1, keepdims=True, method="higher") / 0.67448975
    least, expected = 3 * np.maximum(level, 1), np.zeros(values.shape, bool)
    for signed in (heights, -heights):
        tall = np.pad(signed > least, ((0, 0), (1, 1)))
        expected |= (tall[:, :-2] | tall[:, 1:-1] | tall[:, 2:]) & (signed > spikes.FLANK * least)
    assert np.array_equal(spikes._mark(heights, 3.0), expected)


def test_a_ray_is_a_spike_and_a_peak_is_not():
    row = 50 * np.exp(-0.5 * ((np.arange(100, dtype=np.float32) - 30) / 2.5) ** 2)
    row[[0, 70, 71, 72]] = 20, 9, 30, 3
    assert np.flatnonzero(spikes.find_spikes(row[None])).tolist() == [0, 70, 71, 72]


def test_spikes_that_keep_to_one_place_are_not_rays():
    assert spikes.keep_coming(np.eye(100, dtype=bool)[::10])
    assert not spikes.keep_coming(np.eye(100, dtype=bool)[[3, 4] * 5])
    assert not spikes.keep_coming(np.eye(650, dtype=bool)[[622, 627, 638]])


@pytest.mark.parametrize("d", [1, 8, 64])
def test_even_directions_favour_no_part_of_a_row(d):
    directions = draw_even_directions(64, d, 0)
    np.testing.assert_allclose(directions @ directions.T, 64 / d * np.eye(d), atol=1e-4)
