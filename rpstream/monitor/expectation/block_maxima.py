"""Limits for alarms, from the largest value that each statistic of each channel reached in each block of past rows.

The limit is a multiple of the sixth largest of up to 16 maxima. So each channel answers for its own tails, five faults
of a kind lift nothing, and what comes in block after block is routine. Blocks double in length as the stream grows, so
that they always cover its whole past, up to `LONGEST` rows each.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.jit import lean_finite_kernel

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
        found = np.empty((2 + RECURRENCES, *self.present.shape), np.float32)
        _usual(self.past.reshape(len(self.past), self.present.size), self.length, found.reshape(len(found), -1))
        return found[:2]

    def widened(self, d: int) -> Self:
        """With more channels, of which nothing is known."""
        more = (0, d - self.present.shape[1])
        self.past = np.pad(self.past, ((0, 0), (0, 0), more), constant_values=UNMEASURED)
        self.present = np.pad(self.present, ((0, 0), more), constant_values=UNMEASURED)
        return self


@lean_finite_kernel
def _usual(past: F32, length: int, found: F32) -> None:
    """After its two results, `found` has room for the largest maxima in order."""
    passing, blocks, largest = found[0], found[1], found[2:]
    for place in range(len(found)):
        for j in range(len(blocks)):
            found[place, j] = 0
    for block in range(len(past)):
        for j in range(len(blocks)):
            passing[j], blocks[j] = past[block, j], blocks[j] + np.float32(past[block, j] >= 0)
        for rank in range(min(block + 1, RECURRENCES)):
            top = largest[rank]
            for j in range(len(blocks)):
                top[j], passing[j] = max(top[j], passing[j]), min(top[j], passing[j])
    for j in range(len(blocks)):
        passing[j] = largest[min(max(int(blocks[j] - 1) // 2, 0), RECURRENCES - 1), j]
        blocks[j] *= length
