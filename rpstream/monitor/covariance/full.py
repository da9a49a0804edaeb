"""Fitting a full covariance."""

import numpy as np
from scipy.linalg import lapack

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.covariance.kernels import standardise
from rpstream.monitor.covariance.model import FullCovariance, Scales
from rpstream.monitor.covariance.principal_components import LEAST_OBSERVED
from rpstream.monitor.switches import ON

MOSTLY_SLOW = 0.25  # of a channel's variance lies between stretches
WHOLLY_SLOW = 0.3  # more than that, and a channel gets all of the allowance
FEWEST_TIED, MOST_TIES = 16, 3  # channels in one relation, and such relations, that predictions pass over
WANDER_ALLOWANCE = 6.0  # how many times wider a wandering channel's level is allowed to be than it has been so far


def fit_full(rows: F64, weights: F64, observed: F64, floor: F64, scales: Scales, slow: F64) -> FullCovariance:
    """`slow` is as `moments` gives it."""
    inv_scale, d = scales.inv_scale, len(floor)
    scaled = standardise(rows, scales.centre, inv_scale, weights / weights.sum()).astype(np.float64)
    covariance = scaled.T.dot(scaled)
    diagonal = covariance.reshape(-1)[:: d + 1]
    diagonal += (floor * inv_scale) ** 2 + (inv_scale == 0) + 1e-8
    precision = _inverse(covariance)
    # Estimates in missing cells have no noise of their own, so that is put back.
    extra = 1 / np.maximum(observed, LEAST_OBSERVED) - 1
    chance = max(MOSTLY_SLOW, 3 * (len(slow) - 1) / len(rows))
    is_slow = scales.slow_share > chance
    if is_slow.any() and ON.slow_channels:
        # A window shows only part of the range of a channel that wanders on its own.
        own_share = np.square((slow * inv_scale).dot(precision)).sum(axis=0) / precision.diagonal()
        extra += (
            WANDER_ALLOWANCE * ((np.minimum(own_share, scales.slow_share) - chance) / WHOLLY_SLOW).clip(0, 1)
        ) ** 2
    if extra.any():
        diagonal += extra / precision.diagonal()
        precision = _inverse(covariance)
    predictor, quick = _predictor(precision), (~is_slow).nonzero()[0]
    if 0 < len(quick) < d and ON.slow_channels:
        # Slow channels soon go where the window has never seen them, and would drag a quick one's prediction along.
        predictor[:, quick] = 0
        predictor[quick[:, None], quick] = _predictor(_inverse(covariance.take(quick, 0).take(quick, 1)))
    root, failed = lapack.dpotrf(precision, lower=1, clean=1)
    if failed:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return FullCovariance(scales, root.astype(np.float32, order="C"), predictor, precision)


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
