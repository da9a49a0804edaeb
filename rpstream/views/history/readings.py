"""A tested batch, in the terms that the pictures need."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from rpstream.monitor.arrays import F64
from rpstream.monitor.intake.times import LOCAL, Times
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import Channel, Verdicts


class Cells(NamedTuple):
    """Consecutive rows, by channels. NaN is what is not known."""

    first: int
    seconds: F64
    values: F64
    expected: F64
    tolerance: F64  # half the width of the usual band

    @property
    def end(self) -> int:
        return self.first + len(self.seconds)

    def between(self, start: int, stop: int) -> "Cells":
        rows = slice(start - self.first, stop - self.first)
        return Cells(start, self.seconds[rows], self.values[rows], self.expected[rows], self.tolerance[rows])


class Readings(NamedTuple):
    names: Sequence[Channel]
    cells: Cells  # as they were tested
    raw_names: Sequence[Channel]
    raw: F64  # as they came
    zoned: bool  # False where the rows' times are dates with no zone

    @classmethod
    def of(
        cls, monitor: Monitor, first: int, raw: F64, verdicts: Verdicts, times: Sequence[Any] | None, now: float
    ) -> Self:
        """For the batch that the monitor has just learned. Rows with no dates are given `now`, which may be NaN."""
        inside, seconds, zoned = Internal(monitor), np.full(len(raw), now), True
        if times and (given := Times.of(times)).calendar.any():
            seconds, zoned = np.where(given.calendar, given.seconds, np.nan), LOCAL not in given.kinds
        cells = Cells(first, seconds, inside.as_learned(raw), verdicts.expected, verdicts.tolerance)
        return cls(inside.tested, cells, inside.names or range(inside.width), raw, zoned)
