"""Topics that each bring readings at their own pace, as rows at a steady one. Time is an argument here."""

import math
from itertools import compress
from typing import Any

import numpy as np

from rpstream.events.event import iso_time
from rpstream.formats import Readings
from rpstream.service.config.settings import Limits
from rpstream.service.inputs.payloads import Row, epoch_seconds
from rpstream.service.streams.batch import check_channels

HELD_ROWS = 10  # a reading stands for this many rows, or SHORTEST_HOLD if that is longer
SHORTEST_HOLD = 60.0  # seconds
SETTLING_ROWS = 2  # the first row waits this long for the other topics
CATCHING_UP_SECONDS = 1.0  # without an old reading, after which the broker's queue counts as empty
CLOCK_STEP_SECONDS = 5.0  # back by more than this, the clock has been set


class Sampler:
    """A row is given only if some reading is new in it, so topics that have all stopped are a silence at once."""

    def __init__(self, every: float, hold: float | None, state: dict[str, Any] | None, now: float) -> None:
        """`now` is when the connection was made. What the broker has queued is from before then."""
        self._every, self._hold = every, hold or max(HELD_ROWS * every, SHORTEST_HOLD)
        self._readings = Readings(every, self._hold)
        self._news: set[float] = set()  # the times of the rows to come that have a new reading
        self._taken = -math.inf  # rows have been given up to this time
        self._first_at: float | None = None
        if state and state["taken"] <= now + CLOCK_STEP_SECONDS:
            self._readings.restore(_since(state["readings"], state["taken"] - self._hold))
            self._news, self._taken = set(map(self._row_time, state["news"])), state["taken"]
        self._connected_at = self._old_came_at = now
        self._old_until = self._taken

    def put(self, readings: Row, now: float, limits: Limits) -> None:
        known, names = self._readings, readings.names or ()
        if len(known.channels) + len(names) > limits.channels:
            check_channels(len({*known.channels, *names}), limits)
        moment = epoch_seconds(readings.time)
        if moment is not None and -math.inf < self._taken < moment < self._connected_at and self._is_catching_up(now):
            self._old_came_at, self._old_until = now, max(self._old_until, moment)
        else:
            moment = now
        for name, value in zip(names, readings.values, strict=True):
            known.put(moment, name, value)
        self._news.add(self._row_time(moment))
        self._first_at = now if self._first_at is None else self._first_at

    def take(self, now: float) -> list[Row]:
        if now < self._taken - CLOCK_STEP_SECONDS:  # or no row would come until the clock is back where it was
            self._readings = Readings(self._every, self._hold, self._readings.channels)
            self._news, self._taken, self._old_came_at = set(), now, -math.inf
        if self._taken == -math.inf:
            if self._first_at is None or now < self._first_at + SETTLING_ROWS * self._every:
                return []
            self._news, self._taken = {max(self._news)}, now  # the rows before lack some topics
            self._old_came_at = -math.inf
        elif self._is_catching_up(now):
            now = max(self._old_until - self._every, self._taken)
        else:
            self._old_came_at = -math.inf
        if not self._news or min(self._news) > now:
            return []
        rows, names = [], tuple(self._readings.channels)
        for times, values in self._readings.take(now):
            for moment, cells in zip(times.tolist(), values, strict=True):
                if self._row_time(moment) in self._news:
                    stands = ~np.isnan(cells)  # unnamed, a topic that has gone is no channel after a reset
                    rows.append(Row(tuple(compress(names, stands)), cells[stands].tolist(), iso_time(moment)))
        self._news, self._taken = {moment for moment in self._news if moment > now}, now
        return rows

    def waited(self, seconds: float) -> None:
        """Time spent on the disk, when nothing was read, says nothing of the broker's queue."""
        self._old_came_at += seconds

    def state(self) -> dict[str, Any] | None:
        if self._taken == -math.inf:
            return None
        return {"readings": self._readings.state(), "news": sorted(self._news), "taken": self._taken}

    def _row_time(self, moment: float) -> float:
        return math.ceil((moment - 1e-6) / self._every) * self._every  # a reading on the dot counts for that row

    def _is_catching_up(self, now: float) -> bool:
        return now < self._old_came_at + CATCHING_UP_SECONDS


def _since(state: dict[str, Any], oldest: float) -> dict[str, Any]:
    """A state of `Readings` without the topics that have gone, which would count against limits.channels for ever."""
    kept = [(time, state["channels"][column], value) for time, column, value in state["readings"] if time >= oldest]
    columns = {name: column for column, name in enumerate(dict.fromkeys(name for _, name, _ in kept))}
    return state | {"channels": list(columns), "readings": [[time, columns[name], value] for time, name, value in kept]}
