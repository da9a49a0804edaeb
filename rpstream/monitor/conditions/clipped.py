"""Noticing channels that keep hitting the top of the instrument's range.

A channel's highest value is otherwise its rarest. A coarse channel comes back to it too, but more often to the next.
A top of zero is a machine that is switched off, such as a vacuum pump.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.change import CLIPPED, Change, Stage
from rpstream.monitor.jit import Direct, inner_kernel, lean_kernel

ARRIVALS, TIMES_THE_NEXT = 8, 3  # at the top: this many, and this many more for each at the next value down
CALM = 256
FORGOTTEN = 4096  # rows with no arrival after which a channel may be told of again


class Tops(NamedTuple):
    top: F64
    second: F64
    at_top: I64  # arrivals
    at_second: I64
    last_at_top: I64  # the row


@dataclass(eq=False)
class ClipWatch:
    tops: Tops
    told: int = 0  # how many channels the last notice had
    calm: int = 0

    @classmethod
    def of(cls, d: int) -> Self:
        return cls(Tops(np.full(d, -np.inf), np.full(d, -np.inf), *(np.zeros(d, np.int64) for _ in range(3))))

    def advance(self, rows: F64, first: int) -> list[tuple[int, list[int]]]:
        """The rows to tell of, each with its clipped channels. A peak's flanks are told of when they double those."""
        found, done, tops, rows = [], 0, self.tops, np.ascontiguousarray(rows)
        while (done := _ADVANCE.call(rows, done, first, tops)) < len(rows):
            clipped = tops.at_top >= ARRIVALS + TIMES_THE_NEXT * tops.at_second
            channels = np.flatnonzero(clipped & (first + done - tops.last_at_top < FORGOTTEN)).tolist()
            if len(channels) >= 2 * self.told or len(channels) == 1:
                found.append((done, channels))
                self.told = len(channels)
            done += 1
        return found

    def ended(self, rows: F64, standing: list[tuple[str, int]], begun: list[Change]) -> list[Change]:
        """An alarm for clipping ends once `CALM` rows have had no channel of it at its top."""
        changes, channels = list[Change](), {j for reason, j in standing if reason == CLIPPED}
        starts = [change for change in begun if change.reason == CLIPPED]
        for at in range(len(rows)) if channels or starts else ():
            channels |= {change.channel for change in starts if change.at == at}
            self.calm = 0 if not channels or any(rows[at, j] >= self.tops.top[j] for j in channels) else self.calm + 1
            if self.calm >= CALM:
                changes += [Change(at, Stage.ENDED, CLIPPED, j, 0.0) for j in sorted(channels)]
                channels = set()
        return changes


@lean_kernel
def _advance(rows: F64, start: int, first: int, tops: Tops) -> int:
    """Returns the index of the first row at which a channel becomes clipped, or the number of rows."""
    second = tops.second
    for i in range(start, len(rows)):
        row, became = rows[i], False
        for block in range(0, len(row), 64):
            part, bar, high = row[block : block + 64], second[block:], 0
            for j in range(len(part)):
                high += part[j] >= bar[j]
            for k in range(len(part) if high else 0):
                if part[k] >= bar[k]:
                    became |= _arrive(tops, block + k, part[k], first + i)
        if became:
            return i
    return len(rows)


@inner_kernel
def _arrive(tops: Tops, j: int, value: float, number: int) -> bool:
    """At the second highest value or above. Returns whether the channel has now become clipped."""
    top, second, at_top, at_second, last_at_top = tops
    if value == top[j]:
        since, last_at_top[j] = number - last_at_top[j], number
        enough = ARRIVALS + TIMES_THE_NEXT * at_second[j]
        if since >= FORGOTTEN and at_top[j] >= enough:
            at_top[j] = 0
        at_top[j] += since > 1 and value != 0
        if at_top[j] == enough and since > 1:
            at_top[j] += 2**40  # told, whatever the next value down does from now on
            return True
    elif top[j] < value < np.inf:
        second[j], at_second[j] = top[j], at_top[j] % 2**40
        top[j], at_top[j], last_at_top[j] = value, 1, number
    elif value < top[j]:
        second[j], at_second[j] = value, at_second[j] * (value == second[j]) + 1
    return False


_ADVANCE = Direct(_advance)
