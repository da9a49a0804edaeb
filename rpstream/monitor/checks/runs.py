"""Patterns among flagged rows: a run that is a shift, and a fault that keeps coming back."""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.checks.check import Bounds
from rpstream.monitor.checks.each import CHECKS, INSTANT
from rpstream.monitor.jit import inner_kernel

RUN, DENSE_RUN, QUIET = 8, 12, 2  # flagged rows: in a row or of the last SPAN to start a shift, and to end it
SPAN = 16
LONG_STREAK = 6  # rows; chance seldom holds an average just over its limit for longer
SHIFT_BEGAN, SHIFT_ENDED = 1, 2
NO_CULPRIT = -9
SAME_PLACE = 2  # channels
OVER_SMOOTHING = 0.35  # so that two crossings in a row pass a half, and five pass 0.85
# The share of close calls that were over the limit, from which a check is taken to see a recurring fault.
ENOUGH_IN_ONE_PLACE = 0.5
ENOUGH_ANYWHERE = np.array([1.0 if check.jumpy else 0.85 for check in CHECKS])


class Runs(NamedTuple):
    """One number each, but for `over_share`, which has one a check."""

    flags: I64  # the last SPAN rows, as bits
    shifting: I64
    streak: I64
    culprit: I64  # the worst channel of the last flagged row
    over_share: F64


def no_runs() -> Runs:
    flags, shifting, streak, culprit = np.zeros((4, 1), np.int64)
    return Runs(flags, shifting, streak, culprit, np.zeros(len(CHECKS)))


@inner_kernel
def note_flag(runs: Runs, flagged: bool) -> int:
    """Say when a run of flagged rows becomes a shift, or stops being one."""
    runs.flags[0] = bits = (runs.flags[0] << 1 | flagged) & (1 << SPAN) - 1
    count = 0
    for place in range(SPAN if bits else 0):
        count += bits >> place & 1
    if runs.shifting[0]:
        runs.shifting[0] = count > QUIET
        return 0 if runs.shifting[0] else SHIFT_ENDED
    runs.shifting[0] = count >= DENSE_RUN or (bits + 1) % (1 << RUN) == 0
    return SHIFT_BEGAN if runs.shifting[0] else 0


def take_back_flag(runs: Runs) -> None:
    """The last row counts toward no run after all."""
    runs.flags[0] &= ~1
    runs.shifting[0] = runs.streak[0] = 0


def hold_in_shift(runs: Runs) -> None:
    runs.flags[0], runs.shifting[0] = (1 << SPAN) - 1, 1


@inner_kernel
def recurs(runs: Runs, found: F32, bounds: Bounds, culprit: int) -> bool:
    """Whether a flagged row looks like a recurring fault, which must teach nothing however small it is.

    A limit that is too low has more close calls just under it than rows over it. A fault stands apart, and
    mostly comes back in the same place.
    """
    recurring, same_place = False, abs(culprit - runs.culprit[0]) <= SAME_PLACE
    if culprit != NO_CULPRIT:
        runs.culprit[0] = culprit
    for check in range(INSTANT):
        if found[check] > bounds.approach[check]:
            over = found[check] > bounds.limit[check]
            runs.over_share[check] += OVER_SMOOTHING * (over - runs.over_share[check])
            enough = ENOUGH_IN_ONE_PLACE if same_place else ENOUGH_ANYWHERE[check]
            recurring |= over and runs.over_share[check] > enough
    return recurring
