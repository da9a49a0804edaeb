"""The largest smoothed residual, at widths that double.

It sees a new peak that is under the noise in each channel. It is idle under 32 channels, and adds nothing where
neighbouring channels are unrelated.

Source: the bands are the Gaussian pyramid of Burt and Adelson (1983), "The Laplacian pyramid as a compact image code".
"""

from rpstream.monitor.arrays import F32
from rpstream.monitor.checks.check import Check, Look, Null, Stateless
from rpstream.monitor.checks.features import own_level, own_level_slowly, peak
from rpstream.monitor.jit import inner_finite_kernel


@inner_finite_kernel
def _measure(state: Stateless, look: Look, mine: F32, gross: bool) -> float:
    start = 2 * len(look.row)
    level = own_level(look.features[start:], look.sizes.inv_scale[start:], look.scratch)
    return peak(look.scratch, len(look.features) - start) / level


def _slowly(state: Stateless, look: Look) -> float:
    sizes = abs(look.features * look.sizes.inv_scale)[2 * len(look.row) :]
    return float(sizes.max(initial=0) / own_level_slowly(sizes))


def _floor(null: Null) -> float:
    return null.student(2)  # all bands may move as one


CHECK = Check("band", "a band of neighbouring channels stands out", 0.0, _measure, _slowly, _floor)
