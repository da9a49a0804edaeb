"""Noticing channels that stop moving, or stop giving values."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F64
from rpstream.monitor.jit import lean_kernel

LAST, RUN, ALLOWED, MOVES = range(4)
SHORTEST_FLAT = 32.0
LIVELY = 32  # moves that a channel must have made since it was last called flat


@dataclass(eq=False)
class FlatWatch:
    """A channel is flat once it repeats a value four times as long as it lately has, so a coarse sensor is not."""

    state: F64

    @classmethod
    def of(cls, d: int) -> Self:
        watch = cls(np.zeros((4, d)))
        watch.state[LAST], watch.state[ALLOWED] = np.nan, SHORTEST_FLAT
        return watch

    def advance(self, rows: F64) -> list[tuple[int, list[int]]]:
        """The rows at which channels went flat, each with those channels."""
        found, done = [], 0
        while done < len(rows):
            count, stopped = _advance(rows[done:], self.state)
            done += count
            if stopped:
                flat = (self.state[RUN] >= self.state[ALLOWED]) & (self.state[MOVES] >= LIVELY)
                self.state[MOVES, flat] = 0
                found.append((done - 1, np.flatnonzero(flat).tolist()))
        return found


@lean_kernel
def _advance(rows: F64, state: F64) -> tuple[int, bool]:
    last, run, allowed, moves = state[LAST], state[RUN], state[ALLOWED], state[MOVES]
    for i in range(len(rows)):
        row, flat = rows[i], 0
        for j in range(len(row)):
            value, before, length = row[j], last[j], run[j]
            moved = (value == value) & (value != before)
            bound = max(allowed[j] * 0.9999, 4 * length, SHORTEST_FLAT) if moved else allowed[j]
            length = 0.0 if moved else length + 1
            count = moves[j] + moved
            last[j], run[j], allowed[j], moves[j] = value if moved else before, length, bound, count
            flat += (length >= bound) & (count >= LIVELY)
        if flat:
            return i + 1, True
    return len(rows), False
