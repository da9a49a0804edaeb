"""The EWMA of the squared radius.

It sees a small lasting rise in noise. It does not see a fall, which `flat` tells of when it is complete.

Source: MacGregor and Harris (1993), "The exponentially weighted moving variance".
"""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.check import Check, Evidence, Look, Null, Outcome, Scope
from rpstream.monitor.checks.each.sustained import SMOOTHING
from rpstream.monitor.checks.features import CLIP
from rpstream.monitor.jit import inner_kernel

RADIUS = 1  # that check's place in the list
AVERAGED_SPREAD = 0.2  # the root of the variance that averaging leaves of independent radii
HIGHEST_FLOOR = 1.5  # under the root of CLIP, which the average can never pass


class Scatter(NamedTuple):
    square: F64  # one number


def _start(evidence: Evidence) -> Scatter:
    return Scatter(np.ones(1))


@inner_kernel
def _measure(state: Scatter, look: Look, mine: F32, gross: bool) -> float:
    pull = state.square[0] if gross else min(np.float64(look.found[RADIUS]) ** 2, CLIP)
    return np.sqrt((1 - SMOOTHING) * state.square[0] + SMOOTHING * pull)


def _slowly(state: Scatter, look: Look) -> float:
    return float(np.sqrt(state.square[0] + SMOOTHING * (min(np.mean(look.y**2), CLIP) - state.square[0])))


@inner_kernel
def _remember(state: Scatter, look: Look, mine: F32, check: int, outcome: Outcome) -> None:
    state.square[0] = min(look.found[check], look.bounds.ceiling[check]) ** 2


def _forget_order(state: Scatter) -> None:
    state.square[0] = 1


def _floor(null: Null) -> float:
    """An average of the radius varies at least this much, however calm it has been so far.

    In a short history the typical radius is the better guide to its level, though only the median of so many rows.
    """
    typical, width = null.typical["radius"], null.limit["radius"] - null.typical["radius"]
    unsure = np.sqrt(AVERAGED_SPREAD**2 + 1 / null.rows)
    least = max(null.typical["scatter"] + AVERAGED_SPREAD * width, typical + unsure * width)
    return min(max(least, 1), HIGHEST_FLOOR)


CHECK = Check(
    "scatter",
    "the latest rows are noisier than usual",
    0.5,
    _measure,
    _slowly,
    _floor,
    Scope.AVERAGE,
    state=Scatter,
    start=_start,
    stored={"square": "f8 1"},
    remember=_remember,
    forget_order=_forget_order,
)
