"""Topics that each bring readings at their own pace, as rows at a steady one. Time is an argument here."""

import math
from itertools import compress
from typing import Any

import numpy as np

from rpstream.events.event import iso_time
from rpstream.formats import Readings
from rpstream.service.config.settings import Limits
from rpstream.service.inputs.mqtt.cells import epoch_seconds
from rpstream.service.inputs.mqtt.clocks import TOLERANCE, Clock
from rpstream.service.inputs.rows import Row
from rpstream.service.streams.batch import check_channels

HELD_ROWS = 10  # a reading stands for this many rows, or SHORTEST_HOLD if that is longer
SHORTEST_HOLD = 60.0  # seconds
SETTLING_ROWS = 2  # the first row waits this long for the other topics
CATCHING_UP_SECONDS = 1.0  # without an old reading, after which the broker's queue counts as empty
JITTER_SECONDS = 0.25  # a reading that is younger than this, or than half a row, counts for the moment that it came
CLOCK_STEP_SECONDS = 5.0  # back by more than this, the clock has been set
TIDY_CHANNELS = 256  # from this many, those that have gone are forgotten at each doubling


class Sampler:
    """A row is given only if some reading is new in it, so topics that have all stopped are a silence at once.

    Readings that were saved up, by their source or by the broker, count for their own times. Rows wait for a source
    that does so by habit.
    """

    def __init__(self, every: float, hold: float | None, state: dict[str, Any] | None, now: float) -> None:
        """`now` is when the connection was made. What the broker has queued is from before then."""
        self._every, self._hold = every, hold or max(HELD_ROWS * every, SHORTEST_HOLD)
        self._jitter, self._readings = max(every / 2, JITTER_SECONDS), Readings(every, self._hold)
        self._news: set[float] = set()  # the times of the rows to come that have a new reading
        self._taken = -math.inf  # the time of the last row
        self._first_at: float | None = None
        self._full_from = -math.inf  # before the first row: when the last of the channels had its first reading
        if state and state["taken"] <= now + CLOCK_STEP_SECONDS:
            self._readings.restore(_since(state["readings"], state["taken"] - self._hold))
            self._news, self._taken = set(map(self._row_time, state["news"])), state["taken"]
        self._resumed_at = now if self._taken > -math.inf else -math.inf
        self._old_came_at, self._old_until = now, self._taken
        self._clocks: dict[str, Clock] = {}
        self._saving_up: set[Clock] = set()
        self._retained: dict[str, float] = {}
        self._heard = dict.fromkeys(self._readings.channels, 2)  # how often, up to twice
        self._tidy_at, self._strays_gone = TIDY_CHANNELS, set[str]()

    def is_stray(self, name: str) -> bool:
        return self._heard.get(name, name in self._strays_gone) == 1 and name not in self._retained

    def retain(self, readings: Row, limits: Limits) -> None:
        """A value that the broker kept stands until its channel's next reading, and makes no row."""
        names = readings.names or ()
        check_channels(len(self._retained) + sum(name not in self._retained for name in names), limits)
        self._retained.update(zip(names, readings.values, strict=True))

    def put(self, readings: Row, now: float, limits: Limits) -> None:
        names = readings.names or ()
        if len(self._heard) + len(names) > min(limits.channels, self._tidy_at):
            self._make_room(names, limits)
        self._first_at = now if self._first_at is None else self._first_at
        is_settling = now < self._first_at + SETTLING_ROWS * self._every
        own, moments = epoch_seconds(readings.time), set()
        for name, value in zip(names, readings.values, strict=True):
            moments.add(moment := now if own is None else self._place(name, own, now))
            if is_settling and name not in self._heard:
                self._full_from = max(self._full_from, moment)
            self._heard[name] = 1 + (self._retained.pop(name, None) is not None or name in self._heard)
            self._readings.put(moment, name, value)
        self._news.update(map(self._row_time, moments))

    def take(self, now: float) -> list[Row]:
        if now < self._taken - CLOCK_STEP_SECONDS:  # or no row would come until the clock is back where it was
            self._readings = Readings(self._every, self._hold, self._readings.channels)
            self._news, self._taken, self._old_came_at, self._resumed_at = set(), now, -math.inf, -math.inf
            self._clocks, self._saving_up = {}, set()
        if self._taken == -math.inf:
            if self._first_at is None or now < self._first_at + SETTLING_ROWS * self._every:
                return []
            first = self._row_time(self._full_from)  # the rows before lack some topics
            self._news = {moment for moment in self._news if moment >= first}
        if not self._news or min(self._news) > now:
            return []
        until = self._complete_until(now)
        if not (due := {moment for moment in self._news if moment <= until}):
            return []
        self._news, self._taken = self._news - due, max(due)
        rows, names = [], tuple(self._readings.channels)
        for times, values in self._readings.take(self._taken):
            for moment, cells in zip(times.tolist(), values, strict=True):
                if self._row_time(moment) in due:
                    stands = ~np.isnan(cells)  # unnamed, a topic that has gone is no channel after a reset
                    row = dict(zip(compress(names, stands), cells[stands].tolist(), strict=True))
                    row |= {name: value for name, value in self._retained.items() if name not in row and value == value}
                    rows.append(Row(tuple(row), list(row.values()), iso_time(moment)))
        return rows

    def waited(self, seconds: float) -> None:
        """Time spent on the disk, when nothing was read, says nothing of the broker's queue."""
        self._old_came_at += seconds
        for clock in self._saving_up:
            clock.heard_at += seconds

    def state(self) -> dict[str, Any] | None:
        if self._taken == -math.inf:
            return None
        return {"readings": self._readings.state(), "news": sorted(self._news), "taken": self._taken}

    def _place(self, name: str, own: float, now: float) -> float:
        """The time that a reading counts for: its own, unless it is fresh, or that time is past use or past belief."""
        clock = self._clocks.get(name) or self._clocks.setdefault(name, Clock())
        is_repeated, clock.own = own == clock.own, own  # as where a server stamps only changes
        has_waited = self._taken < own < self._resumed_at
        if not (has_waited or is_repeated):
            clock.hear(now - own, now)
        moment, is_saving_up = own if has_waited else own + clock.offset, clock.spread > self._jitter
        earliest = self._taken if self._taken > -math.inf else now - self._hold
        grace = min(clock.spread, self._hold) if is_saving_up else 0.0
        if is_repeated or not earliest - grace < moment <= now + TOLERANCE:
            moment = now
            self._saving_up.discard(clock)
        elif moment <= earliest:  # too late for its row; the rest of its batch need not be
            moment = earliest + self._every
        elif has_waited or now - moment > self._jitter:
            self._old_came_at, self._old_until = now, max(self._old_until, moment)
        elif not is_saving_up:
            moment = now
        if is_saving_up and moment != now:
            self._saving_up.add(clock)
        clock.placed = max(moment, clock.placed)
        return clock.placed

    def _complete_until(self, now: float) -> float:
        limits = {clock: clock.complete_until(now) for clock in self._saving_up if clock.spread > self._jitter}
        self._saving_up = {clock for clock, limit in limits.items() if limit < math.inf}
        is_catching_up = now < self._old_came_at + CATCHING_UP_SECONDS and self._old_until > -math.inf
        return min([self._old_until - self._every if is_catching_up else now, now, *limits.values()])

    def _make_room(self, names: tuple[str, ...], limits: Limits) -> None:
        """Forget the topics that have gone, which would count against limits.channels for ever."""
        if all(name in self._heard for name in names):
            return
        if self._taken > -math.inf:
            standing = _since(self._readings.state(), self._taken - self._hold)
            self._readings = Readings(self._every, self._hold)
            self._readings.restore(standing)
            heard, self._heard = self._heard, {name: self._heard[name] for name in standing["channels"]}
            self._strays_gone = {name for name in heard.keys() - self._heard.keys() if heard[name] == 1}
            self._clocks = {name: clock for name, clock in self._clocks.items() if name in self._heard}
        self._tidy_at = max(2 * len(self._heard), TIDY_CHANNELS)
        check_channels(len(self._heard.keys() | names), limits)

    def _row_time(self, moment: float) -> float:
        return math.ceil((moment - 1e-6) / self._every) * self._every  # a reading on the dot counts for that row


def _since(state: dict[str, Any], oldest: float) -> dict[str, Any]:
    """A state of `Readings` without the topics that have gone."""
    kept = [(time, state["channels"][column], value) for time, column, value in state["readings"] if time >= oldest]
    columns = {name: column for column, name in enumerate(dict.fromkeys(name for _, name, _ in kept))}
    return state | {"channels": list(columns), "readings": [[time, columns[name], value] for time, name, value in kept]}
