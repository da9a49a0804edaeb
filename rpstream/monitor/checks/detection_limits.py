"""The smallest move of one channel that the checks catch.

Up to the checks, all that happens to a row is linear. So each check's limit gives a move in closed form, at which the
row's own noise decides, and the most sensitive check sets the detection limit.
"""

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.check import Bounds
from rpstream.monitor.checks.checks import Checks
from rpstream.monitor.checks.each import PLACE
from rpstream.monitor.checks.each.step import Steps
from rpstream.monitor.checks.features import CLIP, LEAST_LEVEL, MEAN_SIZE, NARROWEST_BANDED, Sizes
from rpstream.monitor.checks.loop import LEAST_MADN
from rpstream.monitor.covariance.model import Covariance, FullCovariance, LowRankCovariance
from rpstream.monitor.jit import Direct, inner_kernel, lean_kernel
from rpstream.monitor.window.reservoir import Reservoir

LEVEL_ROUNDS = 6  # of finding the level that a move gives, and the move that this level needs
BANDS_REACHED = 2.5  # of each width, by a move of one channel
OWN_WEIGHT, FARTHER_WEIGHT = 35 / 128, 21 / 128  # of a channel and its farther neighbour, in the nearest narrow band
CHANNEL, RADIUS, MODE, BAND, STEP = (PLACE[name] for name in ("channel", "radius", "mode", "band", "step"))
MOST_LEVEL = CLIP / MEAN_SIZE

# What a move of a channel by one of the covariance's units does. These are the rows of a response:
ISOLATED = 0  # the largest feature of the `channel` check, in units of noise
SMEAR = 1  # the mean square of the other channels' features, against the square of that
RESIDUAL, BESIDE = 2, 3  # its own residual, and the mean of its two neighbours'
NORM, FURTHEST_COMPONENT = 4, 5  # of the whitened row


def detection_limits(covariance: Covariance, checks: Checks, bounds: Bounds, typical: F64, reservoir: Reservoir) -> F64:
    """For each channel, the move of it alone, in one row, that is flagged half the time. Infinite if it is untested."""
    scales, sizes, d = covariance.scales, checks.sizes, len(covariance.scales.inv_scale)
    counted, response, limits = sizes.inv_scale[:d] * sizes.weight, np.zeros((6, d), np.float32), np.empty(d)
    if isinstance(covariance, FullCovariance):
        _of_full(covariance.predictor, covariance.precision, counted, response)
    else:
        _of_low_rank(covariance, counted, response)
    if scales.spiky:  # the other checks never see the move
        response[ISOLATED] = response[RESIDUAL] * covariance.inv_isolated * counted
        response[SMEAR:] = 0
    _LIMITS.call(
        response,
        sizes,
        checks.state_of("step"),
        scales.inv_scale,
        bounds.limit,
        typical[RADIUS],
        reservoir.madn,
        limits,
    )
    return limits


@lean_kernel
def _limits(
    response: F32, sizes: Sizes, steps: Steps, inv_scale: F64, limit: F64, usual_radius: float, madn: F32, limits: F64
) -> None:
    d, sharpness = len(inv_scale), 0.0
    for r in range(len(madn)):
        sharpness += 1 / max(madn[r], LEAST_MADN) ** 2 / len(madn)
    radius = np.sqrt(max(limit[RADIUS] ** 2 - usual_radius**2, 1e-6) * d / sharpness)
    reached = BANDS_REACHED * np.log2(d / 4) / d  # the share of all bands that the move lifts too
    band_level = _usual_level(sizes, 2 * d, len(sizes.inv_scale)) * (1 - reached) + reached * MOST_LEVEL
    usual = _usual_level(sizes, 0, d)
    for j in range(d):
        level = usual  # of the row, which the move itself raises
        for _ in range(LEVEL_ROUNDS if d >= NARROWEST_BANDED else 0):
            rest = min(np.sqrt(usual**2 + response[SMEAR, j] * (limit[CHANNEL] * level) ** 2), MOST_LEVEL)
            level = rest + (MOST_LEVEL - rest) / d
        score = max(response[ISOLATED, j] / (limit[CHANNEL] * level), response[NORM, j] / radius)
        score = max(score, response[FURTHEST_COMPONENT, j] / limit[MODE])
        if d >= NARROWEST_BANDED:
            band = OWN_WEIGHT * response[RESIDUAL, j] + (OWN_WEIGHT + FARTHER_WEIGHT) * response[BESIDE, j]
            score = max(score, abs(band) * sizes.inv_scale[2 * d + j // 2] / (limit[BAND] * band_level))
        jump = steps.inv_scale[j] * np.isfinite(steps.anchor[j]) / (limit[STEP] * np.sqrt(steps.age[0]))
        limits[j] = 1 / max(score * inv_scale[j], jump)


_LIMITS = Direct(_limits)


@inner_kernel
def _usual_level(sizes: Sizes, first: int, end: int) -> float:
    """A normal row's own noise level, which these features are set against."""
    total = 0.0
    for j in range(first, end):
        total += min(np.sqrt(sizes.power[j]) * sizes.inv_scale[j], 1)
    return max(total / (end - first), LEAST_LEVEL) if end - first >= NARROWEST_BANDED else 1.0


@lean_kernel
def _of_full(predictor: F32, precision: F64, inv_scale: F32, response: F32) -> None:
    d = len(inv_scale)
    for j in range(d):
        largest, squares = 0.0, 0.0
        for k in range(d):
            size = abs(np.float64(predictor[j, k]) * inv_scale[k])
            largest, squares = max(largest, size), squares + size * size
        response[ISOLATED, j], response[SMEAR, j] = largest, max(squares / max(largest**2, 1e-30) - 1, 0) / d
        response[RESIDUAL, j], response[NORM, j] = predictor[j, j], np.sqrt(precision[j, j])
        response[BESIDE, j] = ((predictor[j, j + 1] if j + 1 < d else 0) + (predictor[j, j - 1] if j else 0)) / 2


def _of_low_rank(covariance: LowRankCovariance, inv_scale: F32, response: F32) -> None:
    (inv_residual, own_weight, beside_weight), norm, beside = (
        covariance.inv_scales,
        covariance.own_response,
        response[BESIDE],
    )
    shared = -np.einsum(
        "jk,kj->j", covariance.to_components[:-1], covariance.from_components[1, :, 1:]
    )  # the precision between neighbours
    beside[:-1] = shared * inv_residual[1:] / 2
    beside[1:] += shared * inv_residual[:-1] / 2
    response[ISOLATED] = np.abs(own_weight * norm - 2 * beside_weight * beside) * inv_scale
    response[SMEAR] = np.maximum(inv_residual**2 - 1, 0) / len(norm)
    response[RESIDUAL] = response[NORM] = norm
    response[FURTHEST_COMPONENT] = np.abs(covariance.to_components).max(axis=1, initial=0)
