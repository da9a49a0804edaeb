"""One stream's history: all its channels over time, its alarms, and the evidence that is still being gathered."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rpstream.events.event import Event
from rpstream.views.history.alarm import Alarm
from rpstream.views.history.evidence import Evidence
from rpstream.views.history.readings import Readings
from rpstream.views.history.series import CELL_BYTES, READINGS, Series
from rpstream.views.story.channels import Channels

FEWEST_BUCKETS, MOST_BUCKETS = 128, 1024
LARGEST_BYTES, BUCKETS_IF_HUGE = 2**23, 48  # for a stream of thousands of channels
MOST_FOLLOWED = 8  # cleared alarms whose aftermath is being gathered
GONE_ROWS, GONE_GAPS = 32, 8  # a channel has gone after this many rows with no reading, and of its usual gaps


class Room(NamedTuple):
    bytes: int  # for all the channels' history, within the bounds above
    course: int  # buckets in each course of an alarm


@dataclass(eq=False)
class StreamHistory:
    channels: Channels | None = None
    series: Series = field(default_factory=lambda: Series(0))
    zoned: bool = True
    has_clock: bool = True  # see `Alarm.raised_by`
    alarms: dict[int, Alarm] = field(default_factory=dict)  # by id, oldest first
    following: dict[int, Evidence] = field(default_factory=dict)
    finished: dict[int, Evidence] = field(default_factory=dict)  # until its owner takes it
    changed: set[int] = field(default_factory=set)  # the alarms that have had events; likewise
    lock: threading.Lock = field(default_factory=threading.Lock)  # for an owner that has threads

    def add(self, readings: Readings, events: Sequence[Event], room: Room) -> None:
        """A batch. It is cut at each alarm's event, so that the alarm finds the past as it was then."""
        cells, done = readings.cells, readings.cells.first
        self._lay_out(readings)
        for event in events:
            if event.get("alarm"):
                stop = min(max(event.get("row", 0) + 1, done), cells.end)
                self._take(readings, done, stop, room)
                self.hear(event, readings)
                done = stop
                if done > cells.first and self.channels and (evidence := self.following.get(event["alarm"])):
                    evidence.follow(readings, cells.between(done - 1, done), room.course, self.channels)
        self._take(readings, done, cells.end, room)

    def hear(self, event: Event, readings: Readings | None = None) -> None:
        """An event that names an alarm."""
        number = event["alarm"]
        if event["kind"] == "alarm" and event["state"] != "cleared" and number not in self.alarms:
            is_known = event["first_row"] < self.series.end and self.zoned
            began = self.series.time_of(event["first_row"]) if is_known else None
            self.alarms[number] = Alarm.raised_by(event, began, self.has_clock)
            self.following[number] = Evidence(event["first_row"])
        if (alarm := self.alarms.get(number)) is None:
            return
        alarm.hear(event)
        self.changed.add(number)
        if event["kind"] == "alarm" and (evidence := self.following.get(number)):
            if self.channels:
                evidence.hear(event, self.series, self.channels.names, readings)
            if not alarm.stands:
                evidence.last_row = alarm.last_row
                cleared = [key for key, each in self.following.items() if each.last_row is not None]
                self._finish(cleared[:-MOST_FOLLOWED])

    def start_afresh(self) -> None:
        """After a reset, whose channels may be others. The alarms stay."""
        self._finish(list(self.following))
        self.channels, self.series = None, Series(0)

    def drop(self, number: int) -> None:
        for held in (self.alarms, self.following, self.finished):
            held.pop(number, None)
        self.changed.discard(number)

    def gone(self) -> list[int]:
        """The channels whose readings have stopped while the others' go on."""
        series = self.series
        if not series.used:
            return []
        counts = series.tallies[: series.used, READINGS]
        last = series.rows[series.used - 1 - (counts[::-1] > 0).argmax(axis=0), 1]
        readings = counts.sum(axis=0)
        usual_gap = (last - series.rows[0, 0] + 1) / np.maximum(readings, 1)
        missed = last.max(initial=0, where=readings > 0) - last
        return np.flatnonzero((readings > 0) & (missed > np.maximum(GONE_ROWS, GONE_GAPS * usual_gap))).tolist()

    def _lay_out(self, readings: Readings) -> None:
        names, old = readings.names, self.channels.names if self.channels else []
        if readings.cells.first < self.series.end:  # the store has been put back to an earlier state
            self.start_afresh()
            old = []
        if names is not old and names != old:
            places, kept = {name: j for j, name in enumerate(old)}, set(names)
            # One that takes the very place of a name that has gone is the same channel, renamed.
            renamed = [j if len(old) == len(names) and old[j] not in kept else -1 for j in range(len(names))]
            sources = np.array([places.get(name, renamed[j]) for j, name in enumerate(names)])
            self.series = self.series.rearranged(sources) if old else Series(len(names))
            now_called = {old[source]: name for source, name in zip(sources, names, strict=True) if source >= 0}
            for course in (course for evidence in self.following.values() for course in evidence.courses):
                course.first, course.last = (now_called.get(name, name) for name in (course.first, course.last))
        if names is not old:
            self.channels = Channels(names)
        self.zoned = readings.zoned

    def _take(self, readings: Readings, start: int, stop: int, room: Room) -> None:
        if stop <= start:
            return
        assert self.channels
        cells, bucket_bytes = readings.cells.between(start, stop), CELL_BYTES * len(readings.names)
        buckets = min(max(room.bytes // bucket_bytes, FEWEST_BUCKETS), MOST_BUCKETS)
        self.series.add(cells, max(min(buckets, LARGEST_BYTES // bucket_bytes), BUCKETS_IF_HUGE))
        for number, evidence in self.following.items():
            evidence.follow(readings, cells, room.course, self.channels)
            if (alarm := self.alarms.get(number)) and alarm.stands:
                alarm.last_row = stop - 1
                if alarm.dated and np.isfinite(cells.seconds[-1]):
                    alarm.end = cells.seconds.item(-1)
        self._finish([number for number, evidence in self.following.items() if evidence.is_complete(stop)])

    def _finish(self, numbers: list[int]) -> None:
        for number in numbers:
            self.finished[number] = self.following.pop(number)
