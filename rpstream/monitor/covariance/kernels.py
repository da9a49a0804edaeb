"""The passes over whole rows that fitting and applying a covariance need."""

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.jit import Direct, finite_kernel, inner_finite_kernel, inner_kernel, lean_kernel, long_lean_kernel
from rpstream.monitor.products import cross_one, mix_one

FARTHEST = 1e12  # in units of noise; keeps every later float32 product finite
_NO_WEIGHTS = np.empty(0)


@inner_kernel
def standardised(value: float, centre: float, inv_scale: float) -> float:
    """Subtracted in float64, so that offsets cost no precision. NaN becomes 0."""
    value = (value - centre) * inv_scale
    value = value if value == value else 0.0
    value = value if value < FARTHEST else FARTHEST
    return value if value > -FARTHEST else -FARTHEST


def standardise(rows: F64, centre: F64, inv_scale: F64, weights: F64 = _NO_WEIGHTS) -> F32:
    scaled = np.empty(rows.shape, np.float32)  # an array that a kernel made takes a microsecond to hand over
    _standardise(rows, centre, inv_scale, weights, scaled)
    return scaled


@long_lean_kernel
def _standardise(rows: F64, centre: F64, inv_scale: F64, weights: F64, scaled: F32) -> None:
    for i in range(len(rows)):
        weight = np.sqrt(weights[i]) if len(weights) else 1.0
        for j in range(rows.shape[1]):
            scaled[i, j] = weight * standardised(rows[i, j], centre[j], inv_scale[j])


@lean_kernel
def transform_narrow(
    rows: F64, centre: F64, inv_scale: F64, first: F32, second: F32, by_first: F32, by_second: F32
) -> None:
    """Standardise the rows, and multiply them by two square matrices that are too small to call BLAS for."""
    for i in range(len(rows)):
        for k in range(len(inv_scale)):
            by_first[i, k] = by_second[i, k] = 0
        for j in range(len(inv_scale)):
            value = np.float32(standardised(rows[i, j], centre[j], inv_scale[j]))
            for k in range(len(inv_scale)):
                by_first[i, k] += value * first[j, k]
                by_second[i, k] += value * second[j, k]


@finite_kernel
def moments(rows: F64, weights: F64, first: int, blocks: int) -> tuple[F64, F64, F64]:
    """Each channel's weighted mean and standard deviation, and the centred means of `blocks` stretches of time.

    The oldest row is at `first`. A stretch's mean is scaled by the root of its weight, so that their squares add up to
    the slow part of the variance.
    """
    n, d = rows.shape
    origin = rows[np.argmax(weights)]  # a constant channel then comes out exactly constant
    sums, squares, mass = np.zeros((blocks, d)), np.zeros(d), np.zeros(blocks)
    for age in range(n):
        i, block = (first + age) % n, age * blocks // n
        if weights[i] > 0:
            row, total, weight = rows[i], sums[block], weights[i]
            mass[block] += weight
            for j in range(d):
                offset = row[j] - origin[j]
                total[j] += weight * offset
                squares[j] += weight * offset * offset
    mean, whole = np.zeros(d), 0.0
    for block in range(blocks):
        whole += mass[block]
        for j in range(d):
            mean[j] += sums[block, j]
    for j in range(d):
        mean[j] /= whole
        squares[j] = np.sqrt(max(squares[j] / whole - mean[j] * mean[j], 0.0))
    for block in range(blocks):
        factor = 1 / np.sqrt(max(mass[block], 1e-30) * whole)
        for j in range(d):
            sums[block, j] = (sums[block, j] - mass[block] * mean[j]) * factor
    for j in range(d):
        mean[j] += origin[j]
    return mean, squares, sums


@long_lean_kernel
def stack_under_components(
    axes: F32, variances: F64, rows: F64, shares: F64, centre: F64, inv_scale: F64, stack: F32, moved: F64
) -> None:
    """Rows with the covariance of a mixture: `rows` at their `shares`, and the old components for the rest.

    `moved` becomes the mixture's centre.
    """
    old, d, share = len(axes), len(centre), 0.0
    moved[:] = 0
    for i in range(len(rows)):
        share, target = share + shares[i], stack[old + i]
        for j in range(d):
            target[j] = value = standardised(rows[i, j], centre[j], inv_scale[j])
            moved[j] += shares[i] * value
    keep = np.sqrt(1 - share)
    for c in range(old):
        size = np.float32(keep * np.sqrt(variances[c]))
        for j in range(d):
            stack[c, j] = size * axes[c, j]
    taken = (1 - keep) / max(share, 1e-12)  # what is left of the mean is the variance between old centre and new
    for i in range(len(rows)):
        size, target = np.float32(np.sqrt(shares[i])), stack[old + i]
        for j in range(d):
            target[j] = size * (target[j] - np.float32(taken * moved[j]))
    for j in range(d):
        moved[j] = centre[j] + (moved[j] / inv_scale[j] if inv_scale[j] > 0 else 0.0)


@finite_kernel
def residual_sums(scaled: F32, explained: F32, inv_scale: F32) -> F32:
    """For each column of residuals: the sum of its squares, of its products with its two neighbours' sum, and of that
    sum's squares."""
    d = scaled.shape[1]
    sums, padded = np.zeros((3, d), np.float32), np.zeros(d + 2, np.float32)
    own, shared, beside = sums[0], sums[1], sums[2]
    for i in range(len(scaled)):
        for j in range(d):
            padded[j + 1] = (scaled[i, j] - explained[i, j]) * inv_scale[j]
        for j in range(d):
            residual, neighbours = padded[j + 1], padded[j] + padded[j + 2]
            own[j] += residual * residual
            shared[j] += residual * neighbours
            beside[j] += neighbours * neighbours
    return sums


@finite_kernel
def maps_of_components(tracked: F64, root: F64, shrink: F64) -> tuple[F32, F32, F32, F64]:
    """`tracked` in float32, the maps to and from its first rows as components, and each channel's precision."""
    count, d = len(root), tracked.shape[1]
    rounded, maps, precision = np.empty(tracked.shape, np.float32), np.empty((3, count, d), np.float32), np.ones(d)
    for mode in range(len(tracked)):
        for j in range(d):
            rounded[mode, j] = tracked[mode, j]
    for mode in range(count):
        for j in range(d):
            precision[j] -= shrink[mode] * tracked[mode, j] ** 2
        for part, factor in enumerate((1 / root[mode], root[mode] - 1, root[mode] * shrink[mode])):
            for j in range(d):
                maps[part, mode, j] = np.float32(factor) * rounded[mode, j]
    for j in range(d):
        precision[j] = max(precision[j], 1e-6)
    return rounded, maps[0], maps[1:], precision


@finite_kernel
def explaining(from_components: F32, signs: F32, width: int) -> F32:
    """For each component: what it adds to the residuals, then what it adds to the whitened row once that is folded."""
    d = len(signs)
    parts = np.zeros((from_components.shape[1], d + width), np.float32)
    for mode in range(len(parts)):
        for j in range(d):
            parts[mode, j] = from_components[1, mode, j]
        _add_folded(from_components[0, mode], signs, parts[mode, d:])
    return parts


@inner_finite_kernel
def _add_folded(row: F32, signs: F32, folded: F32) -> None:
    for start in range(0, len(row), len(folded)):
        part, weights = row[start : start + len(folded)], signs[start:]
        for j in range(len(part)):
            folded[j] += part[j] * weights[j]


def remove_components(scaled: F32, explained: F32, signs: F32, inv_scales: F32) -> tuple[F32, F32]:
    """The whitened rows and their residuals. `scaled` becomes the isolated part."""
    n, d = scaled.shape
    whitened, residuals = np.empty((n, explained.shape[1] - d), np.float32), np.empty((n, d), np.float32)
    _remove_components(scaled, explained, signs, inv_scales, whitened, residuals)
    return whitened, residuals


@lean_kernel
def _transform_row(rows: F64, centre: F64, inv_scale: F64, maps: tuple[F32, ...], out: tuple[F32, ...]) -> None:
    """`standardise`, two products and `remove_components` for a lone row, where the calls would outlast the work."""
    to_components, explaining, signs, inv_scales = maps
    whitened, residuals, scaled, components, explained = out
    for j in range(len(centre)):
        scaled[0, j] = standardised(rows[0, j], centre[j], inv_scale[j])
    cross_one(scaled[0], to_components, components[0])
    mix_one(components[0], explaining, explained[0])
    _remove_components(scaled, explained, signs, inv_scales, whitened, residuals)


TRANSFORM_ROW = Direct(_transform_row)


@long_lean_kernel
def _remove_components(scaled: F32, explained: F32, signs: F32, inv_scales: F32, whitened: F32, residuals: F32) -> None:
    d, inv_residual, own, beside = len(signs), inv_scales[0], inv_scales[1], inv_scales[2]
    for i in range(len(scaled)):
        row, white, left, taken, taken_white = scaled[i], whitened[i], residuals[i], explained[i], explained[i, d:]
        for j in range(len(white)):
            white[j] = -taken_white[j]
        _add_folded(row, signs, white)
        for j in range(d):
            left[j] = (row[j] - taken[j]) * inv_residual[j]
        for j in range(d - 2):
            row[j + 1] = own[j + 1] * left[j + 1] - beside[j + 1] * (left[j] + left[j + 2])
        for end, neighbour in ((0, 1), (d - 1, d - 2)):
            row[end] = own[end] * left[end] - beside[end] * (left[neighbour] if d > 1 else np.float32(0))
