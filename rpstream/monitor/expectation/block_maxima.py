"""Limits for alarms, from the largest value that each statistic of each channel reached in each block of past rows.

The limit is a multiple of the sixth largest of up to 16 maxima. So each channel answers for its own tails, five faults
of a kind lift nothing, and what comes in block after block is routine. Blocks double in length as the stream grows, so
that they always cover its whole past, up to `LONGEST` rows each.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32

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

    def count_since(self, rows: int, j: int) -> None:
        """What channel j has reached in the present block has lasted this long, and was no fault after all."""
        covered = self.past[len(self.past) - min(rows // self.length + 1, len(self.past)) :, :, j]
        np.maximum(covered, self.present[:, j], out=covered)

    def usual(self) -> tuple[F32, F32]:
        """The usual maximum, which of few blocks is their median, and the number of rows that it rests on."""
        if not len(self.past):
            return np.zeros_like(self.present), np.zeros_like(self.present)
        ordered, blocks = np.sort(self.past, axis=0), (self.past >= 0).sum(axis=0)
        rank = np.clip((blocks + 1) // 2, 1, RECURRENCES)
        usual = np.take_along_axis(ordered, len(ordered) - rank[None], axis=0)[0]
        return np.maximum(usual, 0), (blocks * self.length).astype(np.float32)

    def widened(self, d: int) -> Self:
        """With more channels, of which nothing is known."""
        more = (0, d - self.present.shape[1])
        self.past = np.pad(self.past, ((0, 0), (0, 0), more), constant_values=UNMEASURED)
        self.present = np.pad(self.present, ((0, 0), more), constant_values=UNMEASURED)
        return self
