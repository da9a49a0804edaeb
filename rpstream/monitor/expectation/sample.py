"""A bounded random sample of old rows: reservoir sampling (Vitter, 1985), biased toward the last `HORIZON` rows.

A chosen row waits in a queue until it is old, so that a fault can be found before it vouches for itself.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rpstream.monitor.arrays import F32, I64
from rpstream.monitor.policy import LONG_STAY

MOST_ROWS, FEWEST_ROWS, MOST_CELLS = 512, 128, 32_768  # twice the rows caught no more faults on real plants
HORIZON = 16_384  # rows; a quarter of this forgot seasons that came back
DELAY = 512  # rows, or half the stream while that is less; a creep of 1,000 rows is caught as often as with twice this
DROPPED, NORMAL, WITHHELD = range(3)  # the standing of a queued row; the last while an alarm stands


class Queue(NamedTuple):
    """The rows that have been chosen, in order. The kernel fills each in as it comes."""

    numbers: I64
    rows: F32
    standing: I64
    cursor: I64  # one number: the first that is yet to come


@dataclass(eq=False)
class Sample:
    rows: F32  # NaN in a missing cell
    queue: Queue
    count: int  # slots in use

    @classmethod
    def of(cls, first: F32) -> Self:
        """From a stream's first rows, which need not wait."""
        d, none = first.shape[1], np.zeros(0, np.int64)
        size = min(max(MOST_CELLS // d, FEWEST_ROWS), MOST_ROWS)
        sample = cls(np.zeros((size, d), np.float32), Queue(none, first[:0], none, np.zeros(1, np.int64)), 0)
        sample.admit(first, np.arange(len(first)), len(first))
        return sample

    def advance(self, seen: int, until: int, wait: bool = True) -> bool:
        """Choose which rows to keep from `seen` to `until`, and admit those that are now old. Says whether any were."""
        numbers, rows, standing, _ = self.queue
        come = (standing == NORMAL) | ((standing == WITHHELD) & (numbers > seen - 2 * LONG_STAY))
        old = (standing == NORMAL) & (numbers < (max(seen - DELAY, seen // 2) if wait else seen))
        self.admit(rows[old], numbers[old], 0)
        ahead, waiting = np.arange(seen, until), come & ~old
        chosen = ahead[_scrambled(ahead) % np.minimum(ahead + 1, HORIZON) < len(self.rows)]
        self.queue = Queue(
            np.concatenate([numbers[waiting], chosen]),
            np.concatenate([rows[waiting], np.zeros((len(chosen), rows.shape[1]), np.float32)]),
            np.concatenate([standing[waiting], np.zeros_like(chosen)]),
            np.array([np.count_nonzero(waiting)]),
        )
        return bool(old.any())

    def withhold_since(self, number: int) -> None:
        """The rows from this one on belong to a fault."""
        self.queue.standing[(self.queue.numbers >= number) & (self.queue.standing == NORMAL)] = WITHHELD

    def settle(self, standing: int) -> None:
        """The fault has been adopted, or is over."""
        self.queue.standing[self.queue.standing == WITHHELD] = standing

    def admit(self, rows: F32, numbers: I64, salt: int) -> None:
        """Into empty slots, and then in place of rows chosen at random."""
        free = min(len(self.rows) - self.count, len(rows))
        self.rows[self.count : self.count + free] = rows[:free]
        self.count += free
        self.rows[_scrambled(~numbers[free:] - salt) % len(self.rows)] = rows[free:]


def _scrambled(numbers: I64) -> I64:
    """A hash of each (SplitMix64's constants), so that no generator is stored and no cycle is in step with it."""
    mixed = (numbers + 1).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(33)).view(np.int64)
