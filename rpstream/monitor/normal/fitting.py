"""Estimating a shape from weighted rows."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.normal.modes import LEAST_OBSERVED, RUNNERS_UP, most_modes, step
from rpstream.monitor.normal.reservoir import Draw, draw_directions
from rpstream.monitor.normal.shape import FullShape, ModalShape, Scales, Shape, without_spikes
from rpstream.monitor.normal.shape_kernels import moments, standardise
from rpstream.monitor.normal.spikes import FEWEST_STRUCK, NARROWEST_SPIKY, PLAIN, find_spikes, keep_coming

MOST_STEPS = 12  # from nothing; real spectra settle in about five
SETTLED = 0.02  # the mean relative change of the noise in a step
WIDEST_FULL = 512  # past this a whole covariance costs too much, however long the window
STRETCHES = 16  # of time, between which the slow part of a variance is measured
MOSTLY_SLOW = 0.25  # of a channel's variance lies between stretches
WHOLLY_SLOW = 0.3  # more than that, and a channel gets all of the allowance
FINEST, FINEST_OF_SIZE = 2e-5, 1e-14  # of a spread, which float32 keeps, and of a value, which float64 does
STILL = 1e-6  # of its value: the noise of a channel that never moved
FEWEST_TIED, MOST_TIES = 16, 3  # channels in one relation, and such relations, that predictions pass over
MANY_SLOW = 4  # fewer slow channels add little error to a prediction
ENOUGH_FLAGGED = 16  # rows to look for spikes in
WANDER_ALLOWANCE = 6.0  # how many times wider a wandering channel's level is allowed to be than it has been so far


class Sample(NamedTuple):
    """Rows to fit, with the oldest at index `first`."""

    rows: F64  # no NaN: a missing cell holds an estimate
    weights: F64
    observed: F64  # each channel's share of real values, and 0 for a channel that is not to be tested
    floor: F64  # the least noise that each channel is credited with
    first: int = 0
    spiky: bool = False  # spikes have been taken out of the rows. A refit finds them by itself


def whitens_fully(n: int, d: int) -> bool:
    return d <= min(n / 3, WIDEST_FULL)


def fit_shape(
    sample: Sample, full: bool, seed: int, start: Shape | None = None, steps: int = 1, noise: F64 | None = None
) -> Shape:
    """Modes take `steps` from those of `start`. From nothing, or from a known `noise`, they go on until settled."""
    if start and not sample.spiky and _is_struck(sample, start):
        sample = sample._replace(rows=without_spikes(start, sample.rows, False).filled, spiky=True)
    stretches = max(1, min(STRETCHES, len(sample.rows) // 8))
    centre, spread, slow = moments(sample.rows, sample.weights, sample.first, stretches)
    floor, d = _noise_floor(centre, spread, sample.floor), len(centre)
    spread = np.maximum(spread, floor)
    scales = Scales(centre, (sample.observed > 0) / spread, spread, ((slow / spread) ** 2).sum(axis=0), sample.spiky)
    sample = sample._replace(floor=floor, weights=sample.weights / sample.weights.sum())
    if full:
        return _fit_full(sample, scales, slow)
    weighed = sample.rows, sample.weights, sample.observed, scales
    if not isinstance(start, ModalShape):
        guess = draw_directions(min(most_modes(len(sample.rows), d) + RUNNERS_UP, d), d, seed, Draw.SUBSPACE)
        first_noise = spread if noise is None else np.clip(noise, floor, 2 * spread)
        start, steps = step(*weighed, first_noise, guess, keep_all=noise is None), MOST_STEPS
    for done in range(steps):
        scale = np.clip(start.noise, floor, 2 * spread)
        change = start.scales.gain * scale
        if done >= 2 and np.abs(np.log(change[change > 0])).sum() < SETTLED * d:
            break
        # Scaled like this, the old modes still give the rows' old positions, which is what the step starts from.
        subspace = start.subspace * np.minimum(change, 1e6).astype(np.float32)[:, None]
        wanted = min(len(start.variances) + RUNNERS_UP, d, len(sample.rows) - 1)
        if wanted > subspace.shape[1]:
            extra = draw_directions(wanted - subspace.shape[1], d, seed, Draw.SUBSPACE, wanted)
            subspace = np.hstack([subspace, extra])
        start = step(*weighed, scale, subspace[:, :wanted], keep_all=False)
    return start


def _is_struck(sample: Sample, start: Shape) -> bool:
    """Whether spikes keep coming. New ones are flagged at first, so it is enough to look among the flagged rows."""
    if len(sample.floor) < NARROWEST_SPIKY:
        return False
    rows = sample.rows if start.scales.spiky else sample.rows[np.flatnonzero(sample.weights < 1)[:ENOUGH_FLAGGED]]
    return len(rows) >= FEWEST_STRUCK and keep_coming(find_spikes(start.transform(rows, False).residuals, PLAIN))


def _noise_floor(centre: F64, spread: F64, given: F64) -> F64:
    """No channel is trusted past float precision. One that never moved has no unit, so it borrows a tiny one."""
    size = np.abs(centre)
    floor = np.maximum(np.maximum(given, FINEST * spread), FINEST_OF_SIZE * size)
    still = (spread == 0) & (given == 0)
    if np.count_nonzero(still):
        typical = spread.min(initial=1.0, where=spread > 0)
        floor[still] = STILL * np.where(size > 0, size, typical)[still]
    return np.maximum(floor, 1e-150)


def _fit_full(sample: Sample, scales: Scales, slow: F64) -> FullShape:
    scaled = standardise(sample.rows, scales.centre, scales.gain, sample.weights).astype(np.float64)
    covariance = scaled.T @ scaled
    diagonal = covariance.reshape(-1)[:: len(covariance) + 1]
    diagonal += np.where(sample.observed > 0, (sample.floor * scales.gain) ** 2, 1) + 1e-8
    precision = _inverse(covariance)
    own_variance = 1 / precision.diagonal()
    # A window shows only part of the range of a channel that wanders on its own, so its level gets more room.
    own_slow_share = (((slow * scales.gain) @ precision) ** 2).sum(axis=0) * own_variance
    chance = max(MOSTLY_SLOW, 3 * (len(slow) - 1) / len(scaled))
    wander = ((np.minimum(own_slow_share, scales.slow_share) - chance) / WHOLLY_SLOW).clip(0, 1)
    # Estimates in missing cells have no noise of their own, so it is put back.
    extra = (WANDER_ALLOWANCE * wander) ** 2 + 1 / np.maximum(sample.observed, LEAST_OBSERVED) - 1
    if extra.any():
        diagonal += extra * own_variance
        precision = _inverse(covariance)
    precision = (precision + precision.T) / 2
    predictor, quick = _predictor(precision), np.flatnonzero(scales.slow_share <= chance)
    if 0 < len(quick) <= len(precision) - MANY_SLOW:
        # Slow channels soon go where the window has never seen them, and would drag a quick one's prediction along.
        predictor[:, quick] = 0
        predictor[quick[:, None], quick] = _predictor(_inverse(covariance[quick][:, quick]))
    return FullShape(scales, np.linalg.cholesky(precision).astype(np.float32), predictor, precision)


def _inverse(matrix: F64) -> F64:
    """As `np.linalg.inv`, whose checks take longer than a narrow matrix does."""
    return np.ascontiguousarray(lapack.dgetri(*lapack.dgetrf(matrix)[:2], lwork=64 * len(matrix))[0])


def _predictor(precision: np.ndarray) -> F32:
    """Column j turns a row into channel j's residual, but not by a relation that ties very many channels together.

    Rows that are normalised, or that add up to 100%, keep such a relation exactly, faulty or not. Every residual would
    measure nothing else. A row that does break it is far out for the `radius` check.
    """
    root = np.sqrt(precision.diagonal())
    for _ in range(MOST_TIES if len(root) >= 2 * FEWEST_TIED else 0):
        tied = precision**2 @ root**-2 / root**2  # how many residuals are, in effect, the same as each one
        if tied.max() < FEWEST_TIED:
            break
        alike = precision / root / root[:, None]
        relation = alike[tied.argmax()]
        for _ in range(3):  # power iteration, which is quick with so dominant a direction
            relation = alike @ (relation / np.linalg.norm(relation))
        pull = alike @ relation
        precision = precision - np.outer(pull * root, pull * root) / (relation @ pull)
        root = np.sqrt(np.maximum(precision.diagonal(), 1e-12 * root**2))
    return (precision / root).astype(np.float32)
