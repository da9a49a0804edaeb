"""Kernels for the exact median and MADN of many sliding windows at once."""

import numpy as np

from rpstream.method.calibration import NORMAL_MAD
from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.jit import finite_kernel, inner_finite_kernel, kernel
from rpstream.monitor.window.intrinsics import LANES, count_under, move_within

BEYOND = np.float32(3e38)  # pads the sorted windows; no projection comes near it
ONE = np.uint32(1)


def empty_windows(count: int, window: int) -> F32:
    return np.full((count, window + LANES), BEYOND)


@inner_finite_kernel
def _replace_sorted(ordered: F32, n: int, leaving: F32, entering: F32, places: np.ndarray) -> None:
    """In each sorted window of `n`, swap one value for another. To grow one, count its first BEYOND and let it leave.

    The windows are bisected in step and with no branch, so that their loads from memory overlap.
    """
    olds, news = places[0], places[1]  # how many values are under the one that leaves, and the one that enters
    for r in range(len(olds)):
        olds[r] = news[r] = 0
    while n > LANES:
        half = np.uint32(n // 2)
        for r in range(len(olds)):
            olds[r] += half * np.uint32(ordered[r, olds[r] + half] < leaving[r])
            news[r] += half * np.uint32(ordered[r, news[r] + half] < entering[r])
        n -= n // 2
    for r in range(len(olds)):
        olds[r] += count_under(ordered[r], olds[r], leaving[r])
        news[r] += count_under(ordered[r], news[r], entering[r])
    for r in range(len(olds)):
        values, old, new = ordered[r], np.int64(olds[r]), np.int64(news[r])
        upward = np.int64(new > old)
        new -= upward
        move_within(values, min(old, new) + upward, min(old, new) + 1 - upward, abs(new - old))
        values[np.uint32(new)] = entering[r]


@finite_kernel
def summarise_rows(ordered: F32, n: int, median: F32, madn: F32) -> None:
    """The median and MADN of the first `n` values of each sorted row."""
    for r in range(len(ordered)):
        median[r], madn[r] = _summary(ordered[r], n)


@inner_finite_kernel
def _summary(values: F32, n: int) -> tuple[float, float]:
    """The k-th smallest deviation is the least, over runs of k values, of the run's reach from the median.

    The MAD is the mean of two such deviations, which are the same one when n is odd.
    """
    short, long = np.uint32((n - 1) // 2), np.uint32(n // 2)
    median, low, left = (values[short] + values[long]) * np.float32(0.5), np.uint32(0), n - np.int64(short)
    while left > 1:  # the last start of a run that is no worse than the one before it
        half = np.uint32(left // 2)
        start = np.uint32(low + half)
        low = np.uint32(low + half * np.uint32(median - values[start - ONE] > values[start + short] - median))
        left -= left // 2
    near = max(median - values[low], values[low + short] - median)
    below = median - values[low - ONE] if low else BEYOND
    above = values[low + short + ONE] - median if low + short + 1 < n else BEYOND
    return median, (near + (near if n % 2 else max(near, min(below, above)))) * np.float32(0.5 / NORMAL_MAD)


@kernel
def run_published(
    projected: F32, ring: F32, ordered: F32, count: int, a: float, b: float, learn: bool, largest: F64, used: I64
) -> int:
    """Test each row of projections in turn and, with `learn`, roll it into the window of `count` rows so far.

    A row uses a fifth of the directions, so each median and MADN is worked out only when it is needed. Stops at a row
    that the reservoir leaves undecided, with its `largest` |y| filled in, and returns its index. A row whose `used` is
    already set was decided by the caller.
    """
    size, window = ring.shape
    leaving, places = np.empty(size, np.float32), np.empty((2, size), np.uint32)
    for i in range(len(projected)):
        row = projected[i]
        if used[i] == 0:
            r, largest[i] = count * 97 % size, 0.0  # a stride prime to the size visits every start
            for step in range(size):
                median, madn = _summary(ordered[r], min(count, window))
                y = abs(np.float64(row[r] - median)) / max(madn, 1e-30)
                largest[i] = max(largest[i], y)
                if y <= a or y > b:
                    used[i] = step + 1
                    break
                r = r + 1 if r + 1 < size else 0
            if used[i] == 0:
                return i
        if learn:
            slot = count % window
            for r in range(size):
                leaving[r] = ring[r, slot] if count >= window else BEYOND
                ring[r, slot] = row[r]
            count += 1
            _replace_sorted(ordered, min(count, window), leaving, row, places)
    return len(projected)
