"""The smallest move of one channel that the checks catch.

Up to the checks, all that happens to a row is linear. So each check's limit gives a move in closed form, at which the
row's own noise decides, and the most sensitive check sets the detection limit.
"""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.check import Bounds
from rpstream.monitor.checks.checks import Checks
from rpstream.monitor.checks.each import PLACE
from rpstream.monitor.checks.features import CLIP, LEAST_LEVEL, MEAN_SIZE, NARROWEST_BANDED
from rpstream.monitor.checks.limits import typical_of
from rpstream.monitor.checks.loop import LEAST_MADN
from rpstream.monitor.normal.reservoir import Reservoir
from rpstream.monitor.normal.shape import FullShape, ModalShape, Shape

LEVEL_ROUNDS = 6  # of finding the level that a move gives, and the move that this level needs
BANDS_REACHED = 2.5  # of each width, by a move of one channel
BAND_WEIGHTS = 35 / 128, 21 / 128  # of a channel in the nearest of the narrowest bands, and of its farther neighbour


class Response(NamedTuple):
    """What a move of each channel by one of the shape's units does, one entry a channel."""

    isolated: F32  # the largest feature of the `channel` check, in units of noise
    smear: F32  # the mean square of the other channels' features, against the square of that
    residual: F32  # its own residual
    beside: F32  # the mean of its two neighbours' residuals
    norm: F32  # of the whitened row
    mode: F32  # the furthest mode


def detection_limits(shape: Shape, checks: Checks, bounds: Bounds, reservoir: Reservoir) -> F64:
    """For each channel, the move of it alone, in one row, that is flagged half the time. Infinite if it is untested."""
    d, gain = len(shape.scales.gain), checks.sizes.gain
    limit = {name: float(bounds.limit[place]) for name, place in PLACE.items()}
    counted = gain[:d] * checks.sizes.trust
    response = _of_full(shape, counted) if isinstance(shape, FullShape) else _of_modal(shape, counted)
    if shape.scales.spiky:
        response = response._replace(isolated=response.residual * shape.isolated_gain * counted, smear=0 * counted)
    scores: list[np.ndarray] = [
        response.isolated / _standing_out(limit["channel"], _usual_level(checks, slice(0, d)), response.smear)
    ]
    if not shape.scales.spiky:  # or else the other checks never see the move
        room = np.sqrt(max(limit["radius"] ** 2 - typical_of(bounds)[PLACE["radius"]] ** 2, 1e-6))
        spread = np.sqrt(d / np.mean(np.maximum(reservoir.madn, LEAST_MADN) ** -2.0))
        scores += [response.norm / (spread * room), response.mode / limit["mode"]]
        if d >= NARROWEST_BANDED:
            band = np.abs(BAND_WEIGHTS[0] * response.residual + sum(BAND_WEIGHTS) * response.beside)
            reached = BANDS_REACHED * np.log2(d / 4) / d  # the share of all bands that the move lifts too
            level = _usual_level(checks, slice(2 * d, None)) * (1 - reached) + reached * CLIP / MEAN_SIZE
            scores.append(band * gain[2 * d + np.arange(d) // 2] / (limit["band"] * level))
    steps = checks.state_of("step")
    jump = steps.gain * np.isfinite(steps.anchor) / (limit["step"] * np.sqrt(steps.age[0]))
    with np.errstate(divide="ignore"):
        return 1 / np.maximum(np.max(scores, axis=0) * shape.scales.gain, jump)


def _standing_out(limit: float, usual: float, smear: F32) -> F64:
    """The size at which a feature is `limit` times its row's level, which it raises itself."""
    level = np.full(len(smear), usual)
    for _ in range(LEVEL_ROUNDS if len(smear) >= NARROWEST_BANDED else 0):
        rest = np.minimum(np.sqrt(usual**2 + smear * (limit * level) ** 2), CLIP / MEAN_SIZE)
        level = rest + (CLIP / MEAN_SIZE - rest) / len(smear)
    return limit * level


def _usual_level(checks: Checks, features: slice) -> float:
    """A normal row's own noise level, which these features are set against."""
    sizes = np.sqrt(checks.sizes.power[features]) * checks.sizes.gain[features]
    return max(float(np.minimum(sizes, 1).mean()), LEAST_LEVEL) if len(sizes) >= NARROWEST_BANDED else 1.0


def _of_full(shape: FullShape, gain: F32) -> Response:
    predictor = shape.predictor
    beside = (_shifted(predictor.diagonal(1), 0) + _shifted(predictor.diagonal(-1), 1)) / 2
    own, norm = shape.own_response, np.sqrt(shape.precision.diagonal(), dtype=np.float32)
    sizes = np.abs(predictor * gain)
    largest = sizes.max(axis=1)
    smear = (np.einsum("jk,jk->j", sizes, sizes) / np.maximum(largest**2, 1e-30) - 1).clip(0) / len(own)
    return Response(largest, smear, own, beside, norm, np.zeros_like(own))


def _of_modal(shape: ModalShape, gain: F32) -> Response:
    residual_gain, own_gain, beside_gain = shape.gains
    taken = shape.from_modes[1].T
    norm = shape.own_response
    shared = -np.einsum("jk,jk->j", shape.to_modes[:-1], taken[1:])  # the precision between neighbours
    beside = _shifted(shared * residual_gain[1:], 0) + _shifted(shared * residual_gain[:-1], 1)
    isolated = np.abs(own_gain * norm - beside_gain * beside) * gain
    smear = np.maximum(residual_gain**2 - 1, 0) / len(norm)
    return Response(isolated, smear, norm, beside / 2, norm, np.abs(shape.to_modes).max(axis=1, initial=0))


def _shifted(between: F32, start: int) -> F32:
    """Values between neighbours, as one for each channel: of the gap after it, or with `start` 1 the gap before."""
    padded = np.zeros(len(between) + 1, np.float32)
    padded[start : start + len(between)] = between
    return padded
