"""Fitting a ridge regression of each channel on all the others, through the principal components of the old rows.

With standardised rows z and loadings B, the precision matrix is proportional to I - BB'. So channel j's residual
against the others is (z - BB'z)[j] / (1 - h[j]), where the leverage h is the diagonal of BB'. The old rows' own
residuals are kept too: the mean of the nearest ones is what a straight line misses of a curve or a regime.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.covariance.sketch import principal_axes, sketch_of
from rpstream.monitor.expectation.extremes import largest_of
from rpstream.monitor.jit import long_lean_kernel
from rpstream.monitor.jit.lanes import LANES, root, single, span, where
from rpstream.monitor.products import cross, mix

RIDGE = 1e-4  # of a channel's variance; more hid small faults in real spectra, and less gained nothing
MOST_COMPONENTS = (64, 64), (512, 32), (np.inf, 16)  # up to so many channels, so many; more only cost time
SEARCHED = 16  # components in which neighbours are sought
METRIC_RIDGE = 1.0  # of a channel's variance, so that components of mere noise count for little in a distance
NEIGHBOURS = 8  # the nearest row is found in each of this many parts of the sample, which vectorises
FEWEST_VALUES = 16  # that a channel needs among the old rows
FENCE = 3.0  # ranges of the middle 98% beyond which a reading is a glitch, and is pulled in


class Regression(NamedTuple):
    centre: F32
    gain: F32  # 1 / standard deviation, or 0 for a channel that is left out
    spread: F32  # 1 / `gain`, or 0
    loadings: F32  # channels by components
    transposed: F32
    metric: F32  # from a score to a coordinate of the search
    points: F32  # coordinates by old rows
    slots: I64  # of those rows in the sample
    residuals: F32  # old rows by channels
    freedom: F32  # 1 - leverage
    noise: F32  # the root mean square of `residuals`
    span: F32  # the lowest and highest old reading
    sparse: Bools  # most of its old values are imputed, so it is predicted and predicts nothing


def fit_regression(sample: F32, left_out: Bools) -> Regression:
    """`sample` may have NaN. Channels that are `left_out`, or hardly ever move, predict nothing."""
    n, d = len(sample) // NEIGHBOURS * NEIGHBOURS, sample.shape[1]
    slots = np.arange(n).reshape(-1, NEIGHBOURS).T.ravel()  # each part has rows of every age
    rows = sample.take(slots, axis=0)
    counts, low, high = _middle_range(rows)
    usable = (high > low) & (counts >= min(FEWEST_VALUES, n)) & ~left_out
    missing = None if counts.min() == n else np.isnan(rows)
    centre, spread, gain = np.empty((3, d), np.float32)
    _standardise_columns(rows, low, high, usable, centre, spread, gain)
    if missing is not None and missing[:, usable].any():
        _impute(rows, missing & usable)

    transposed, variances, shrinkage = _components(rows)
    loadings, scores = np.ascontiguousarray(transposed.T), cross(rows, transposed)
    freedom = np.maximum(1 - np.einsum("jc,jc->j", loadings, loadings), np.float32(1e-6))
    residuals, noise = mix(scores, transposed), np.empty(d, np.float32)
    _take_from(rows, residuals, spread / freedom, noise)
    metric = (1 / np.sqrt(shrinkage * (variances + METRIC_RIDGE)))[:SEARCHED].astype(np.float32)
    points = np.ascontiguousarray((scores[:, :SEARCHED] * metric).T)
    noise = np.sqrt(noise / np.maximum(counts, 1), dtype=np.float32)
    span, spread = np.array([low, high]), spread * (gain > 0)
    search, sparse = (metric, points, slots), 2 * counts < n
    return Regression(centre, gain, spread, loadings, transposed, *search, residuals, freedom, noise, span, sparse)


@long_lean_kernel
def _standardise_columns(rows: F32, low: F32, high: F32, usable: Bools, centre: F32, spread: F32, gain: F32) -> None:
    """In place, with glitches pulled in and 0 in a missing cell."""
    for start in range(0, len(low), LANES):
        j = span(start, len(low))
        reach, known, total, squares = FENCE * (high[j] - low[j]), single(0), single(0), single(0)
        for i in range(len(rows)):
            rows[i][j] = value = min(max(rows[i][j], low[j] - reach), high[j] + reach)
            known, total = known + (value == value), total + where(value == value, value, 0)
        centre[j] = mean = total / max(known, 1)
        for i in range(len(rows)):
            rows[i][j] = value = where(rows[i][j] == rows[i][j], rows[i][j] - mean, 0)
            squares += value * value
        spread[j] = size = root(squares / max(known, 1))
        gain[j] = factor = where(usable[j] & (size > 1e-15), 1 / size, 0)
        for i in range(len(rows)):
            rows[i][j] *= factor


@long_lean_kernel
def _take_from(rows: F32, fitted: F32, scale: F32, squares: F32) -> None:
    """`fitted` becomes the residuals, times `scale`, and `squares` each channel's sum of their squares."""
    squares[:] = 0
    for i in range(len(rows)):
        for start in range(0, len(scale), LANES):
            j = span(start, len(scale))
            fitted[i][j] = residual = (rows[i][j] - fitted[i][j]) * scale[j]
            squares[j] += residual * residual


def _middle_range(rows: F32) -> tuple[I64, F32, F32]:
    """Each channel's count of values, and the ends of the middle 98% of them."""
    (high, counts), (low, _) = (largest_of(side, 2 + len(rows) // 100, -np.inf) for side in (rows, -rows))
    edge = np.minimum(1 + counts // 100, np.maximum(counts - 1, 0) // 2), np.arange(len(counts))
    return counts, np.where(counts > 0, -low[edge], 0), np.where(counts > 0, high[edge], 0)


def _impute(rows: F32, missing: Bools) -> None:
    """Fill the cells that are missing by a regression on the channels that have most values, where they have some."""
    lost = missing.mean(axis=0)
    sparse, whole = np.flatnonzero(lost > 0.1), rows[:, lost <= 0.1]
    for _ in range(2 if (missing[:, lost <= 0.1]).any() else 0):  # a few cells: rounds of expectation-maximisation
        loadings = _components(rows)[0][: max(rows.shape[1] // 4, 1)].T
        np.copyto(rows, rows @ loadings @ loadings.T, where=missing)
    if len(sparse) and whole.shape[1]:
        scores = (whole @ _components(whole)[0][:SEARCHED].T).astype(np.float64)
        for j in sparse:
            known = scores[~missing[:, j]]
            slopes = np.linalg.solve(known.T @ known + np.eye(known.shape[1]), known.T @ rows[~missing[:, j], j])
            # Each gets the noise of a known row, or the channel would seem to be an exact copy of the others.
            errors = (rows[~missing[:, j], j] - known @ slopes) * len(known) / max(len(known) - known.shape[1], 4)
            rows[missing[:, j], j] = scores[missing[:, j]] @ slopes + np.resize(errors, len(rows) - len(known))


def _components(rows: F32) -> tuple[F32, F64, F64]:
    """The loadings as rows, with each component's variance and the share of it that the ridge keeps."""
    n, d = rows.shape
    count = max(min(d, n // 4, next(most for widest, most in MOST_COMPONENTS if d <= widest)), 1)
    if d <= MOST_COMPONENTS[0][0]:
        exact = rows.astype(np.float64)
        variances, axes = lapack.dsyevd(exact.T @ exact / n)[:2]
        variances, axes = np.maximum(variances[::-1], 0), axes.T[::-1]
    else:  # with one power iteration
        squares, axes = principal_axes(
            sketch_of(rows, sketch_of(rows, rows[:: max(n // (count + 4), 1)][: count + 4])), 1e-12 * n
        )
        variances = squares / n
    variances, axes = variances[:count], axes[:count]
    rest = max(np.einsum("ij,ij->j", rows, rows).sum(dtype=float) / n - variances.sum(), 0) / max(d - count, 1)
    signal = np.maximum(variances - rest, 1e-12)
    shrinkage = signal / (signal + rest + RIDGE * (1 + 256 / n))  # few rows need more
    return (axes * np.sqrt(shrinkage)[:, None]).astype(np.float32, order="C"), variances, shrinkage
