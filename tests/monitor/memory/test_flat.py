import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor.memory.flat import FlatWatch


@given(st.integers(0, 2**32 - 1), st.integers(40, 150), st.integers(0, 60))
def test_a_lively_channel_is_flat_after_32_repeats(seed, start, repeats):
    rows = np.random.default_rng(seed).standard_normal((220, 3))
    rows[start : start + repeats + 1, 1] = 7
    assert FlatWatch.of(3).advance(rows) == ([(start + 32, [1])] if repeats >= 32 else [])
