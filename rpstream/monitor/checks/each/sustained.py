"""The largest EWMA of a clipped feature, over about 12 rows.

It sees a lasting offset of one or two times the noise. It is dull in channels that wander by nature, and a window that
keeps learning absorbs an offset that it misses.

Source: Roberts (1959), "Control chart tests based on geometric moving averages".
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.check import Blame, Check, Evidence, Look, Null, Outcome, Scope, Setting
from rpstream.monitor.checks.features import CLIP, USUAL_TAIL, Sizes, learn_power, peak
from rpstream.monitor.covariance.spikes import NARROWEST_SPIKY
from rpstream.monitor.jit import finite_kernel, inner_finite_kernel

SMOOTHING = 0.08  # the weight of the newest row
WHITE_POWER = SMOOTHING / (2 - SMOOTHING)  # the variance of the running average of white noise
WHITE_BY_CHANCE = 3 * WHITE_POWER  # as large as that may look over a short history
ALL_SLOW = 0.4  # a feature whose average keeps this much more of its variance does little but wander
DOWNWEIGHT = 3.0  # it then counts for a quarter, as its farthest excursions are about four times its usual ones
LEAST_WEIGHT = 1 / 8  # of a channel with a heavy tail, so that a gross fault in it still shows
SLOWER = 4  # averages change slowly, so their size is learned over this many windows


class Averages(NamedTuple):
    """One entry a feature."""

    average: F32
    inv_scale: F32
    power: F32


def _start(evidence: Evidence) -> Averages:
    power = _power_of_averages(evidence.features, evidence.sizes.inv_scale)
    return Averages(np.zeros_like(power), np.zeros_like(power), power)


@finite_kernel
def _power_of_averages(features: F32, inv_scale: F32) -> F32:
    average, power = np.zeros(len(inv_scale), np.float32), np.zeros(len(inv_scale), np.float32)
    for row in features:
        for j in range(len(inv_scale)):
            average[j] += SMOOTHING * (min(max(row[j] * inv_scale[j], -CLIP), CLIP) - average[j])
            power[j] += average[j] * average[j] / len(features)
    return power


@inner_finite_kernel
def _measure(state: Averages, look: Look, averages: F32, gross: bool) -> float:
    """A gross row is flagged anyway. Kept out of the averages, it cannot taint the clean rows after it."""
    values, inv_scale, scratch, share = look.features, look.sizes.inv_scale, look.scratch, 0.0 if gross else SMOOTHING
    keep, add, clip = np.float32(1 - share), np.float32(share), np.float32(CLIP)
    for j in range(len(values)):
        averages[j] = keep * state.average[j] + add * min(max(values[j] * inv_scale[j], -clip), clip)
        scratch[j] = abs(averages[j] * state.inv_scale[j])
    return peak(scratch, len(values))


def _slowly(state: Averages, look: Look) -> float:
    clipped = np.clip(look.features * look.sizes.inv_scale, -CLIP, CLIP)
    return float(np.abs((state.average + SMOOTHING * (clipped - state.average)) * state.inv_scale).max())


@inner_finite_kernel
def _remember(state: Averages, look: Look, averages: F32, check: int, outcome: Outcome) -> None:
    if outcome.taught and not outcome.fired:
        learn_power(averages, state.inv_scale, state.power, CLIP, 1 / min(outcome.taught, SLOWER * outcome.window))
    # Held at the ceiling, an average falls below its limit within a few rows of a fault's end.
    top = np.float32(look.bounds.ceiling[check])
    if look.found[check] < top:
        for j in range(len(state.average)):
            state.average[j] = averages[j]
        return
    for j in range(len(state.average)):
        bound = top / state.inv_scale[j]
        state.average[j] = min(max(averages[j], -bound), bound)


@inner_finite_kernel
def _refresh(state: Averages, setting: Setting) -> None:
    """A centre taken from few rows adds its own error to the averages."""
    power, least, unsure = setting.sizes.power, setting.least_power, 1 / setting.centre_rows
    for j in range(len(power)):
        # The average of a wandering channel is as free as its level, whose variance the covariance has inflated.
        used = min(max(power[j] / least[j], np.float32(1e-3)), np.float32(1))
        state.inv_scale[j] = 1 / np.sqrt(max(state.power[j] / used, np.float32(WHITE_POWER)) + np.float32(unsure))


@inner_finite_kernel
def downweight_unsteady_channels(state: Averages, sizes: Sizes, step_power: F64, spread: F64) -> None:
    """A channel whose residual wanders has shown few independent values, and strays far beyond them now and then.

    At full weight it would set the `channel` limit for all the quiet ones. So it counts for less there, if the
    channel itself is slow too, and so is for `step` to watch.
    """
    for j in range(len(spread)):
        used = min(max(sizes.power[j] * sizes.inv_scale[j] ** 2, np.float32(0.1)), np.float32(1))
        slow = (state.power[j] / used - np.float32(WHITE_BY_CHANCE)) / np.float32(ALL_SLOW)
        sizes.weight[j] = 1 / (1 + DOWNWEIGHT * min(max(slow, 0), 1)) if step_power[j] < spread[j] ** 2 else 1
        # So does one with a heavy tail, which at the rare quantiles of a limit goes further still than `tail` shows.
        heavy = max(sizes.tail[j] ** 2 / (USUAL_TAIL**2 * max(sizes.power[j], np.float32(1))), 1) ** 2
        if len(spread) < NARROWEST_SPIKY:  # among more, the tails of rays would turn down channel after channel
            sizes.weight[j] = min(sizes.weight[j], max(1 / heavy, LEAST_WEIGHT))


def _forget_order(state: Averages) -> None:
    state.average[:] = 0


def _floor(null: Null) -> float:
    return null.student(2 * null.d)


def limit_if_white(state: Averages, rate: float, d: int) -> float:
    """A short history says little about averages. If all have moved as those of independent rows do, theory says it."""
    white = state.inv_scale.min() ** -2 < WHITE_BY_CHANCE
    return float(-special.ndtri(rate / (40 * d))) if white else np.inf  # 4d tails, at a tenth of the rate


CHECK = Check(
    "sustained",
    "a small offset has lasted for several rows",
    0.0,
    _measure,
    _slowly,
    _floor,
    Scope.AVERAGE,
    Blame.OWN,
    state=Averages,
    start=_start,
    stored={"average": "f4 features", "gain": "f4 features", "power": "f4 features"},
    remember=_remember,
    refresh=_refresh,
    forget_order=_forget_order,
)
