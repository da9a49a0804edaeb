"""One row's residuals: the regression on the other channels, corrected by the nearest old rows.

A channel that is missing, or under an alarm, is *masked*: it neither predicts the others nor chooses the neighbours.
An unmasked channel has a say in its own neighbours, so its residual is smaller than it would be otherwise.
"""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64, Bools
from rpstream.monitor.expectation.regression import NEIGHBOURS, SEARCHED, Regression
from rpstream.monitor.jit import inner_finite_kernel, inner_kernel
from rpstream.monitor.jit.lanes import LANES, count, single, span, where
from rpstream.monitor.products import cross_one, mix_one

FARTHEST = np.float32(1e6)  # standard deviations; keeps squares within float32
WIDE = 256  # channels, beyond which each has so little leverage that masking it need not be exact
NEAR = 0.1  # the distance to a neighbour among a few channels
PLACE_BITS = 511  # the low bits of a distance, which carry the place of its row through a search for the least
# The rows of `Work.channels`. The last three are of the neighbours: their residuals' mean and variance, and their mean.
RESIDUAL, NOVELTY, SCALED, FITTED, CORRECTION, VARIANCE, NEAR_MEAN = range(7)


class Masking(NamedTuple):
    """The regression with some channels masked. It follows from `masked`, and is kept only to save time."""

    masked: Bools
    inverse: F64  # of I - B'B over the masked channels
    freedom: F32
    search: F32  # the old rows' coordinates, then the axes, shrunk where the masked channels leave them unsure
    own_axes: F32  # as `own_say.py` leaves them; a first cell of 0 says that they are out of date


class Work(NamedTuple):
    channels: F32
    scores: F32  # the row's; a spare; and the gap to the neighbours' mean
    distances: F32
    nearest: np.ndarray  # of this row; of the last, which the next often shares; and a spare
    sums: F64
    spare: F32  # as long as `distances`


def no_masking(fit: Regression) -> Masking:
    search = np.concatenate([fit.points, np.eye(len(fit.points), dtype=np.float32)], axis=1)
    own_axes = np.zeros((len(fit.gain) if len(fit.gain) <= SEARCHED else 1, 1 + search.shape[1]), np.float32)
    return Masking(np.zeros(len(fit.gain), bool), np.eye(len(fit.transposed)), fit.freedom.copy(), search, own_axes)


def work_for(fit: Regression) -> Work:
    k, distances = len(fit.transposed), np.zeros(len(fit.slots) + len(fit.points), np.float32)
    channels, scores = np.zeros((7, len(fit.gain)), np.float32), np.zeros((3, k), np.float32)
    return Work(channels, scores, distances, np.full((3, NEIGHBOURS), -1, np.int32), np.zeros(k), distances.copy())


@inner_kernel
def predict(fit: Regression, old: F32, row: F32, mask: Bools, masking: Masking, work: Work) -> None:
    """Leaves in `work` the row's residuals, its gaps to the neighbours' mean, and their residuals' variance."""
    scaled, fitted, residual = work.channels[SCALED], work.channels[FITTED], work.channels[RESIDUAL]
    centre, gain, freedom, masked, d = fit.centre, fit.gain, masking.freedom, masking.masked, len(row)
    changed = left_out = 0
    for start in range(0, d, LANES):
        j = span(start, d)
        out, value = (mask[j] | fit.sparse[j] | ~(row[j] == row[j])) & (gain[j] > 0), (row[j] - centre[j]) * gain[j]
        changed, left_out = changed + count(out ^ masked[j], j), left_out + count(out, j)
        masked[j], scaled[j] = out, where((value == value) & ~out, min(max(value, -FARTHEST), FARTHEST), 0)
    if changed:
        _mask(fit, masking, work)
    _fit_to(fit, masking, left_out, work)
    _find_nearest(fit, masking.search, left_out, work)
    _average_nearest(fit, old, work)
    correction, near, gap = work.channels[CORRECTION], work.channels[NEAR_MEAN], work.channels[NOVELTY]
    # The neighbours' residuals are of the whole regression, and have to do without the same channels.
    exact = left_out > 0 and d <= WIDE
    for start in range(0, d, LANES):
        j = span(start, d)
        linear = where(gain[j] > 0, (row[j] - centre[j] - fitted[j] * fit.spread[j]) / freedom[j], np.nan)
        residual[j], gap[j] = linear if exact else linear - correction[j], row[j] - near[j]
        if exact:
            scaled[j] = where(masked[j], correction[j] * gain[j] * fit.freedom[j], 0)
    if exact:
        _fit_to(fit, masking, left_out, work)
        for start in range(0, d, LANES):
            j = span(start, d)
            residual[j] -= (correction[j] * fit.freedom[j] + fitted[j] * fit.spread[j]) / freedom[j]


@inner_finite_kernel
def _fit_to(fit: Regression, masking: Masking, masked: int, work: Work) -> None:
    """From the scaled values to their scores, solved for the masked channels, and the values that those give back."""
    scores = work.scores[0]
    if len(fit.gain) > WIDE:
        cross_one(work.channels[SCALED], fit.transposed, scores)
    else:
        mix_one(work.channels[SCALED], fit.loadings, scores)
    if masked:
        _solve(masking.inverse, scores, work.sums, scores)
    mix_one(scores, fit.transposed, work.channels[FITTED])


@inner_finite_kernel
def _solve(inverse: F64, given: F32, sums: F64, solved: F32) -> None:
    """`given @ inverse`, in double precision. `solved` may be `given`."""
    for c in range(len(sums)):
        sums[c] = 0
    for e in range(len(sums)):
        weight = np.float64(given[e])
        for c in range(len(sums)):
            sums[c] += weight * inverse[e, c]
    for c in range(len(sums)):
        solved[c] = min(max(sums[c], -FARTHEST), FARTHEST)


@inner_finite_kernel
def _leverage(fit: Regression, masking: Masking, j: int, work: Work) -> float:
    """Channel j's loadings under the inverse so far, which are left among the scores, times those loadings."""
    _solve(masking.inverse, fit.loadings[j], work.sums, work.scores[1])
    total = 0.0
    for c in range(len(work.sums)):
        total += work.sums[c] * fit.loadings[j, c]
    return total


@inner_finite_kernel
def _mask(fit: Regression, masking: Masking, work: Work) -> None:
    """Take each masked channel out of the inverse and the others' leverages, by Sherman and Morrison's formula."""
    inverse, freedom, pull, column = masking.inverse, masking.freedom, work.scores[1], work.channels[FITTED]
    for c in range(len(pull)):
        for e in range(len(pull)):
            inverse[c, e] = c == e
    for j in range(len(freedom)):
        freedom[j] = fit.freedom[j]
    for m in range(len(freedom)):
        if masking.masked[m]:
            share = 1 / max(1 - _leverage(fit, masking, m, work), 1e-6)
            for c in range(len(pull)):
                for e in range(len(pull)):
                    inverse[c, e] += share * pull[c] * pull[e]
            if len(freedom) <= WIDE:
                mix_one(pull, fit.transposed, column)
                for j in range(len(freedom)):
                    freedom[j] -= column[j] * column[j] * np.float32(share)
    for j in range(len(freedom)):
        freedom[j] = 1 if masking.masked[j] else max(freedom[j], np.float32(1e-6))
    _shrink_search(fit, masking, work)
    masking.own_axes[0, 0] = 0


@inner_finite_kernel
def _shrink_search(fit: Regression, masking: Masking, work: Work) -> None:
    """A masked channel's value is only a straight line's guess, so the search must not insist on it."""
    search, axis, along, (k, n) = masking.search, work.scores[1], work.distances, fit.points.shape
    for c in range(k):
        for m in range(n):
            search[c, m] = fit.points[c, m]
        for e in range(k):
            search[c, n + e] = c == e
    for j in range(len(fit.gain) if len(fit.gain) <= WIDE else 0):
        if masking.masked[j]:
            error = fit.noise[j] * fit.gain[j] * np.sqrt(fit.freedom[j] * (1 + _leverage(fit, masking, j, work)))
            size = np.float32(1e-12)
            for c in range(k):
                axis[c] = fit.loadings[j, c] * fit.metric[c] * error
                size += axis[c] * axis[c]
            mix_one(axis[:k], search, along)
            for c in range(k):
                share = axis[c] / size * np.float32(1 - 1 / np.sqrt(1 + size / NEAR**2))
                for m in range(n + k):
                    search[c, m] -= share * along[m]


@inner_finite_kernel
def _find_nearest(fit: Regression, points: F32, masked: int, work: Work) -> None:
    squares, scores, gap, nearest = work.distances[: len(fit.slots)], work.scores[0], work.scores[2], work.nearest[0]
    last = len(points) - 1
    for m in range(len(squares)):
        squares[m] = 0
    for c in range(len(points)):
        total = np.float32(0) if masked else scores[c] * fit.metric[c]
        for e in range(len(points) if masked else 0):
            total += points[c, len(squares) + e] * scores[e] * fit.metric[e]
        gap[c] = min(max(total, -FARTHEST), FARTHEST)
    for c in range(0, len(points), 2):
        p, q, xp, xq, both = points[c], points[min(c + 1, last)], gap[c], gap[min(c + 1, last)], np.float32(c < last)
        for m in range(len(squares)):
            a, b = p[m] - xp, q[m] - xq
            squares[m] += a * a + both * b * b
    least_in_each_part(squares, nearest)
    for c in range(len(points)):
        for part in range(NEIGHBOURS):
            gap[c] -= points[c, nearest[part]] * np.float32(1 / NEIGHBOURS)


@inner_finite_kernel
def least_in_each_part(squares: F32, places: np.ndarray) -> None:
    size = len(squares) // NEIGHBOURS
    for part in range(NEIGHBOURS):
        bits, best = squares[part * size :].view(np.int32), np.int32(2**31 - 1)
        for m in range(size):
            best = np.int32(min(best, np.int32(bits[m] & ~PLACE_BITS | m)))
        places[part] = part * size + (best & PLACE_BITS)


@inner_kernel
def _average_nearest(fit: Regression, old: F32, work: Work) -> None:
    mean, variance, near = work.channels[CORRECTION], work.channels[VARIANCE], work.channels[NEAR_MEAN]
    share, same = np.float32(1 / NEIGHBOURS), True
    for part in range(NEIGHBOURS):
        same &= work.nearest[0, part] == work.nearest[1, part]
        work.nearest[1, part] = work.nearest[0, part]
    if same:
        return
    for part in range(0, NEIGHBOURS, 4):
        a, b, c, e = (
            work.nearest[0, part],
            work.nearest[0, part + 1],
            work.nearest[0, part + 2],
            work.nearest[0, part + 3],
        )
        p, q, r, s = fit.residuals[a], fit.residuals[b], fit.residuals[c], fit.residuals[e]
        t, u, v, w = old[fit.slots[a]], old[fit.slots[b]], old[fit.slots[c]], old[fit.slots[e]]
        for start in range(0, len(mean), LANES):
            j = span(start, len(mean))
            total, squares, centre = (mean[j], variance[j], near[j]) if part else (single(0), single(0), single(0))
            total = total + share * (p[j] + q[j]) + share * (r[j] + s[j])
            squares = squares + share * (p[j] * p[j] + q[j] * q[j]) + share * (r[j] * r[j] + s[j] * s[j])
            mean[j], near[j] = total, centre + share * (t[j] + u[j]) + share * (v[j] + w[j])
            variance[j] = squares if part + 4 < NEIGHBOURS else max(squares - total * total, 0)


def predict_slowly(fit: Regression, old: F32, row: F32, mask: Bools) -> F64:
    """The twin of `predict`: residuals, gaps to the neighbours' mean, and variances."""
    out, loadings = (mask | fit.sparse | np.isnan(row)) & (fit.gain > 0), fit.loadings.astype(np.float64)
    precision, scaled = np.eye(len(row)) - loadings @ loadings.T, (row - fit.centre) * fit.gain.astype(np.float64)

    def completed(values: F64, unknown: Bools) -> F64:
        known = np.where(unknown, 0, np.nan_to_num(values))
        known[unknown] = -np.linalg.solve(precision[np.ix_(unknown, unknown)], precision[unknown] @ known)
        return known

    point = (completed(scaled, out) @ loadings)[: len(fit.metric)] * fit.metric
    apart = fit.points.T - point
    errors = (fit.noise * fit.gain * fit.freedom**0.5)[out] * np.linalg.inv(precision[out][:, out]).diagonal() ** 0.5
    for axis in loadings[out, : len(point)] * fit.metric * errors[:, None]:
        apart -= np.outer(apart @ axis, axis) / (axis @ axis) * (1 - (1 + axis @ axis / NEAR**2) ** -0.5)
    squares = (apart**2).sum(axis=1).reshape(NEIGHBOURS, -1)
    nearest = squares.argmin(axis=1) + np.arange(NEIGHBOURS) * squares.shape[1]
    gap = row - old[fit.slots[nearest]].mean(axis=0)
    fitted = [completed(gap * fit.gain, out | (np.arange(len(row)) == j))[j] for j in range(len(row))]
    residuals = gap - fitted / np.where(fit.gain > 0, fit.gain, np.nan)
    return np.array([residuals, gap, fit.residuals[nearest].var(axis=0)])
