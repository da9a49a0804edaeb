"""Rows with their times: what every way into a monitor is turned into first."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64
from rpstream.monitor.intake.rows import Names, as_row, as_rows, is_frame, time_column
from rpstream.monitor.intake.times import Times


@dataclass(slots=True, eq=False)
class Batch:
    values: F64  # rows by channels, in the monitor's order
    channels: Names = None
    times: Times | None = None
    breaks: Sequence[int] = ()  # rows, in order, that are known not to follow the one before, as after a pause
    stamps: Any = None  # the times as they were given
    index: Any = None  # a pandas frame's

    def __len__(self) -> int:
        return len(self.values)

    def part(self, start: int, stop: int) -> "Batch":
        if start == 0 and stop >= len(self.values):
            return self
        rows = slice(start, stop)
        breaks = [at - start for at in self.breaks if start <= at < stop]
        stamps, index = (None if column is None else column[rows] for column in (self.stamps, self.index))
        return Batch(self.values[rows], self.channels, self.times and self.times.part(rows), breaks, stamps, index)


def batch_of_rows(rows: Any, times: Any, known: Names) -> Batch:
    """Without `times`, a frame's or a table's own are taken. A `Batch` passes as it is."""
    if isinstance(rows, Batch):
        return rows
    if times is None and type(rows) is np.ndarray:
        return Batch(*as_rows(rows, known))
    index = rows.index if hasattr(rows, "iloc") else None
    return _timed(*as_rows(rows, known), _own_times(rows) if times is None else times, index)


def batch_of_row(row: Any, time: Any, known: Names) -> Batch:
    values, names = as_row(row, known)
    if time is None and type(row) is np.ndarray:
        return Batch(values, names)
    if time is None and isinstance(getattr(row, "name", None), datetime):  # a row of a pandas frame
        time = row.name
    if time is None:
        return _timed(values, names, _own_times(row)) if is_frame(row) else Batch(values, names)
    several = not isinstance(time, str) and hasattr(time, "__len__")
    return _timed(values, names, time if several else [time])


def _timed(values: F64, names: Names, stamps: Any, index: Any = None) -> Batch:
    if stamps is None:
        return Batch(values, names, index=index)
    if hasattr(stamps, "__next__"):
        stamps = list(stamps)
    times = Times.of(stamps)
    if len(times.seconds) != len(values):
        raise InputError(f"there are {len(times.seconds):,} times for {len(values):,} rows")
    return Batch(values, names, times, (), stamps.array if hasattr(stamps, "iloc") else stamps, index)


def _own_times(rows: Any) -> Any:
    if not is_frame(rows):
        return getattr(rows, "times", None)
    if hasattr(rows, "iloc"):
        return rows.index if rows.index.dtype.kind == "M" else None
    return None if (name := time_column(rows)) is None else rows[name]
