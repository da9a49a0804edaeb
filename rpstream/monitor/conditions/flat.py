"""Noticing channels that stick, go missing or go quiet, and when they come back.

A channel *rests* while its steps are under a fifth of its median step. It is told of once a rest is four times as long
as its rests lately were, so a coarse or seldom logged sensor is not. A rest that was told of becomes usual only when it
has come `RECURRENCES` times.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F64
from rpstream.monitor.change import ADOPTED, FLAT, QUIET, RECOVERED, Change, Stage
from rpstream.monitor.expectation.block_maxima import RECURRENCES
from rpstream.monitor.expectation.sample import HORIZON
from rpstream.monitor.jit import Direct, inner_kernel, lean_kernel
from rpstream.monitor.jit.lanes import LANES, count, span, where
from rpstream.monitor.policy import LONG_STAY, Policy
from rpstream.monitor.switches import ON

LAST, REST, ALLOWED, MOVES, STEP, STILL, DUE, TOLD, COMINGS = range(FIELDS := 9)
SHORTEST_REST = 32.0  # rows; and the moves that a channel must have made before it can be said to stop
SMALL, CLEAR = 0.2, 0.5  # of the median step: one that does not end a rest, and one that ends a rest that was told of


@dataclass(eq=False)
class FlatWatch:
    state: F64

    @classmethod
    def of(cls, d: int) -> Self:
        watch = cls(np.zeros((FIELDS, d)))
        watch.state[LAST], watch.state[ALLOWED], watch.state[DUE] = np.nan, SHORTEST_REST, SHORTEST_REST
        return watch

    def advance(self, rows: F64, policy: Policy) -> list[Change]:
        changes: list[Change] = []
        done, rows = 0, np.ascontiguousarray(rows)
        while (done := _ADVANCE.call(rows, done, self.state, SMALL * ON.quiet)) < len(rows):
            changes += self._review(rows[done], done, policy)
            done += 1
        return changes

    def accept(self) -> None:
        """Channels that rest now may go on doing so."""
        self.state[DUE, self.state[TOLD] > 0] = np.inf
        self.state[TOLD] = 0

    def _review(self, row: F64, at: int, policy: Policy) -> list[Change]:
        state, changes = self.state, []
        due, untold = state[REST] >= state[DUE], state[TOLD] == 0
        if (due & untold).any():  # channels that stopped together are due within a few rows of each other
            due |= untold & (state[REST] >= 0.75 * state[DUE]) & (state[STILL] >= SHORTEST_REST / 2)
        for j in np.flatnonzero(due).tolist():
            rest, was = state[REST, j], state[TOLD, j]
            if was and (state[DUE, j] == 0 or policy.adopts):
                cause = ADOPTED if state[DUE, j] else RECOVERED
                changes.append(Change(at, Stage.ENDED, FLAT if was == 1 else QUIET, j, value=row[j], cause=cause))
                state[TOLD, j], state[DUE, j] = 0, np.inf if state[DUE, j] else state[ALLOWED, j]
            elif was or state[MOVES, j] < SHORTEST_REST:
                state[DUE, j] = rest + LONG_STAY if was else np.inf
            else:
                stuck = 2 * state[STILL, j] > rest
                changes.append(Change(at, Stage.BEGAN, FLAT if stuck else QUIET, j, value=row[j], age=int(rest) - 1))
                state[TOLD, j], state[DUE, j] = 1 if stuck else 2, rest + LONG_STAY
                state[COMINGS, j] += policy.adopts
        return changes


@lean_kernel
def _advance(rows: F64, first: int, state: F64, small: float) -> int:
    """Returns the index of the first row at which some channel is due for a review, or the number of rows."""
    last, rest, moves, usual, still, due = state[LAST], state[REST], state[MOVES], state[STEP], state[STILL], state[DUE]
    for i in range(first, len(rows)):
        row, found, d = rows[i], 0, rows.shape[1]
        for start in range(0, d, LANES):
            j = span(start, d)
            value, before = row[j], last[j]
            step = abs(value - before)
            large = step > small * usual[j]
            if count(large & (rest[j] >= SHORTEST_REST / 4), j):
                for channel in range(start, min(start + LANES, d)):
                    if rest[channel] >= SHORTEST_REST / 4:
                        _end_long_rest(state, channel, abs(row[channel] - last[channel]), small)
            moved, short, young = step > 0, rest[j] < SHORTEST_REST / 4, moves[j] < SHORTEST_REST
            rest[j] = rested = where(short & large, 0, rest[j] + 1)
            # A median that is tracked by small factors, and by large ones at first. A long rest does not move it.
            factor = where(step > usual[j], where(young, 1.3, 1.01), where(young, 1 / 1.3, 1 / 1.01))
            usual[j] = where(moved & (short | young), where(usual[j] > 0, usual[j] * factor, step), usual[j])
            if count(young, j):  # beyond that they need not be counted
                moves[j] += moved & young
            still[j], last[j] = where(moved, 0, still[j] + 1), where(value == value, value, before)
            found += count(rested >= due[j], j)
        if found:
            return i
    return len(rows)


@inner_kernel
def _end_long_rest(state: F64, j: int, step: float, small: float) -> None:
    told, rest = state[TOLD, j] > 0, state[REST, j]
    if step > (CLEAR if told and small else small) * state[STEP, j]:
        usual = (not told and state[DUE, j] < np.inf) or state[COMINGS, j] >= RECURRENCES
        usual |= state[MOVES, j] < SHORTEST_REST
        state[ALLOWED, j] = max(state[ALLOWED, j] * np.exp(-rest / HORIZON), 4 * rest * usual, SHORTEST_REST)
        state[REST, j], state[DUE, j] = 0, 0 if told else state[ALLOWED, j]


_ADVANCE = Direct(_advance)
