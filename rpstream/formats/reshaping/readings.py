"""From readings, each of one tag at its own time, to rows at a steady interval."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import check_channels, rows_per_block
from rpstream.formats.records import Floats

_SLACK = 1e-6  # seconds: a float keeps an epoch time no finer, and a reading on the dot must not slip to the next row


class Readings:
    """Takes a row at each multiple of `every` seconds, from the last reading of each tag at or before it.

    A reading stands until the next, or for `hold` seconds. After that, or after a bad reading, the cell is missing. A
    row in which nothing stands is not given, so a dead source is a silence and never a frozen value. There is no clock
    here: every time is the caller's, in seconds.

    For a source that reports only changes, hold for `math.inf` and call `forget` when the connection is lost.
    Where `channels` are all the tags there will be, `hold` may be an array with a value for each.

    >>> readings = Readings(every=10, hold=15)
    >>> readings.put(1, "flow", 5.0)
    >>> readings.put(12, "level", 7.0)
    >>> readings.put(25, "level", 0.0, good=False)
    >>> [(times.tolist(), values.tolist()) for times, values in readings.take(until=100)]
    [([10.0, 20.0], [[5.0, nan], [nan, 7.0]])]
    >>> readings.channels
    ['flow', 'level']
    """

    def __init__(self, every: float, hold: float | Floats, channels: Iterable[str] = ()) -> None:
        if not (0 < every < math.inf and np.min(hold) >= 0):
            raise InputError(f"every must be above 0 seconds and hold 0 or more, not {every!r} and {hold!r}")
        self.every, self.hold = every, hold
        self.channels: list[str] = []  # a new tag is added at the end, so rows may widen
        self._columns: dict[str, int] = {}
        self._next: float = -math.inf  # the multiple of `every` whose row is due next
        self._standing = np.empty((2, 0))  # the time and the value of each channel's last reading
        self._singles: dict[tuple[float, int], tuple[float, int, float]] = {}  # by row and column: a flood stays small
        self._waiting: list[Floats] = []  # times, columns and values that no row has reached
        for tag in channels:
            self.column(tag)

    def column(self, tag: str) -> int:
        """Where the tag stands in a row. A new one becomes the last channel."""
        if tag not in self._columns:
            check_channels(len(self.channels) + 1)
            self._columns[tag] = len(self.channels)
            self.channels.append(tag)
        return self._columns[tag]

    def put(self, time: float, tag: str, value: float, *, good: bool = True) -> None:
        """One that comes after its row was taken counts for the next row, unless its tag has a newer one."""
        column = self.column(tag)
        key = max(math.ceil((time - _SLACK) / self.every), self._next), column
        if key not in self._singles or self._singles[key][0] <= time:
            self._singles[key] = time, column, value if good else math.nan

    def put_many(self, times: Floats, columns: NDArray[Any], values: Floats) -> None:
        """`put` for arrays, in any order. `columns` are from `column`, and a bad reading is NaN."""
        self._waiting.append(np.array([times, columns, values], dtype=float))

    def forget(self) -> None:
        """Drop every reading. The channels stay."""
        self._standing, self._singles, self._waiting = np.empty((2, 0)), {}, []

    def take(self, until: float) -> Iterator[tuple[Floats, Floats]]:
        """The rows that are due at or before `until`, each once, in blocks of times and rows x channels."""
        last = math.floor((until + _SLACK) / self.every)
        if last < self._next:
            return
        waiting = self._gather()
        due = np.maximum(np.ceil((waiting[0] - _SLACK) / self.every), self._next)
        while True:
            if not self._stands(
                self._standing[0], self._standing[1], self._next * self.every
            ).any():  # leap over a silence
                self._next = max(self._next, float(due[0]) if len(due) and due[0] <= last else last + 1)
            if self._next > last:
                return
            ticks = self._next + np.arange(min(last + 1 - self._next, rows_per_block(len(self.channels))))
            count = np.searchsorted(due, ticks[-1], "right")
            values = self._fill(ticks * self.every, waiting[:, :count], (due[:count] - ticks[0]).astype(int))
            waiting, due = waiting[:, count:], due[count:]
            self._next, self._waiting = float(ticks[-1]) + 1, [waiting]
            if (filled := ~np.isnan(values).all(axis=1)).any():
                yield ticks[filled] * self.every, values[filled]

    def _gather(self) -> Floats:
        """All that waits, in time order. Of two readings at one time, the later to come is the later."""
        singles = np.array(list(self._singles.values()), dtype=float).reshape(-1, 3).T
        waiting = np.hstack([*self._waiting, singles])
        self._singles, self._waiting = {}, [waiting[:, np.argsort(waiting[0], kind="stable")]]
        if added := len(self.channels) - self._standing.shape[1]:
            self._standing = np.hstack([self._standing, np.full((2, added), math.nan)])
        return self._waiting[0]

    def _stands(self, since: Floats, values: Floats, now: Floats | float) -> NDArray[np.bool_]:
        return (now - since <= self.hold + _SLACK) & ~np.isnan(values)

    def _fill(self, moments: Floats, readings: Floats, rows: NDArray[Any]) -> Floats:
        """The rows at `moments`, given the readings that fall in them and the row that each first counts for."""
        width, columns = len(self.channels), readings[1].astype(int)
        pool = np.hstack([self._standing, readings[::2]])
        is_news = ~(readings[0] < self._standing[0, columns])
        latest = np.tile(np.arange(width), (len(moments), 1))  # for each cell, its reading's place in the pool
        np.maximum.at(latest, (rows[is_news], columns[is_news]), width + np.flatnonzero(is_news))
        since, values = pool[:, np.maximum.accumulate(latest, axis=0)]
        self._standing = np.array([since[-1], values[-1]])
        return np.where(self._stands(since, values, moments[:, None]), values, math.nan)

    def state(self) -> dict[str, Any]:
        """What `restore` needs, as lists, numbers and text that JSON can hold."""
        waiting = self._gather().T.tolist()
        standing = [[time, column, value] for column, (time, value) in enumerate(self._standing.T.tolist())]
        readings = [
            [time, int(column), value if math.isfinite(value) else None]
            for time, column, value in standing + waiting
            if not math.isnan(time)
        ]
        due = self._next * self.every if math.isfinite(self._next) else None
        return {"channels": list(self.channels), "due": due, "readings": readings}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state`, which may have been taken with another interval or hold."""
        for tag in state["channels"]:
            self.column(tag)
        if state["due"] is not None:
            self._next = math.ceil((state["due"] - _SLACK) / self.every)
        for time, column, value in state["readings"]:
            self.put(time, state["channels"][column], math.nan if value is None else value)
