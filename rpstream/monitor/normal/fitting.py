"""Estimating a shape from weighted rows."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.jit import finite_kernel, lean_finite_kernel
from rpstream.monitor.normal.modes import LEAST_OBSERVED, RUNNERS_UP, most_modes, step
from rpstream.monitor.normal.reservoir import Draw, draw_directions
from rpstream.monitor.normal.shape import FullShape, ModalShape, Scales, Shape, without_spikes
from rpstream.monitor.normal.shape_kernels import moments, standardise
from rpstream.monitor.normal.spikes import FEWEST_STRUCK, NARROWEST_SPIKY, PLAIN, find_spikes, keep_coming

MOST_STEPS = 12  # from nothing; real spectra settle in about five
SETTLED = 0.02  # the mean relative change of the noise in a step
WIDEST_FULL = 512  # past this a whole covariance costs too much, however long the window
WIDEST_SWEPT = 24  # past this LAPACK inverts faster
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
    floor, gain, slow_share = _settle_spreads(centre, spread, slow, sample.floor, sample.observed)
    scales, d = Scales(centre, gain, spread, slow_share, sample.spiky), len(centre)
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


@finite_kernel
def _settle_spreads(centre: F64, spread: F64, slow: F64, given: F64, observed: F64) -> tuple[F64, F64, F64]:
    """Raise `spread` to each channel's noise floor. Returns the floors, the gains and the slow shares.

    No channel is trusted past float precision. One that never moved has no unit, so it borrows a tiny one.
    """
    floor, gain, slow_share, typical = np.empty(len(centre)), np.empty(len(centre)), np.zeros(len(centre)), 1.0
    for j in range(len(centre)):
        typical = min(typical, spread[j]) if spread[j] > 0 else typical
    for j in range(len(centre)):
        size = abs(centre[j])
        still = STILL * (size if size > 0 else typical)
        least = still if spread[j] == 0 and given[j] == 0 else max(given[j], FINEST * spread[j], FINEST_OF_SIZE * size)
        floor[j] = max(least, 1e-150)
        spread[j] = max(spread[j], floor[j])
        gain[j] = (observed[j] > 0) / spread[j]
    for stretch in range(len(slow)):
        for j in range(len(centre)):
            slow_share[j] += (slow[stretch, j] / spread[j]) ** 2
    return floor, gain, slow_share


def _fit_full(sample: Sample, scales: Scales, slow: F64) -> FullShape:
    scaled = standardise(sample.rows, scales.centre, scales.gain, sample.weights).astype(np.float64)
    covariance, chance = scaled.T.dot(scaled), max(MOSTLY_SLOW, 3 * (len(slow) - 1) / len(scaled))
    _add_floors(covariance, sample.floor, scales.gain)
    precision = _inverse(covariance)
    if _add_room(
        covariance, precision, (slow * scales.gain).dot(precision), scales.slow_share, sample.observed, chance
    ):
        precision = _inverse(covariance)
    predictor, quick = _predictor(precision), (scales.slow_share <= chance).nonzero()[0]
    if 0 < len(quick) <= len(precision) - MANY_SLOW:
        # Slow channels soon go where the window has never seen them, and would drag a quick one's prediction along.
        _replace_columns(predictor, quick, _predictor(_inverse(covariance.take(quick, 0).take(quick, 1))))
    root, failed = lapack.dpotrf(precision, lower=1, clean=1)
    if failed:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return FullShape(scales, root.astype(np.float32, order="C"), predictor, precision)


@lean_finite_kernel
def _add_floors(covariance: F64, floor: F64, gain: F64) -> None:
    for j in range(len(floor)):
        covariance[j, j] += ((floor[j] * gain[j]) ** 2 if gain[j] > 0 else 1) + 1e-8


@lean_finite_kernel
def _add_room(covariance: F64, precision: F64, slow: F64, slow_share: F64, observed: F64, chance: float) -> bool:
    """Returns whether any channel got some.

    A window shows only part of the range of a channel that wanders on its own, so its level gets more room. Estimates
    in missing cells have no noise of their own, so that is put back.
    """
    widened = False
    for j in range(len(observed)):
        own_slow_share = 0.0
        for stretch in range(len(slow)):
            own_slow_share += slow[stretch, j] ** 2 / precision[j, j]
        wander = min(max((min(own_slow_share, slow_share[j]) - chance) / WHOLLY_SLOW, 0), 1)
        extra = (WANDER_ALLOWANCE * wander) ** 2 + 1 / max(observed[j], LEAST_OBSERVED) - 1
        covariance[j, j] += extra / precision[j, j]
        widened |= extra != 0
    return widened


@lean_finite_kernel
def _replace_columns(predictor: F32, chosen: I64, among_them: F32) -> None:
    for column in range(len(chosen)):
        for j in range(len(predictor)):
            predictor[j, chosen[column]] = 0
        for j in range(len(chosen)):
            predictor[chosen[j], chosen[column]] = among_them[j, column]


def _inverse(matrix: F64) -> F64:
    """Of a positive definite matrix. The checks of `np.linalg.inv` take longer than a narrow one does."""
    if len(matrix) <= WIDEST_SWEPT:
        _sweep(inverse := matrix.copy())
        return inverse
    inverse = lapack.dgetri(*lapack.dgetrf(matrix.T)[:2], lwork=64 * len(matrix))[0].T
    return np.add(inverse, inverse.T, order="C") * 0.5


@lean_finite_kernel
def _sweep(matrix: F64) -> None:
    """Invert in place by Gauss and Jordan, which needs no pivoting here, and make the result exactly symmetric."""
    d = len(matrix)
    for k in range(d):
        pivot, matrix[k, k] = 1 / matrix[k, k], 1
        for j in range(d):
            matrix[k, j] *= pivot
        for i in range(d):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                for j in range(d):
                    matrix[i, j] -= factor * matrix[k, j]
    for i in range(d):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = (matrix[i, j] + matrix[j, i]) / 2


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
