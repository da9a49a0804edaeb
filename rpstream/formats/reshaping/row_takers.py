"""The two ways in which a long table's readings become rows, behind one interface."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.formats.bytes.sizes import rows_per_block
from rpstream.formats.records import Floats
from rpstream.formats.reshaping.pace import Pace
from rpstream.formats.reshaping.readings import Readings

_INSTANT = 1e-5  # seconds; a little more than `Readings` forgives


class AtSharedTimes:
    """A row for each distinct time, with nothing held."""

    def __init__(self, width: int) -> None:
        self._width, self._given = width, -math.inf
        self._waiting = [np.empty((3, 0))]

    def put(self, times: Floats, columns: NDArray[Any], values: Floats) -> int:
        """Returns how many came too late for their row."""
        is_late = times <= self._given
        readings = np.array([times, columns, values], dtype=float)
        self._waiting.append(readings[:, ~is_late] if is_late.any() else readings)
        return int(is_late.sum())

    def row_numbers(self, times: Floats) -> Floats:
        return times

    def take(self, settled: float) -> Iterator[tuple[Floats, Floats]]:
        """The rows before `settled`, and the one at it if every tag has come."""
        if settled <= self._given or not any((part[0] <= settled).any() for part in self._waiting[::-1]):
            return
        waiting = np.hstack(self._waiting)
        if (np.diff(waiting[0]) < 0).any():
            waiting = waiting.take(np.argsort(waiting[0], kind="stable"), axis=1)
        self._waiting = [waiting]
        before, through = (np.searchsorted(waiting[0], settled, side) for side in ("left", "right"))
        count = through if len(set(waiting[1, before:through].tolist())) == self._width else before
        ends = np.append(np.flatnonzero(np.diff(waiting[0, :count], prepend=-math.inf)), count)
        step = rows_per_block(self._width)
        for start in range(0, len(ends) - 1, step):
            some = ends[start : start + step + 1]
            rows, (_, columns, values) = np.arange(len(some) - 1), waiting[:, some[0] : some[-1]]
            latest = np.full(len(rows) * self._width, -1)
            np.maximum.at(
                latest, rows.repeat(np.diff(some)) * self._width + columns.astype(int), np.arange(len(values))
            )
            self._waiting, self._given = [waiting[:, some[-1] :]], float(waiting[0, some[-2]])
            yield waiting[0, some[:-1]], np.append(values, np.nan)[latest].reshape(-1, self._width)

    def finish(self, latest: float) -> Iterator[tuple[Floats, Floats]]:
        return self.take(math.inf)

    def state(self) -> dict[str, Any]:
        readings = np.hstack(self._waiting).T.tolist()
        return {
            "due": self._given + _INSTANT if math.isfinite(self._given) else None,
            "readings": [[time, int(at), value if math.isfinite(value) else None] for time, at, value in readings],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._given = -math.inf if state["due"] is None else state["due"] - _INSTANT / 2
        self.put(*np.array(state["readings"], dtype=float).reshape(-1, 3).T)


class AtAnInterval:
    """`Readings`, with a hold for each tag. Rows stop when no tag has been heard for the shortest of the holds."""

    def __init__(self, pace: Pace) -> None:
        assert pace.every is not None
        self._every, self._phase, self._pulse = pace.every, pace.phase, len(pace.holds)
        holds = np.array([*pace.holds, min(pace.holds)])
        self._readings = Readings(pace.every, holds, map(str, range(len(holds))))
        self._given = -math.inf

    def put(self, times: Floats, columns: NDArray[Any], values: Floats) -> int:
        """Returns how many came too late for their row and the next."""
        times = times - self._phase
        self._readings.put_many(times, columns, values)
        pulses = times[np.diff(times, prepend=-math.inf) != 0]
        self._readings.put_many(pulses, np.full(len(pulses), self._pulse), np.zeros(len(pulses)))
        return int((times <= self._given - self._every).sum())

    def row_numbers(self, times: Floats) -> Floats:
        return np.ceil((times - self._phase - _INSTANT / 10) / self._every)

    def take(self, settled: float) -> Iterator[tuple[Floats, Floats]]:
        """The rows before `settled`."""
        for times, values in self._readings.take(settled - self._phase - _INSTANT):
            self._given = float(times[-1])
            if (is_live := ~np.isnan(values[:, -1])).any():
                yield times[is_live] + self._phase, np.ascontiguousarray(values[is_live, :-1])

    def finish(self, latest: float) -> Iterator[tuple[Floats, Floats]]:
        return self.take(float(self.row_numbers(np.array(latest))) * self._every + self._phase + 2 * _INSTANT)

    def state(self) -> dict[str, Any]:
        return {key: value for key, value in self._readings.state().items() if key != "channels"}

    def restore(self, state: dict[str, Any]) -> None:
        self._readings.restore(state | {"channels": self._readings.channels})
        self._given = -math.inf if state["due"] is None else state["due"] - self._every
