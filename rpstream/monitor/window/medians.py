"""The exact median and MADN of many windows, found from their last values in a few passes, with no sorting."""

import numpy as np

from rpstream.method.calibration import NORMAL_MAD
from rpstream.monitor.arrays import F32
from rpstream.monitor.jit import inner_finite_kernel, lean_finite_kernel

MOST_PASSES = 32  # about five are usual
MEDIAN_SPACING, MAD_SPACING = 2.5, 1.6  # between a Gaussian's values there, in MADNs over the number of values
MAGNITUDE = 2**31 - 1


@lean_finite_kernel
def update_medians(windows: F32, n: int, median: F32, madn: F32, scratch: F32) -> bool:
    """Of the first `n` values in each row. Returns False, with the job part done, if a middle value is tied."""
    for r in range(len(windows)):
        values, deviations, spacing = windows[r, :n], scratch[:n], max(madn[r], 1e-30) / n
        found, centre = _median(values, median[r], MEDIAN_SPACING * spacing)
        if not found:
            return False
        for i in range(n):
            deviations[i] = abs(values[i] - centre)
        found, deviation = _median(deviations, np.float32(NORMAL_MAD * madn[r]), MAD_SPACING * spacing)
        if not found:
            return False
        median[r], madn[r] = centre, deviation * np.float32(1 / NORMAL_MAD)
    return True


@inner_finite_kernel
def _median(values: F32, bar: np.float32, spacing: float) -> tuple[bool, np.float32]:
    """Move a bar until half of the values are under it."""
    low, high, wanted = np.float32(-3e38), np.float32(3e38), (len(values) + 1) // 2
    for _ in range(MOST_PASSES):
        under = np.int32(0)
        for i in range(len(values)):
            under = np.int32(under + np.int32(values[i] < bar))
        if under == wanted:
            below, above = _beside(values, bar)
            return True, below if len(values) % 2 else (below + above) * np.float32(0.5)
        low, high = (bar, high) if under < wanted else (low, bar)
        bar = np.float32(bar + (wanted - under) * spacing)
        bar = bar if low < bar < high else low * np.float32(0.5) + high * np.float32(0.5)
        spacing *= 1.5
    return False, bar


@inner_finite_kernel
def _beside(values: F32, bar: np.float32) -> tuple[np.float32, np.float32]:
    """The nearest values under the bar and not under it. They are compared as integers, which vectorises."""
    bits, origin = values.view(np.int32), _in_order(np.float32(bar).view(np.int32))
    below, above = np.uint32(0), np.uint32(2**32 - 1)
    for i in range(len(values)):
        offset = np.uint32(_in_order(bits[i]) - origin)  # those under the bar wrap round to the top
        below, above = max(below, offset), min(above, offset)
    return _as_float(np.int32(origin + below)), _as_float(np.int32(origin + above))


@inner_finite_kernel
def _in_order(bits: np.int32) -> np.int32:
    """From a float's bits to an integer that sorts as it does."""
    sign = bits >> 31
    return np.int32((bits & MAGNITUDE ^ sign) - sign)


@inner_finite_kernel
def _as_float(key: np.int32) -> np.float32:
    return np.int32(abs(key) | key & ~MAGNITUDE).view(np.float32)
