"""Rows that only repeat the last, as when a logger polls faster than its instrument measures.

They are one observation. Learned as many, they would make the noise look smaller than it is. Where few channels move,
equal rows come by chance, and each counts.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.jit import lean_kernel
from rpstream.monitor.verdict import Outcome

FRESH, EXPECTED, OVERDUE = range(3)  # an overdue repeat is one more than this stream usually sends
LIVELY = 4  # channels, and a quarter of all, that moved at the last change: no chance leaves as many as they were
LONGEST_HABIT = 256  # repeats; more are a stuck instrument, however often it sticks
RUN, MOVED, RUNS = 0, 1, 2  # places in `counts`: repeats so far, channels that last moved, and the last three runs


@dataclass(eq=False)
class Repeats:
    last: F64
    counts: I64
    outcome: Outcome | None = None  # of the last observation
    settled: bool = False  # that was regular, and in the regime of the one before

    @classmethod
    def of(cls, d: int) -> Self:
        return cls(np.full(d, np.inf), np.zeros(RUNS + 3, np.int64))

    def kinds(self, rows: F64) -> I64 | None:
        """What each row is, or None if all are fresh."""
        kinds = np.empty(len(rows), np.int64)
        return kinds if _classify(rows, self.last, self.counts, kinds) else None


@lean_kernel
def _classify(rows: F64, last: F64, counts: I64, kinds: I64) -> bool:
    found, d = False, len(last)
    for i in range(len(rows)):
        row, before, moved = rows[i], rows[i - 1] if i else last, 0
        for j in range(d):
            moved += (row[j] != before[j]) & ((row[j] == row[j]) | (before[j] == before[j]))
        kinds[i] = FRESH
        if moved:
            counts[RUNS], counts[RUNS + 1], counts[RUNS + 2] = counts[RUNS + 1], counts[RUNS + 2], counts[RUN]
            counts[RUN], counts[MOVED] = 0, moved * (before[0] != np.inf)
        elif counts[MOVED] >= max(LIVELY, d // 4):
            counts[RUN] += 1
            a, b, c = counts[RUNS], counts[RUNS + 1], counts[RUNS + 2]
            habit = max(min(a, b), min(max(a, b), c))
            kinds[i] = EXPECTED if 0 < habit <= LONGEST_HABIT and counts[RUN] <= habit + 1 + habit // 4 else OVERDUE
            found = True
    for j in range(d if len(rows) else 0):
        last[j] = rows[-1, j]
    return found
