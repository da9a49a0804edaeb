"""The histories of all of a daemon's streams, in memory. `keeper.py` stores them."""

from collections.abc import Iterator, Sequence
from heapq import nlargest
from typing import Any

from rpstream.events.event import Event
from rpstream.views.history.alarm import Alarm
from rpstream.views.history.readings import Readings
from rpstream.views.history.stream import Room, StreamHistory

MEMORY_BYTES = 200 * 2**20  # that the streams share for their channels' history
COURSE_BUCKETS = 320


class Archive:
    """The daemon's workers write to it while the page's threads read, each under the lock of one stream."""

    def __init__(self) -> None:
        self.streams: dict[str, StreamHistory] = {}

    def add(self, stream: str, readings: Readings, events: Sequence[Event]) -> None:
        history = self._of(stream)
        with history.lock:
            history.add(readings, events, Room(MEMORY_BYTES // len(self.streams), COURSE_BUCKETS))

    def note(self, stream: str, events: Sequence[Event]) -> None:
        """Events with no rows. Those that were heard before change nothing."""
        if named := [event for event in events if event.get("alarm")]:
            history = self._of(stream)
            with history.lock:
                for event in named:
                    history.hear(event)

    def agree_with(self, standing: Sequence[Event]) -> None:
        """With the daemon's own list, since the journal may have lost its oldest events before they were heard."""
        for event in standing:
            self.note(event["stream"], [event])
        numbers = {event["alarm"] for event in standing}
        for alarm in list(self.alarms()):
            if alarm.stands and alarm.id not in numbers:
                self.streams[alarm.stream].drop(alarm.id)

    def start_afresh(self, stream: str) -> None:
        if history := self.streams.get(stream):
            with history.lock:
                history.start_afresh()

    def alarms(self, stream: str | None = None) -> Iterator[Alarm]:
        histories = self.streams.copy().values() if stream is None else filter(None, [self.streams.get(stream)])
        return (alarm for history in histories for alarm in history.alarms.copy().values())

    def find(self, number: int) -> tuple[StreamHistory, Alarm] | None:
        found = ((history, history.alarms.get(number)) for history in self.streams.copy().values())
        return next(((history, alarm) for history, alarm in found if alarm), None)

    def gone(self, stream: str) -> list[str]:
        history = self._of(stream)
        with history.lock:
            return [history.channels.label(j) for j in history.gone()] if history.channels else []

    def listed(self, stream: str | None, worst_first: bool, most: dict[str, int]) -> dict[str, Any]:
        """Those that stand, led by the unacknowledged and the worst; and the past ones, newest or worst first."""
        alarms = list(self.alarms(stream))
        standing, past = [alarm for alarm in alarms if alarm.stands], [alarm for alarm in alarms if not alarm.stands]
        first = nlargest(most["standing"], standing, key=lambda each: (not each.acknowledged, each.severity, each.id))
        then = nlargest(most["past"], past, key=lambda each: (each.severity if worst_first else (), each.id))
        return {
            "standing": {"count": len(standing), "shown": [alarm.brief() for alarm in first]},
            "past": {"count": len(past), "shown": [alarm.brief() for alarm in then]},
        }

    def _of(self, stream: str) -> StreamHistory:
        return self.streams.get(stream) or self.streams.setdefault(stream, StreamHistory())
