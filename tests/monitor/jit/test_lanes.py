"""Lanes against NumPy, and arguments that are read in place."""

import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor.jit import inner_kernel, lean_kernel
from rpstream.monitor.jit.lanes import LANES, count, root, single, span, sum_of, where

seeds, widths = st.integers(0, 2**32 - 1), st.integers(0, 50)
GUARD = 77


@inner_kernel
def _formula(a, b, flag):
    return where((a < b) & ~flag | (a >= 1) ^ (b == 0), root(abs(a)) / (b - 2) + 3 * -a, min(a, max(b, 0.5)))


@lean_kernel
def _apply(a, b, flags, results, signs):
    total, positive = single(0), 0
    for start in range(0, len(a), LANES):
        j = span(start, len(a))
        results[j], signs[j] = _formula(a[j], single(b[j]), flags[j]), a[j] > 0
        total, positive = total + where(a[j] == a[j], a[j], 0), positive + count(a[j] <= 0, j)
    return sum_of(total), positive


def awkward(rng, d):
    return np.where(rng.random(d) < 0.3, rng.choice([0, 1, 2, np.nan], d), rng.standard_normal(d))


@given(seeds, widths)
def test_lanes_round_as_numpy_does_and_leave_what_is_past_the_end(seed, d):
    rng = np.random.default_rng(seed)
    a, given, flags = awkward(rng, d).astype(np.float32), awkward(rng, d), rng.random(d) < 0.5
    results, signs = np.full(d + LANES, GUARD, np.float64), np.ones(d + LANES, bool)
    total, counted = _apply(a, given, flags, results[:d], signs[:d])

    b = given.astype(np.float32)
    larger = np.where(b < 0.5, np.float32(0.5), b)
    with np.errstate(all="ignore"):
        first = np.sqrt(abs(a)) / (b - 2) + 3 * -a
    expected = np.where((a < b) & ~flags | (a >= 1) ^ (b == 0), first, np.where(larger < a, larger, a))
    np.testing.assert_array_equal(results, [*expected, *[GUARD] * LANES])
    assert signs.tolist() == [*(a > 0), *[True] * LANES]
    assert counted == (a <= 0).sum()
    assert abs(total - np.nansum(a)) < 1e-4


def test_they_do_so_on_a_processor_with_short_registers(tmp_path):
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    program = f"""
import runpy, hypothesis
hypothesis.settings.register_profile("quick", derandomize=True, database=None, deadline=None)
hypothesis.settings.load_profile("quick")
from rpstream.monitor.jit.lanes import fills_a_register
assert not fills_a_register()
runpy.run_path({__file__!r})["test_lanes_round_as_numpy_does_and_leave_what_is_past_the_end"]()
"""
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


class Nested(NamedTuple):
    cube: np.ndarray
    pair: tuple[np.ndarray, np.ndarray]


@lean_kernel
def _last_cells(nested):
    return nested.cube[-1, -1, -1], nested.cube.size, nested.pair[0][-1], nested.pair[1][-1, 0]


@given(st.tuples(*[st.integers(1, 4)] * 3))
def test_arrays_in_tuples_arrive_whole_whatever_their_strides_say(shape):
    cube = np.arange(2.0 * np.prod(shape)).reshape(2, *shape)[1]
    line, column = np.arange(9, dtype=np.int32)[3:], np.arange(shape[0], dtype=np.float32)[:, None]
    assert _last_cells(Nested(cube, (line, column))) == (cube.max(), cube.size, 8, shape[0] - 1)
