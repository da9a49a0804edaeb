"""The few largest values of each column, several times faster than a sort."""

import numpy as np

from rpstream.monitor.arrays import F32, I64
from rpstream.monitor.jit import lean_kernel


def largest_of(values: F32, count: int, least: float) -> tuple[F32, I64]:
    """In falling order, with `least` where there are too few; and each column's count of values that reach `least`."""
    found, counts = np.full((count + 1, values.shape[1]), least, np.float32), np.zeros(values.shape[1], np.int32)
    _insert(values, np.float32(least), found, counts)
    return found[:-1], counts.astype(np.int64)


@lean_kernel
def _insert(values: F32, least: np.float32, found: F32, counts: np.ndarray) -> None:
    """Each value passes down the ranks in the last row of `found`, and leaves the larger at each."""
    passing = found[-1]
    for i in range(len(values)):
        for j in range(len(counts)):
            counted = values[i, j] >= least
            passing[j], counts[j] = values[i, j] if counted else least, counts[j] + np.int32(counted)
        for rank in range(min(i + 1, len(found) - 1)):
            top = found[rank]
            for j in range(len(counts)):
                a, b = top[j], passing[j]
                top[j], passing[j] = a if a > b else b, b if a > b else a
