"""A ridge Mahalanobis distance of every row from the others.

Real faults, such as another variety or an adulterant, are mostly a little off in many ways at once. The distance adds
those up, and leaving one row out of it has a closed form, so even a few dozen rows give a usable limit.
"""

import numpy as np

from rpstream.monitor.arrays import F64, Bools

RIDGE = 0.025  # of a channel's variance; on real products anything from 0.01 to 0.1 does about as well
NEIGHBOUR_SHARE = 1 / 8  # of the rows, so that up to eight batches each have neighbours of their own
LEAST_LOCAL_SHARE = 0.02  # a channel that only tells batches apart must not outweigh all the others


def log_distances(rows: F64, reference: Bools) -> F64:
    """The log of each row's squared distance from the `reference` rows other than itself."""
    scaled = rows - rows[reference].mean(axis=0)
    scaled /= _units(scaled[reference], np.abs(scaled).max(axis=0))
    n = int(reference.sum())
    leverage = _leverages(scaled, scaled[reference], RIDGE * n)
    left_out = leverage / np.maximum(1 - 1 / n - leverage, 1e-9) * n / (n - 1)
    return np.log(np.where(reference, left_out, leverage) + 1e-300)


def _units(centred: F64, farthest: F64) -> F64:
    """Each channel's spread among rows that are alike, which differences between batches do not inflate."""
    moving = np.ptp(centred, axis=0) > 0
    units = np.where(moving, centred.std(axis=0), farthest) + 1e-150
    scaled = centred[:, moving] / units[moving]
    products = scaled @ scaled.T
    apart = products.diagonal() - 2 * products
    np.fill_diagonal(apart, np.inf)
    count = max(3, int(NEIGHBOUR_SHARE * len(scaled)))
    neighbours = np.zeros_like(apart)
    np.put_along_axis(neighbours, np.argpartition(apart, count)[:, :count], 1 / count, axis=1)
    local = np.sqrt(np.mean((scaled - neighbours @ scaled) ** 2, axis=0)) + 1e-12
    if moving.any():
        units[moving] *= np.maximum(local / np.median(local), LEAST_LOCAL_SHARE)
    return units


def _leverages(rows: F64, reference: F64, penalty: float) -> F64:
    """x'(R'R + penalty)^-1 x for each row x, solved among the reference's rows or its channels, whichever are fewer."""
    wide = reference.shape[1] > len(reference)
    products = reference @ reference.T if wide else reference.T @ reference
    whitener = np.linalg.inv(np.linalg.cholesky(products + penalty * np.eye(len(products)))).T
    along = np.square((rows @ reference.T if wide else rows) @ whitener).sum(axis=1)
    return np.maximum(np.square(rows).sum(axis=1) - along, 0) / penalty if wide else along
