"""The limits of each channel's four statistics: multiples of their usual maxima, with floors and exemptions."""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64, Bools
from rpstream.monitor.expectation import residuals as r
from rpstream.monitor.expectation.block_maxima import LONGEST, BlockMaxima
from rpstream.monitor.expectation.regression import Regression
from rpstream.monitor.jit import lean_kernel
from rpstream.monitor.jit.lanes import LANES, root, span, where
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
    limits, width = np.empty_like(maxima.present), (max(int(np.count_nonzero(fit.gain)), 4) / 16) ** MULTIPLICITY
    _scale_up(maxima.usual(), width if ON.multiplicity else 1.0, fit.spread, limits)
    if noise is not None:  # readings are meant to follow inputs, and residuals beyond their range were not measured
        np.maximum(limits, np.outer([2 * BAND, np.inf, 1, np.inf], np.maximum(noise, 1e-6)), out=limits)
        limits[:, setting.inputs] = np.inf
    # Any move of a channel that stands still is news, unless its resolution allows it.
    limits = np.maximum(limits * setting.margin, np.maximum(2 * BAND * setting.floor / unit, 1e-6, dtype=np.float32))
    if setting.period.any():  # an angle that goes round and round has no level to leave
        turned = (fit.span[1] - fit.span[0]) * unit
        limits[r.RESIDUAL_MEAN :, (setting.period > 0) & (2 * turned > setting.period)] = np.inf
    if not all(used := [ON.residual_jump, ON.reading_jump, ON.residual_mean, ON.reading_mean]):
        limits[~np.array(used)] = np.inf
    return limits


@lean_kernel
def _scale_up(history: F32, width: float, spread: F32, limits: F32) -> None:
    """From the usual maxima, and the rows that they rest on. A channel with no `spread` is tested for jumps only."""
    for statistic in range(r.STATISTICS):
        for start in range(0, len(spread), LANES):
            j = span(start, len(spread))
            usual, rows, beyond = history[0, statistic][j], history[1, statistic][j], BEYOND * spread[j]
            spans = rows / SPANS[statistic]
            limit = MULTIPLES[statistic] * usual * (1 + EARLY / root(max(spans, 1))) * width
            # Within its old range a plant that moves as a whole leaves no gap, so its past says little of this limit.
            limit = where(usual > 0, max(limit, beyond) if statistic == r.READING_MEAN else limit, beyond)
            tested = (spans >= 4) & (rows >= r.SPAN) & ((spread[j] > 0) | (statistic == r.READING_JUMP))
            limits[statistic][j] = where(tested, limit, np.inf)


def limit_of_novelty(maxima: BlockMaxima, setting: Setting) -> float:
    usual, rows = maxima.usual_of_one()
    tested = ON.unfamiliar and rows >= LONGEST and not setting.inputs.any()
    return max(usual, LEAST_NOVELTY) * setting.rarity if tested else np.inf
