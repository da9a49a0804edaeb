"""The largest move since the last row, in channels that move slowly.

It sees a jump that stays within a wandering channel's range. It needs rows in time order, and is blind on the first row
after a gap.

Source: its scale is that of von Neumann and others (1941), "The mean square successive difference".
"""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.check import Blame, Check, Evidence, Look, Null, Outcome, Scope, Setting
from rpstream.monitor.checks.features import peak
from rpstream.monitor.covariance.kernels import FARTHEST
from rpstream.monitor.jit import inner_finite_kernel, inner_kernel

WANDERING = 0.5  # a channel's steps are tested when they are smaller than this share of its spread
ROUNDING = 1e-3  # of its spread: a smaller step is rounding
OLDEST_ANCHOR = 16  # rows for which a jump is still measured from where the channel was
WILDEST_TEACHER = 10.0  # spreads; a larger step says nothing of the usual ones


class Steps(NamedTuple):
    anchor: F64  # the last row that did not jump
    age: F64  # one number: rows since then
    inv_scale: F64
    power: F64
    inv_spread: F64


def _start(evidence: Evidence) -> Steps:
    rows, chosen, d = evidence.rows, evidence.chosen, evidence.rows.shape[1]
    squares = np.diff(rows, axis=0)[chosen[1:] & chosen[:-1]] ** 2
    power = np.nansum(squares, axis=0) / np.maximum((squares >= 0).sum(axis=0), 1)
    return Steps(np.full(d, np.nan), np.ones(1), np.zeros(d), power, np.zeros(d))


@inner_kernel
def _measure(state: Steps, look: Look, steps: F32, gross: bool) -> float:
    """A move may grow with the root of the anchor's age, as a random walk does."""
    row, scratch, allowance = look.row, look.scratch, 1 / np.sqrt(state.age[0])
    for j in range(len(row)):
        step = (row[j] - state.anchor[j]) * state.inv_scale[j] * allowance
        step = step if step == step else 0.0
        step = step if step < FARTHEST else FARTHEST
        steps[j] = step if step > -FARTHEST else -FARTHEST
        scratch[j] = abs(steps[j])
    return peak(scratch, len(row))


def _slowly(state: Steps, look: Look) -> float:
    return float(np.abs(np.nan_to_num((look.row - state.anchor) * state.inv_scale)).max() / np.sqrt(state.age[0]))


@inner_kernel
def _remember(state: Steps, look: Look, steps: F32, check: int, outcome: Outcome) -> None:
    row, anchor, power, inv_scale = look.row, state.anchor, state.power, state.inv_spread
    if outcome.taught and state.age[0] == 1:
        rate = 1 / min(outcome.taught, outcome.window)
        for j in range(len(row)):
            square = (row[j] - anchor[j]) ** 2
            usable = square * inv_scale[j] * inv_scale[j] < WILDEST_TEACHER**2  # false for a missing cell too
            power[j] += rate * (square - power[j]) if usable else 0.0
    if outcome.fired >> check & 1 and state.age[0] < OLDEST_ANCHOR:
        state.age[0] += 1
    else:
        state.age[0] = 1
        for j in range(len(row)):
            anchor[j] = row[j]


@inner_finite_kernel
def _refresh(state: Steps, setting: Setting) -> None:
    tested, spread, floor = setting.tested, setting.spread, setting.floor
    for j in range(len(spread)):
        step = max(np.sqrt(state.power[j]), floor[j], ROUNDING * spread[j])
        state.inv_scale[j] = 1 / step if tested[j] > 0 and step < WANDERING * spread[j] else 0.0
        state.inv_spread[j] = 1 / spread[j] if tested[j] > 0 else 0.0


def _forget_order(state: Steps) -> None:
    state.anchor[:], state.age[0] = np.nan, 1


def _floor(null: Null) -> float:
    return null.student(16 * null.d)  # each channel either way, at an eighth of the rate


CHECK = Check(
    "step",
    "a slow channel jumped since the last row",
    1.0,
    _measure,
    _slowly,
    _floor,
    Scope.PAIR,
    Blame.OWN,
    state=Steps,
    start=_start,
    stored={"anchor": "f8 d", "age": "f8 1", "gain": "f8 d", "power": "f8 d", "spread_gain": "f8 d"},
    remember=_remember,
    refresh=_refresh,
    forget_order=_forget_order,
)
