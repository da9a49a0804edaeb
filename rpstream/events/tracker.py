"""All that is kept of a stream's events, and what can happen to it without its monitor."""

from dataclasses import dataclass, field
from typing import Any, Self

import msgspec

from rpstream.events.alarms import Alarms, Fields
from rpstream.events.event import Event, make_event
from rpstream.events.excursions import Excursions
from rpstream.events.incidents import Incidents
from rpstream.events.newcomers import Newcomers
from rpstream.events.timeline import Timeline
from rpstream.events.untested import INPUTS, Untested

_SILENCE = {"condition": "silence", "priority": "high", "reasons": ["silence"]}


@dataclass
class Tracker:
    """It is stored inside other formats, so a change to the fields here, or in the classes they hold, changes those."""

    stream: str
    rows: int = 0
    tested: int = 0
    outliers: int = 0
    invalid: int = 0
    incidents: Incidents = field(default_factory=Incidents)
    gaps: dict[str, Any] | None = None  # only from release 0.2, until a watcher hands them to its monitor
    lag: float = 0.0  # see `Incidents`
    alarms: Alarms = field(default_factory=Alarms)
    excursions: Excursions = field(default_factory=Excursions)
    untested: Untested = field(default_factory=Untested)
    newcomers: Newcomers = field(default_factory=Newcomers)
    timeline: Timeline = field(default_factory=Timeline)
    model: str = ""  # the id that events name
    made_from: str = ""  # the digest of what that stands for

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return msgspec.convert(stored, cls)

    @property
    def in_incident(self) -> bool:
        return self.incidents.current is not None

    @property
    def last_row(self) -> int:
        return max(self.rows - 1, 0)

    def event(self, kind: str, now: float, **fields: Any) -> Event:
        return make_event(kind, self.stream, now, **fields, **({"model": self.model} if self.model else {}))

    def has_accepted(self, events: list[Event]) -> bool:
        """Whether these, which an `accept` brought about, show a change taken as normal and none that is too young."""
        kinds = {event["kind"] for event in events}
        return "regime" in kinds or ("alarm" in kinds and not self.in_incident)

    def afresh(self) -> "Tracker":
        """For a new monitor. Row numbers, alarms' ids and shelvings go on."""
        return Tracker(self.stream, self.rows, alarms=Alarms({}, self.alarms.shelved, self.alarms.raised))

    def close_incident(self, now: float, cause: str) -> list[Event]:
        closed = self.incidents.close(cause)
        return [self.event("incident", now, row=self.last_row, **closed)] if closed else []

    def end(self, now: float, cause: str) -> list[Event]:
        """Close any incident and clear all alarms, for a reason other than recovery, such as the end of the input."""
        self.excursions.end_all()
        self.untested = Untested()
        return self.close_incident(now, cause) + self._alarms(now, self.alarms.end_all(self.last_row, cause))

    def lose(self, now: float, cause: str, for_good: bool = False) -> list[Event]:
        """A line, a file or a message has given no row."""
        changes = self.untested.after_loss(cause, self.rows, self.last_row, 1 if for_good else INPUTS)
        return self._alarms(now, [fields for change in changes for fields in self.alarms.hear(change)])

    def fall_silent(self, now: float, seconds: float) -> list[Event]:
        """Alarms go on standing: a fault does not end because its readings do."""
        events = [*self.close_incident(now, "silence"), self.event("silence", now, seconds=seconds)]
        if self.untested.latch.on or "silence" in self.alarms.conditions:
            return events
        change = _SILENCE | {"state": "raised", "row": self.last_row, "first_row": self.last_row, "seconds": seconds}
        return events + self._alarms(now, self.alarms.hear(change))

    def end_silence(self, now: float) -> list[Event]:
        change = {"condition": "silence", "state": "cleared", "cause": "recovered", "row": self.last_row}
        return self._alarms(now, self.alarms.hear(change))

    def acknowledge(self, now: float, alarm: int) -> list[Event]:
        return self._alarms(now, self.alarms.acknowledge(alarm, self.last_row))

    def unshelve(self, now: float, channel: str) -> list[Event]:
        """What still stands pages now."""
        return self._alarms(now, self.alarms.unshelve(channel, self.last_row))

    def _alarms(self, now: float, changes: list[Fields]) -> list[Event]:
        events = [self.event("alarm", now, **fields) for fields in changes]
        for event in events:
            self.alarms.remember(event)
        return events
