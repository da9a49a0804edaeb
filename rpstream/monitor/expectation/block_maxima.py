"""Limits for alarms, from the largest value that each statistic of each channel reached in each block of past rows.

The limit is a multiple of the sixth largest of up to 16 maxima. So each channel answers for its own tails, five faults
of a kind lift nothing, and what comes in block after block is routine. Blocks double in length as the stream grows, so
that they always cover its whole past, up to `LONGEST` rows each.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, widened
from rpstream.monitor.expectation.extremes import largest_of
from rpstream.monitor.jit import lean_kernel

BLOCKS, SHORTEST, LONGEST = 16, 32, 1024
RECURRENCES = 6  # comings from which a thing is routine
UNMEASURED = -1.0


@dataclass(eq=False)
class BlockMaxima:
    past: F32  # blocks by statistics by channels, oldest first
    present: F32
    length: int = SHORTEST
    filled: int = 0  # rows in the present block

    @classmethod
    def of(cls, statistics: int, d: int) -> Self:
        return cls(np.zeros((0, statistics, d), np.float32), np.full((statistics, d), UNMEASURED, np.float32))

    @property
    def rows_left(self) -> int:
        return self.length - self.filled

    def close_block(self) -> None:
        past, self.filled = np.concatenate([self.past[1 - BLOCKS :], self.present[None]]), 0
        if len(past) == BLOCKS and self.length < LONGEST:
            past, self.length = np.maximum(past[::2], past[1::2]), 2 * self.length
        self.past, self.present[:] = past, UNMEASURED

    def count_since(self, ages: F64, channels: I64) -> None:
        """What these channels have reached in the present block has lasted so many rows, and was no fault after all."""
        covered = np.arange(len(self.past))[::-1, None, None] <= ages // self.length
        past = self.past[:, :, channels]
        self.past[:, :, channels] = np.where(covered, np.maximum(past, self.present[:, channels]), past)

    def usual(self) -> F32:
        """The usual maximum, which of few blocks is their median; and the number of rows that it rests on."""
        found = np.empty((2, *self.present.shape), np.float32)
        largest, blocks = largest_of(self.past.reshape(len(self.past), self.present.size), RECURRENCES, 0.0)
        _pick_usual(largest, blocks, self.length, found.reshape(2, -1))
        return found

    def usual_of_one(self) -> tuple[float, int]:
        """The same where there is one statistic of one channel, for which arrays would take ten times as long."""
        measured = sorted((top for top in self.past.ravel().tolist() if top >= 0), reverse=True)
        rank = min((len(measured) - 1) // 2, RECURRENCES - 1)
        return measured[rank] if measured else 0.0, len(measured) * self.length

    def widened(self, d: int) -> Self:
        """With more channels, of which nothing is known."""
        self.past, self.present = widened(self.past, d, UNMEASURED), widened(self.present, d, UNMEASURED)
        return self


@lean_kernel
def _pick_usual(largest: F32, blocks: I64, length: int, found: F32) -> None:
    for j in range(len(blocks)):
        found[0, j], found[1, j] = largest[min(max(blocks[j] - 1, 0) // 2, RECURRENCES - 1), j], blocks[j] * length
