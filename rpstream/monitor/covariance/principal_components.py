"""Finding the components of a wide covariance: from a whole window, or from the old components and a few new rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.covariance.kernels import maps_of_components, residual_sums, stack_under_components, standardise
from rpstream.monitor.covariance.model import LowRankCovariance, Scales
from rpstream.monitor.covariance.sketch import principal_axes, sketch_of
from rpstream.monitor.products import cross, mix
from rpstream.monitor.switches import ON

MOST_COMPONENTS = 48  # more cost time, and on real spectra found nothing
RUNNERS_UP = 6  # directions followed beyond the components, from which a new one can grow
# Of the largest variance of pure noise: a component too many costs less than one too few.
EDGE_SHARE, LEAST_EDGE = 0.85, 1.05
LEAST_FREEDOM, LEAST_OBSERVED = 0.1, 0.05  # shares; under these the corrections to the noise would run away
NEIGHBOURS_EXPLAIN, BY_CHANCE = 0.2, 16.0  # the least share of a residual, and that times the rows


class Components(NamedTuple):
    """The fields of a `LowRankCovariance` that follow from its components alone."""

    basis: F32
    variances: F64
    to_components: F32
    from_components: F32
    own_precision: F64
    tracked: F32


def most_components(n: int, d: int) -> int:
    return max(1, min(MOST_COMPONENTS, n // 4, d // 2))


def step(
    rows: F64, weights: F64, observed: F64, scales: Scales, noise: F64, subspace: F32, keep_all: bool
) -> LowRankCovariance:
    """One step of subspace iteration on rows in units of `noise`, and the noise that its components leave."""
    inv_scale, count = (observed > 0) / noise, 1 / float(weights @ weights)
    scaled = standardise(rows, scales.centre, inv_scale, weights)
    components = _iterate(scaled, subspace, most_components(*rows.shape), 0 if keep_all else _edge(len(noise), count))
    inv_residual = (components.own_precision**-0.5).astype(np.float32)
    explained = mix(cross(scaled, components.to_components.T), components.from_components[1])
    sums = residual_sums(scaled, explained, inv_residual)
    freedom = max(1 - (len(components.variances) + 1) / count, LEAST_FREEDOM) * np.maximum(observed, LEAST_OBSERVED)
    left = np.where(observed > 0, noise * np.sqrt(sums[0] / (freedom * components.own_precision)), np.inf)
    return LowRankCovariance(
        replace(scales, inv_scale=inv_scale),
        *components[:4],
        _inv_scales(inv_residual, sums, count),
        components.tracked,
        left,
    )


def follow(covariance: LowRankCovariance, rows: F64, weights: F64, window: int) -> LowRankCovariance:
    """Move the centre and the components toward the latest rows of a window, at a fraction of the cost of a `step`.

    The old components stand in for the other rows. The noise stays as it was.
    """
    scales, old, d = covariance.scales, len(covariance.variances), rows.shape[1]
    stack, centre = np.empty((old + len(rows), d), np.float32), np.empty(d)
    old_rows = np.ascontiguousarray(covariance.basis.T), covariance.variances
    stack_under_components(*old_rows, rows, weights / window, scales.centre, scales.inv_scale, stack, centre)
    components = _iterate(stack, covariance.subspace, most_components(window, d), _edge(d, window))
    inv_scales = covariance.inv_scales.copy()
    inv_scales[0] = components.own_precision**-0.5
    tracked = components.tracked if components.tracked.shape == covariance.subspace.shape else covariance.subspace
    return LowRankCovariance(replace(scales, centre=centre), *components[:4], inv_scales, tracked, covariance.noise)


def _edge(d: int, rows: float) -> float:
    """A little below Marchenko and Pastur's edge for pure noise."""
    return max(EDGE_SHARE * (1 + np.sqrt(d / rows)) ** 2, LEAST_EDGE) if ON.whitening else np.inf


def _iterate(scaled: F32, subspace: F32, most: int, edge: float) -> Components:
    """With an `edge` of 0 every component is kept, and taken out whole."""
    variances, tracked = principal_axes(sketch_of(scaled, subspace.T), 1e-12)
    count = min(most, int(np.count_nonzero(variances > max(edge, 1e-9))))
    variances, root = variances[:count], np.sqrt(variances[:count])
    shrink = 1 - 1 / variances if edge else np.ones(count)
    rounded, to_components, from_components, own_precision = maps_of_components(tracked, root, shrink)
    return Components(rounded[:count].T, variances, to_components.T, from_components, own_precision, rounded.T)


def _inv_scales(inv_residual: F32, sums: F32, rows: float) -> F32:
    """Regress each residual on its two neighbours, where they explain more of it than chance would."""
    own, shared, beside = sums + np.float32(1e-12)
    own = np.maximum(own, np.float32(0.5))  # less means that the noise floor counts, and no neighbour explains that
    explained = shared * shared / (own * beside)
    slope = shared / beside * (explained > max(NEIGHBOURS_EXPLAIN, BY_CHANCE / rows)) * ON.neighbour_regression
    inv_scale = 1 / np.sqrt(np.maximum(1 - slope * shared / own, 1e-3))
    return np.array([inv_residual, inv_scale, inv_scale * slope])
