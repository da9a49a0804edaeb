"""Fitting a whole covariance: in one kernel for a few channels, and by LAPACK for more. Each is the other's twin."""

import numpy as np
from scipy.linalg import lapack

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.covariance.kernels import standardise, standardised
from rpstream.monitor.covariance.model import FullCovariance, Scales
from rpstream.monitor.covariance.principal_components import LEAST_OBSERVED
from rpstream.monitor.covariance.small_linalg import WIDEST_SMALL, add_products, cholesky, invert
from rpstream.monitor.jit import kernel, lean_finite_kernel

MOSTLY_SLOW = 0.25  # of a channel's variance lies between stretches
WHOLLY_SLOW = 0.3  # more than that, and a channel gets all of the allowance
FEWEST_TIED, MOST_TIES = 16, 3  # channels in one relation, and such relations, that predictions pass over
MANY_SLOW = 4  # fewer slow channels add little error to a prediction
WANDER_ALLOWANCE = 6.0  # how many times wider a wandering channel's level is allowed to be than it has been so far


def fit_full(rows: F64, weights: F64, observed: F64, floor: F64, scales: Scales, slow: F64) -> FullCovariance:
    """`slow` is as `moments` gives it."""
    chance = max(MOSTLY_SLOW, 3 * (len(slow) - 1) / len(rows))
    fit = _fit_small if len(floor) <= WIDEST_SMALL else _fit_large
    whitener, predictor, precision, definite = fit(
        rows, weights, observed, floor, scales.centre, scales.inv_scale, slow, scales.slow_share, chance
    )
    if not definite:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return FullCovariance(scales, whitener, predictor, precision)


def _fit_large(
    rows: F64,
    weights: F64,
    observed: F64,
    floor: F64,
    centre: F64,
    inv_scale: F64,
    slow: F64,
    share: F64,
    chance: float,
) -> tuple[F32, F32, F64, bool]:
    scaled = standardise(rows, centre, inv_scale, weights / weights.sum()).astype(np.float64)
    covariance = scaled.T.dot(scaled)
    _add_floors(covariance, floor, inv_scale)
    precision = _inverse(covariance)
    if _inflate(covariance, precision, (slow * inv_scale).dot(precision), share, observed, chance):
        precision = _inverse(covariance)
    predictor, quick = _predictor(precision), (share <= chance).nonzero()[0]
    if 0 < len(quick) <= len(precision) - MANY_SLOW:
        # Slow channels soon go where the window has never seen them, and would drag a quick one's prediction along.
        predictor[:, quick] = 0
        predictor[quick[:, None], quick] = _predictor(_inverse(covariance.take(quick, 0).take(quick, 1)))
    root, failed = lapack.dpotrf(precision, lower=1, clean=1)
    return root.astype(np.float32, order="C"), predictor, precision, not failed


@kernel
def _fit_small(
    rows: F64,
    weights: F64,
    observed: F64,
    floor: F64,
    centre: F64,
    inv_scale: F64,
    slow: F64,
    share: F64,
    chance: float,
) -> tuple[F32, F32, F64, bool]:
    n, d = rows.shape
    scaled = np.empty((n, d), np.float32)
    whitener, predictor = np.empty((d, d), np.float32), np.empty((d, d), np.float32)
    covariance, precision, root, pull = np.zeros((d, d)), np.zeros((d, d)), np.zeros((d, d)), np.zeros((len(slow), d))
    total, slow_ones = 0.0, 0
    for i in range(n):
        total += weights[i]
    for i in range(n):
        weight = np.sqrt(weights[i] / total)
        for j in range(d):
            scaled[i, j] = weight * standardised(rows[i, j], centre[j], inv_scale[j])
    add_products(scaled, covariance)
    _add_floors(covariance, floor, inv_scale)
    invert(covariance, precision)
    for j in range(d):
        slow_ones += share[j] > chance
        for stretch in range(len(slow)):
            for k in range(d):
                pull[stretch, k] += slow[stretch, j] * inv_scale[j] * precision[j, k]
    if _inflate(covariance, precision, pull, share, observed, chance):
        invert(covariance, precision)
    definite = cholesky(precision, root)
    for j in range(d):
        for k in range(d):
            whitener[j, k] = root[j, k]
            covariance[j, k] *= slow_ones < MANY_SLOW or (share[j] > chance) == (share[k] > chance)
    invert(covariance, root)  # with the quick channels cut off from the slow ones, if those are many
    for k in range(d):
        source = precision if share[k] > chance else root
        for j in range(d):
            predictor[j, k] = source[j, k] / np.sqrt(source[k, k])
    return whitener, predictor, precision, definite


@lean_finite_kernel
def _add_floors(covariance: F64, floor: F64, inv_scale: F64) -> None:
    for j in range(len(floor)):
        covariance[j, j] += ((floor[j] * inv_scale[j]) ** 2 if inv_scale[j] > 0 else 1) + 1e-8


@lean_finite_kernel
def _inflate(covariance: F64, precision: F64, slow: F64, slow_share: F64, observed: F64, chance: float) -> bool:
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


def _inverse(matrix: F64) -> F64:
    """Of a positive definite matrix, without the checks that make `np.linalg.inv` slow."""
    inverse = lapack.dgetri(*lapack.dgetrf(matrix.T)[:2], lwork=64 * len(matrix))[0].T
    return np.add(inverse, inverse.T, order="C") * 0.5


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
