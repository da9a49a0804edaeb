"""The limits of each channel's four statistics: multiples of their usual maxima, with floors and exemptions."""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64, Bools
from rpstream.monitor.expectation import residuals as r
from rpstream.monitor.expectation.block_maxima import LONGEST, BlockMaxima
from rpstream.monitor.expectation.regression import Regression
from rpstream.monitor.switches import ON

# Each statistic's limit over its usual maximum. They were chosen together, for about two pages in 10,000 rows.
MULTIPLES = np.array([4.0, 5.0, 3.2, 6.0], np.float32)
SPANS = np.array([8, 8, r.SPAN, r.SPAN], np.float32)  # rows that one value of each rests on
EARLY = 3.0  # a history of h spans widens a limit by this over the root of h, and one of under 4 gives none
MULTIPLICITY = 0.1  # the power of the number of channels with which limits grow, since any one can raise an alarm
BEYOND = 0.5  # standard deviations by which a plant must leave its old range, at least
LEAST_NOVELTY = 3.0  # that is flagged; Gaussian rows of three channels or more hardly ever reach it
BAND = 3.0  # in units of noise, as on a Shewhart chart


class Setting(NamedTuple):
    """What the options say, one entry a channel. It is never stored."""

    margin: float  # from the sensitivity
    rarity: float  # what a false-alarm rate under the default widens the limit of novelty by
    adopts: bool
    floor: F64  # the least noise
    inputs: Bools
    harmless_rise: F64
    harmless_fall: F64
    period: F64  # of an angle, or 0


def limits_of(maxima: BlockMaxima, fit: Regression, setting: Setting, unit: F64, noise: F64 | None) -> F32:
    """Infinite where there is to be no test. `noise` is given where there are inputs."""
    usual, rows = maxima.usual()
    spans = rows / SPANS[:, None]
    limits = MULTIPLES[:, None] * usual * (1 + EARLY / np.sqrt(np.maximum(spans, 1)))
    limits *= (max(int(np.count_nonzero(fit.gain)), 4) / 16) ** MULTIPLICITY
    # Within its old range a plant that moves as a whole leaves no gap, so its past says little of this limit.
    limits[r.READING_MEAN] = np.maximum(limits[r.READING_MEAN], BEYOND * fit.spread)
    limits = np.where(usual > 0, limits, BEYOND * fit.spread)
    if noise is not None:  # readings are meant to follow inputs, and residuals beyond their range were not measured
        limits = np.maximum(limits, np.outer([2 * BAND, np.inf, 1, np.inf], np.maximum(noise, 1e-6)))
    limits *= setting.margin
    # Any move of a channel that stands still is news, unless its resolution allows it.
    np.maximum(limits, np.maximum(2 * BAND * setting.floor / unit, 1e-6, dtype=np.float32), out=limits)

    np.putmask(limits, (spans < 4) | (rows < r.SPAN) | setting.inputs, np.inf)
    if not fit.gain.all():
        np.putmask(limits, (np.arange(r.STATISTICS) != r.READING_JUMP)[:, None] & (fit.gain == 0), np.inf)
    if setting.period.any():  # an angle that goes round and round has no level to leave
        turned = (fit.span[1] - fit.span[0]) * unit
        limits[r.RESIDUAL_MEAN :, (setting.period > 0) & (2 * turned > setting.period)] = np.inf
    limits[~np.array([ON.residual_jump, ON.reading_jump, ON.residual_mean, ON.reading_mean])] = np.inf
    return limits


def limit_of_novelty(maxima: BlockMaxima, setting: Setting) -> float:
    usual, rows = maxima.usual().ravel().tolist()
    tested = ON.unfamiliar and rows >= LONGEST and not setting.inputs.any()
    return max(usual, LEAST_NOVELTY) * setting.rarity if tested else np.inf
