"""Expected values in which no channel has chosen its own neighbours.

Among few channels the nearest old rows share much of a channel's own noise, so its expected value would follow its
reading. The tests do not mind, since their limits are measured on the same residuals. A person at a chart would.
"""

import numpy as np

from rpstream.monitor.arrays import F32
from rpstream.monitor.expectation.prediction import CORRECTION, NEAR, RESIDUAL, Masking, Work, least_in_each_part
from rpstream.monitor.expectation.regression import NEIGHBOURS, SEARCHED, Regression
from rpstream.monitor.jit import inner_finite_kernel
from rpstream.monitor.products import mix_one


@inner_finite_kernel
def remove_own_say(fit: Regression, masking: Masking, work: Work, expected: F32) -> None:
    """After `predict`, seek each channel's neighbours again as if it were masked. Among many, none has much say."""
    search, axis, (k, n) = masking.search, work.scores[1], fit.points.shape
    squares, found = work.along[:n], work.nearest[2]
    for j in range(len(expected) if len(expected) <= SEARCHED else 0):
        if masking.masked[j] or fit.gain[j] == 0:
            continue
        size, own = np.float32(1e-12), np.float32(0)
        for c in range(k):
            axis[c] = 0
            for e in range(k):
                axis[c] += search[c, n + e] * fit.loadings[j, e] * fit.metric[e]
            size, own = size + axis[c] * axis[c], own + axis[c] * work.scores[2, c]
        mix_one(axis[:k], search, work.along)
        for place in work.nearest[0]:  # the scores hold only the gap to these
            own += squares[place] / np.float32(NEIGHBOURS)
        # The row moves along the axis to where the regression puts it, and that direction counts for less.
        move = (work.channels[RESIDUAL, j] + work.channels[CORRECTION, j]) * fit.gain[j]
        doubt = size * (fit.noise[j] * fit.gain[j]) ** 2
        share = doubt / (doubt + np.float32(NEAR**2)) / size
        for m in range(n):
            before = squares[m] - own
            after = before + move * size
            squares[m] = max(work.distances[m] + move * (before + after) - share * after * after, np.float32(0))
        least_in_each_part(squares, found)
        expected[j] -= work.channels[CORRECTION, j]
        for place in found:
            expected[j] += fit.residuals[place, j] / np.float32(NEIGHBOURS)
