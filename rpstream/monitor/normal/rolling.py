"""Kernels for the exact median and MADN of many sliding windows at once."""

import numpy as np

from rpstream.method.calibration import NORMAL_MAD
from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.jit import finite_kernel, kernel

COLUMNS = 256  # a constant, so that the compiler can see that rows do not overlap, and vectorise across them
UNROLL = 4
BEYOND = np.float32(3e38)  # pads the sorted columns; no projection comes near it


def empty_columns(window: int) -> F32:
    """Room for COLUMNS sorted windows and their padding, starting on a cache line."""
    size = (window + UNROLL) * COLUMNS
    memory = np.full(size + 16, BEYOND)
    return memory[-memory.ctypes.data % 64 // 4 :][:size].reshape(-1, COLUMNS)


@finite_kernel
def replace_sorted(ordered: F32, n: int, leaving: F32, entering: F32, carried: F32) -> None:
    """In each sorted column of `ordered[:n]`, swap one value for another, in a single pass with no branch.

    To grow a column instead, count its first row of padding in n and let BEYOND leave.
    """
    flat = ordered.reshape(-1)
    carried[:] = -BEYOND
    for i in range(0, n, UNROLL):
        rows = flat[i * COLUMNS :]
        for r in range(COLUMNS):
            old, new, below, low = leaving[r], entering[r], carried[r], rows[r]
            for step in range(UNROLL):
                high = rows[r + (step + 1) * COLUMNS]
                staying = low if low < old else high
                rows[r + step * COLUMNS] = max(below, min(staying, new))
                below, low = staying, high
            carried[r] = below


@finite_kernel
def summarise_columns(ordered: F32, n: int, median: F32, madn: F32, wider: F32) -> None:
    """The median and MADN of each sorted column.

    The k-th smallest deviation is the least, over runs of k values, of the run's reach from the median. The MAD is
    the mean of two such deviations, which are the same one when n is odd.
    """
    short, long = (n - 1) // 2, n // 2
    for r in range(COLUMNS):
        median[r] = (ordered[short, r] + ordered[long, r]) * np.float32(0.5)
    madn[:] = BEYOND
    wider[:] = BEYOND
    # Runs that reach further down than up in every column only get worse further down, and likewise upwards.
    first = last = short // 2
    while first > 0 and _count_lopsided(ordered[first], ordered[first + long], median) < COLUMNS:
        first = max(first - 8, 0)
    while last < long and _count_lopsided(ordered[last], ordered[last + short], median) > 0:
        last = min(last + 8, long)
    for i in range(first, last + 1):
        lowest, highest, further = ordered[i], ordered[i + short], ordered[i + long]
        for r in range(COLUMNS):
            below = median[r] - lowest[r]
            madn[r] = min(madn[r], max(below, highest[r] - median[r]))
            wider[r] = min(wider[r], max(below, further[r] - median[r]))
    for r in range(COLUMNS):
        madn[r] = (madn[r] + wider[r]) * np.float32(0.5 / NORMAL_MAD)


@finite_kernel
def _count_lopsided(lowest: F32, highest: F32, median: F32) -> int:
    count = 0
    for r in range(COLUMNS):
        count += median[r] - lowest[r] > highest[r] - median[r]
    return count


@finite_kernel
def summarise_rows(ordered: F32, median: F32, madn: F32) -> None:
    """The median and MADN of each sorted row, by bisection."""
    n = ordered.shape[1]
    for r in range(len(ordered)):
        values = ordered[r]
        median[r] = (values[(n - 1) // 2] + values[n // 2]) * np.float32(0.5)
        both = _least_reach(values, median[r], (n - 1) // 2) + _least_reach(values, median[r], n // 2)
        madn[r] = both * np.float32(0.5 / NORMAL_MAD)


@finite_kernel
def _least_reach(values: F32, median: float, span: int) -> float:
    low, high = 0, len(values) - span - 1
    while low < high:
        middle = (low + high) // 2
        if median - values[middle] > values[middle + span + 1] - median:
            low = middle + 1
        else:
            high = middle
    return max(median - values[low], values[low + span] - median)


@kernel
def run_published(
    projected: F32,
    ring: F32,
    ordered: F32,
    median: F32,
    madn: F32,
    count: int,
    a: float,
    b: float,
    learn: bool,
    largest: F64,
    used: I64,
) -> int:
    """Test each row of projections in turn and, with `learn`, roll it into the window of `count` rows so far.

    Stops at a row that the reservoir leaves undecided, with its `largest` |y| filled in, and returns its index. A row
    whose `used` is already set was decided by the caller.
    """
    size, window = ring.shape
    leaving, scratch = np.empty(size, np.float32), np.empty(size, np.float32)
    for i in range(len(projected)):
        row = projected[i]
        if used[i] == 0:
            r, largest[i] = count * 97 % size, 0.0  # a stride prime to the size visits every start
            for step in range(size):
                y = abs(np.float64(row[r] - median[r])) / max(madn[r], 1e-30)
                largest[i] = max(largest[i], y)
                if y <= a or y > b:
                    used[i] = step + 1
                    break
                r = r + 1 if r + 1 < size else 0
            if used[i] == 0:
                return i
        if learn:
            for r in range(size):
                leaving[r] = ring[r, count % window] if count >= window else BEYOND
                ring[r, count % window] = row[r]
            count += 1
            replace_sorted(ordered, min(count, window), leaving, row, scratch)
            summarise_columns(ordered, min(count, window), median, madn, scratch)
    return len(projected)
