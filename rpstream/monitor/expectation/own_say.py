"""Expected values in which no channel has chosen its own neighbours.

Among few channels the nearest old rows share much of a channel's own noise, so its expected value would follow its
reading. The tests do not mind, since their limits are measured on the same residuals. A person at a chart would.
"""

import numpy as np

from rpstream.monitor.arrays import F32
from rpstream.monitor.expectation.prediction import CORRECTION, NEAR, RESIDUAL, Masking, Work, least_in_each_part
from rpstream.monitor.expectation.regression import NEIGHBOURS, SEARCHED, Regression
from rpstream.monitor.jit import inner_finite_kernel
from rpstream.monitor.jit.lanes import LANES, span
from rpstream.monitor.products import mix_one


@inner_finite_kernel
def remove_own_say(fit: Regression, masking: Masking, work: Work, expected: F32) -> None:
    """After `predict`, seek each channel's neighbours again as if it were masked. Among many, none has much say."""
    if len(expected) > SEARCHED:
        return
    if not masking.own_axes[0, 0]:
        _find_own_axes(fit, masking, work)
    (k, n), gap, found = fit.points.shape, work.scores[2], work.nearest[2]
    squares = work.spare[:n]
    for j in range(len(expected)):
        if masking.masked[j] or fit.gain[j] == 0:
            continue
        size, along, own = masking.own_axes[j, 0], masking.own_axes[j, 1:], np.float32(0)
        for c in range(k):  # the row is known by its gap to its neighbours
            own += along[n + c] * gap[c]
        for place in work.nearest[0]:
            own += along[place] / np.float32(NEIGHBOURS)
        # The row moves along the axis to where the regression puts it, and that direction counts for less.
        move = (work.channels[RESIDUAL, j] + work.channels[CORRECTION, j]) * fit.gain[j]
        doubt = size * (fit.noise[j] * fit.gain[j]) ** 2
        share = doubt / (doubt + np.float32(NEAR**2)) / size
        shift, linear, constant = move * size - own, 2 * move, move * (move * size - 2 * own)
        for start in range(0, n, LANES):
            m = span(start, n)
            after = along[m] + shift
            squares[m] = max(work.distances[m] + (linear * along[m] + constant) - share * after * after, 0)
        least_in_each_part(squares, found)
        expected[j] -= work.channels[CORRECTION, j]
        for place in found:
            expected[j] += fit.residuals[place, j] / np.float32(NEIGHBOURS)


@inner_finite_kernel
def _find_own_axes(fit: Regression, masking: Masking, work: Work) -> None:
    """For the direction in which each channel moves a row: its square, each old row's product with it, and itself."""
    search, axis, (k, n) = masking.search, work.scores[1], fit.points.shape
    for j in range(len(fit.gain)):
        size, along = np.float32(1e-12), masking.own_axes[j, 1:]
        for c in range(k):
            axis[c] = 0
            for e in range(k):
                axis[c] += search[c, n + e] * fit.loadings[j, e] * fit.metric[e]
            size += axis[c] * axis[c]
        mix_one(axis[:k], search, along)
        for c in range(k):
            along[n + c] = axis[c]
        masking.own_axes[j, 0] = size
