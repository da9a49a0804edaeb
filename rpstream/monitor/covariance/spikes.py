"""Narrow spikes that may strike any channel, as cosmic rays do.

Left in, they pass for noise and for components, and lift the limit of every check. So where they keep coming they are
treated as missing cells, and only the `channel` check sees them. Its limit says whether they are rare enough to flag.
"""

import numpy as np

from rpstream.method.calibration import NORMAL_MAD
from rpstream.monitor.arrays import F32, F64, Bools
from rpstream.monitor.covariance.kernels import standardise
from rpstream.monitor.jit import finite_kernel, inner_finite_kernel
from rpstream.monitor.switches import ON
from rpstream.monitor.window.rows import column_quantiles, robust_spread

NARROWEST_SPIKY = 64  # channels; fewer are seldom a detector's pixels
SIDE = 4  # neighbours on each side, whose median a spike of up to four channels does not reach
TALL = 4.0  # in units of noise, which one cell in 10,000 is by chance
FLANK = 0.5  # of that is enough beside a spike
STEEP = 1.5  # times its neighbours' own level; the top of a peak five channels wide at half height is less
PLAIN = 10.0  # a spike beyond doubt; heavy-tailed noise reaches 8 often enough to pass for rays
FEWEST_STRUCK = 3  # rows; two may be one fault and its relapse
NARROWEST_SPAN = 0.1  # of the channels; spikes that keep to less are a noisy end of the detector
SCATTERED = 0.7  # of the places that as many spikes would strike at random must have been struck


def find_spikes(residuals: F32, tall: float = TALL) -> Bools:
    """The cells that stand out from their neighbours, among residuals in units of noise."""
    heights = heights_of(residuals)
    return _mark(heights, tall) & _are_steep(heights, residuals)


def find_spikes_unaided(rows: F64) -> tuple[Bools, F64]:
    """With no covariance yet: the plain spikes, and the rows with each spike cut down to its neighbours."""
    centre, spread = robust_spread(rows)
    moving = (2 * np.count_nonzero(rows == centre, axis=0) <= len(rows)) & (spread > 0)  # or it has no noise to go by
    scaled = standardise(rows, centre, moving / np.where(moving, spread, 1))
    heights = heights_of(scaled)
    usual = column_quantiles(np.abs(heights), (0.5,))[0] / NORMAL_MAD
    in_noise = (heights * moving / np.maximum(usual, 1e-6)).astype(np.float32)
    return _mark(in_noise, PLAIN) & _are_steep(heights, scaled), rows - _mark(in_noise, TALL) * heights * spread


def _are_steep(heights: F32, values: F32) -> Bools:
    return np.abs(heights) > STEEP * np.abs(values - heights)


def keep_coming(struck: Bools) -> bool:
    """Whether several rows have a spike, and it may be anywhere. A few bursty channels are only turned down."""
    struck, d = struck[struck.any(axis=1)], struck.shape[1]
    if len(struck) < FEWEST_STRUCK or not ON.despiking:
        return False
    if np.ptp(np.flatnonzero(struck.any(axis=0))) < NARROWEST_SPAN * d:
        return False
    at_random = -d * np.expm1(-struck.sum() / d)
    return bool(struck.any(axis=0).sum() > SCATTERED * at_random)


@finite_kernel
def heights_of(values: F32) -> F32:
    """Each value less the median of its neighbours."""
    n, d = values.shape
    heights, z = np.empty((n, d), np.float32), np.empty(d + 2 * SIDE, np.float32)
    for i in range(n):
        for j in range(d):
            z[SIDE + j] = values[i, j]
        for j in range(SIDE):  # past an end come neighbours from further in, which a spike at the end has missed
            z[j], z[d + SIDE + j] = z[3 * SIDE - j], z[d - 1 - j]
        for j in range(d):
            a0, a1, a2, a3 = _sorted(z[j], z[j + 1], z[j + 2], z[j + 3])
            b0, b1, b2, b3 = _sorted(z[j + 5], z[j + 6], z[j + 7], z[j + 8])
            low = max(max(min(a0, b3), min(a1, b2)), max(min(a2, b1), min(a3, b0)))
            high = min(min(max(a0, b3), max(a1, b2)), min(max(a2, b1), max(a3, b0)))
            heights[i, j] = z[SIDE + j] - (low + high) * np.float32(0.5)
    return heights


@inner_finite_kernel
def _sorted(a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    a, b, c, d = min(a, b), max(a, b), min(c, d), max(c, d)
    inner, other = max(a, c), min(b, d)
    return min(a, c), min(inner, other), max(inner, other), max(b, d)


def _mark(heights: F32, tall: float) -> Bools:
    """Tall cells and their flanks. A row that is noisier all over needs taller spikes."""
    sizes = np.abs(heights)
    least = tall * np.maximum(np.sort(sizes)[:, sizes.shape[1] // 2, None] / NORMAL_MAD, 1)
    struck = sizes > least
    for side, beside in (np.s_[:, 1:], np.s_[:, :-1]), (np.s_[:, :-1], np.s_[:, 1:]):
        struck[side] |= (sizes[beside] > least) & (heights[side] * np.sign(heights[beside]) > FLANK * least)
    return struck
