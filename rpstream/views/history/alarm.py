"""One alarm from its start to its end, as the lists and its page tell it."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, Self

from rpstream.events import phrases
from rpstream.events.event import Event
from rpstream.monitor.intake.times import moment
from rpstream.views import words

MOST_STEPS = 16  # the first, and the latest


class Step(NamedTuple):
    """What happened to an alarm, or what a person did about it."""

    state: str
    time: float | None
    zoned: bool
    row: int | None
    what: str
    operator: str
    note: str


@dataclass(eq=False)
class Alarm:
    """The field names are part of the stored history. Times are seconds since 1970, by the rows' clock if `dated`."""

    id: int
    stream: str
    first_row: int
    last_row: int
    raised_at: float | None  # by the daemon's clock, as `cleared_at` is; None in a report
    start: float | None
    dated: bool
    zoned: bool  # False where the rows' dates have no zone
    end: float | None = None  # or, while it stands, the time of its stream's latest row
    cause: str | None = None  # why it cleared
    cleared_at: float | None = None
    acknowledged: bool = False
    has_lesson: bool = False
    priority: str = "low"
    peak: float | None = None
    what: str = ""
    reasons: list[str] = field(default_factory=list)
    channels: list[str] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    heard: int = 0  # the journal's id of its latest event

    @classmethod
    def raised_by(cls, event: Event, first_row_time: float | None, has_clock: bool) -> Self:
        """`has_clock` is false for a file, where an event's time is only that at which it was read."""
        kind, since = moment(event.get("since"))
        now = _clock(event) if has_clock else None
        dated = kind in ("local", "utc") and event["since"] != event["time"]  # the daemon's, for rows with no times
        if now and "seconds" in event:  # a silence is measured by the daemon's clock
            start, dated = now - event["seconds"], False
        else:
            start = since if dated else first_row_time or now
        zoned = not dated or kind == "utc"
        rows, end = (event["first_row"], event["row"]), start if dated else None
        return cls(event["alarm"], event["stream"], *rows, now, start, dated, zoned, end)

    @property
    def stands(self) -> bool:
        return self.cause is None

    @property
    def severity(self) -> tuple[bool, float]:
        return self.priority == "high", self.peak or 0.0

    def hear(self, event: Event) -> None:
        """One of its own events, or a lesson about it. Hearing one again changes nothing."""
        if event.get("id", self.heard + 1) <= self.heard:
            return
        self.heard, time, zoned = event.get("id", self.heard), self.raised_at and _clock(event), True
        if event["kind"] != "alarm":
            state, what, self.has_lesson = event["state"], words.what(event), event["state"] != "undone"
        elif (state := event["state"]) == "acknowledged":
            self.what = self.what or self._change(event)  # this may be the first that is heard of it
            self.acknowledged, what = True, ""
        else:
            kind, seconds = moment(event.get("row_time"))
            if self.dated and kind in ("local", "utc"):
                self.end = time = seconds
                zoned = self.zoned
            elif self.dated and self.raised_at is None:
                time, zoned = self.end, self.zoned
            what = self._change(event)
        step = Step(state, time, zoned, event.get("row"), what, event.get("operator") or "", event.get("note") or "")
        self.steps = [*self.steps[:1], *self.steps[1:][2 - MOST_STEPS :], step]

    def brief(self) -> dict[str, Any]:
        """An entry in a list."""
        told = {name: getattr(self, name) for name in ("id", "stream", "priority", "what", "start", "zoned", "cause")}
        state = "cleared" if self.cause else "acknowledged" if self.acknowledged else "standing"
        size = "" if self.peak is None else f"{words.score(self.peak)} times the alarm limit"
        end = self.end if self.dated else self.cleared_at
        return told | {"state": state, "size": size, "end": end, "rows": [self.first_row, self.last_row]}

    def to_dict(self) -> dict[str, Any]:
        steps = [step._asdict() for step in self.steps]
        return self.brief() | {"reasons": self.reasons, "channels": self.channels, "steps": steps}

    def _change(self, event: Event) -> str:
        self.last_row, self.reasons = max(event["row"], self.first_row), list(event["reasons"])
        self.what = "no usable row" if "silence" in self.reasons else phrases.fault(event)  # its length goes on growing
        self.channels = [str(part["channel"]) for part in event["channels"]]
        self.priority = "high" if "high" in (self.priority, event["priority"]) else "low"
        self.peak = max(self.peak or 0.0, event.get("peak") or 0.0) or None
        if event["state"] != "cleared":
            self.acknowledged = False  # an escalation is news again
            return self.what
        self.cause, self.cleared_at = event["cause"], self.raised_at and _clock(event)
        return event["cause"]


def _clock(event: Event) -> float:
    return datetime.fromisoformat(event["time"]).timestamp()
