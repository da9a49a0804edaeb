"""Finding the modes of a wide shape: from a whole window, or from the old modes and a few new rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.normal.shape import ModalShape, Scales
from rpstream.monitor.normal.shape_kernels import maps_of_modes, residual_sums, standardise

MOST_MODES = 48  # more cost time, and on real spectra found nothing
RUNNERS_UP = 6  # directions followed beyond the modes, from which a new one can grow
EDGE_SHARE, LEAST_EDGE = (
    0.85,
    1.05,
)  # of the largest variance of pure noise: a mode too many costs less than one too few
LEAST_FREEDOM, LEAST_OBSERVED = 0.1, 0.05  # shares; under these the corrections to the noise would run away
NEIGHBOURS_EXPLAIN, BY_CHANCE = 0.2, 16.0  # the least share of a residual, and that times the rows


class Modes(NamedTuple):
    """The fields of a `ModalShape` that follow from its modes alone."""

    basis: F32
    variances: F64
    to_modes: F32
    from_modes: F32
    own_precision: F64
    tracked: F32


def most_modes(n: int, d: int) -> int:
    return max(1, min(MOST_MODES, n // 4, d // 2))


def step(
    rows: F64, weights: F64, observed: F64, scales: Scales, noise: F64, subspace: F32, keep_all: bool
) -> ModalShape:
    """One step of subspace iteration on rows in units of `noise`, and the noise that its modes leave."""
    gain, count = (observed > 0) / noise, 1 / float(weights @ weights)
    scaled = standardise(rows, scales.centre, gain, weights)
    modes = _iterate(scaled, subspace, most_modes(*rows.shape), 0 if keep_all else _edge(len(noise), count))
    residual_gain = (modes.own_precision**-0.5).astype(np.float32)
    sums = residual_sums(scaled, (scaled @ modes.to_modes) @ modes.from_modes[1], residual_gain)
    freedom = max(1 - (len(modes.variances) + 1) / count, LEAST_FREEDOM) * np.maximum(observed, LEAST_OBSERVED)
    left = np.where(observed > 0, noise * np.sqrt(sums[0] / (freedom * modes.own_precision)), np.inf)
    return ModalShape(replace(scales, gain=gain), *modes[:4], _gains(residual_gain, sums, count), modes.tracked, left)


def follow(shape: ModalShape, rows: F64, weights: F64, window: int) -> ModalShape:
    """Move the centre and the modes toward the latest rows of a window, at a fraction of the cost of a `step`.

    The old modes stand in for the other rows. The noise stays as it was.
    """
    scales, share = shape.scales, weights.sum() / window
    scaled, keep, old = standardise(rows, scales.centre, scales.gain), np.sqrt(1 - share), len(shape.variances)
    mean = (weights / max(weights.sum(), 1e-9)).astype(np.float32) @ scaled
    stack = np.empty((old + len(scaled), len(mean)), np.float32)
    np.multiply(shape.basis.T, (keep * np.sqrt(shape.variances)).astype(np.float32)[:, None], stack[:old])
    # What is left of the mean is the variance between the old centre and the new.
    np.subtract(scaled, np.float32(1 - keep) * mean, stack[old:])
    stack[old:] *= np.sqrt(weights / window, dtype=np.float32)[:, None]
    d = len(mean)
    modes = _iterate(stack, shape.subspace, most_modes(window, d), _edge(d, window))
    centre = scales.centre + np.divide(share * mean, scales.gain, out=np.zeros(d), where=scales.gain > 0)
    gains = shape.gains.copy()
    gains[0] = modes.own_precision**-0.5
    tracked = modes.tracked if modes.tracked.shape == shape.subspace.shape else shape.subspace
    return ModalShape(replace(scales, centre=centre), *modes[:4], gains, tracked, shape.noise)


def _edge(d: int, rows: float) -> float:
    """A little below Marchenko and Pastur's edge for pure noise."""
    return max(EDGE_SHARE * (1 + np.sqrt(d / rows)) ** 2, LEAST_EDGE)


def _iterate(scaled: F32, subspace: F32, most: int, edge: float) -> Modes:
    """With an `edge` of 0 every mode is kept, and taken out whole."""
    frame = lapack.dorgqr(*lapack.dgeqrf((scaled @ subspace)[:, : len(scaled)])[:2])[0]  # a third of numpy's time
    sketch = (frame.T.astype(np.float32) @ scaled).astype(np.float64)
    variances, rotation = lapack.dsyevd(sketch @ sketch.T)[:2]
    variances = np.maximum(variances[::-1], 1e-14 * variances[-1] + 1e-12)
    tracked = np.ascontiguousarray((rotation[:, ::-1] / np.sqrt(variances)).T) @ sketch  # as rows
    count = min(most, int(np.count_nonzero(variances > max(edge, 1e-9))))
    variances, root = variances[:count], np.sqrt(variances[:count])
    shrink = 1 - 1 / variances if edge else np.ones(count)
    rounded, to_modes, from_modes, own_precision = maps_of_modes(tracked, root, shrink)
    return Modes(rounded[:count].T, variances, to_modes.T, from_modes, own_precision, rounded.T)


def _gains(residual_gain: F32, sums: F32, rows: float) -> F32:
    """Regress each residual on its two neighbours, where they explain more of it than chance would."""
    own, shared, beside = sums + np.float32(1e-12)
    own = np.maximum(own, np.float32(0.5))  # less means that the noise floor counts, and no neighbour explains that
    explained = shared * shared / (own * beside)
    slope = shared / beside * (explained > max(NEIGHBOURS_EXPLAIN, BY_CHANCE / rows))
    gain = 1 / np.sqrt(np.maximum(1 - slope * shared / own, 1e-3))
    return np.array([residual_gain, gain, gain * slope])
