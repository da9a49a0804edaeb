"""Patterns among flagged rows: a run that is a shift, and a fault that keeps coming back."""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.checks.check import Bounds
from rpstream.monitor.checks.each import CHECKS, INSTANT, PLACE
from rpstream.monitor.jit import inner_kernel, lean_kernel

RUN = 8  # flagged rows in a row that start a shift, as in the Western Electric rule for runs
SPAN = 2 * RUN  # three quarters of this many rows start one too
QUIET = 2  # flagged rows of the last SPAN at which a shift ends, so that a false alarm or two cannot prolong it
OVER_SMOOTHING = 0.35  # so that two exceedances with no close call between them pass a half, and seven pass 0.95
RECURS_IN_PLACE, RECURS_ANYWHERE = 0.5, 0.95  # shares; a heavy tail often gives a few in a row, in any channels
SAME_PLACE = 2  # channels; a peak's top is found to within this
MODE = PLACE["mode"]


class Runs(NamedTuple):
    """One number each, but for `over_share`, which has one a check."""

    flags: I64  # the last SPAN rows, as bits
    shifting: I64
    streak: I64
    culprit: I64  # the worst channel of the last flagged row
    over_share: F64  # the EWMA of exceedances, among the rows that came close to the limit


def no_runs() -> Runs:
    flags, shifting, streak, culprit = np.zeros((4, 1), np.int64)
    return Runs(flags, shifting, streak, culprit, np.zeros(len(CHECKS)))


@lean_kernel
def note_row(runs: Runs, flagged: bool, convincing: bool) -> bool:
    """Returns whether a shift began or ended. A flag that is not `convincing` counts only once the streak is long."""
    runs.streak[0] = runs.streak[0] + 1 if flagged else 0
    runs.flags[0] = bits = (runs.flags[0] << 1 | (convincing or runs.streak[0] >= RUN - 1)) & (1 << SPAN) - 1
    count, was = 0, runs.shifting[0]
    for place in range(SPAN if bits else 0):
        count += bits >> place & 1
    runs.shifting[0] = count > QUIET if was else 4 * count >= 3 * SPAN or (bits + 1) % (1 << RUN) == 0
    return runs.shifting[0] != was


def hold_in_shift(runs: Runs) -> None:
    runs.flags[0], runs.shifting[0] = (1 << SPAN) - 1, 1


@inner_kernel
def recurs(runs: Runs, found: F32, bounds: Bounds, culprit: int) -> bool:
    """Whether a flagged row looks like a recurring fault, which must teach nothing however small it is.

    A limit that is too low has more close calls just under it than rows over it. A fault stands apart, and
    mostly comes back in the same place. But a row that is far along a component is the tail of a variation that normal
    rows have too. The `culprit` of a regular row is -1.
    """
    recurring, enough = False, RECURS_IN_PLACE if abs(culprit - runs.culprit[0]) <= SAME_PLACE else RECURS_ANYWHERE
    if culprit >= 0:
        runs.culprit[0] = culprit
    for check in range(INSTANT):
        if found[check] > bounds.approach[check]:
            over = found[check] > bounds.limit[check]
            runs.over_share[check] += OVER_SMOOTHING * (over - runs.over_share[check])
            recurring |= over and runs.over_share[check] > enough
    return recurring and found[MODE] <= bounds.limit[MODE]
