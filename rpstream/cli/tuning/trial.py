"""One setting's run over a recorded file, and how it compares with others and with known faults."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rpstream.cli.files.run import Run
from rpstream.events.event import Event
from rpstream.events.watcher import Watcher
from rpstream.monitor.arrays import F64
from rpstream.monitor.intake.times import DAY
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import Channel

UNKNOWN_LENGTH = 64  # rows that a fault is taken to last where only its start is known
AFTERMATH = 32  # rows after a fault within which a page is still about it

_OF_THE_END = ("cause", "peak", "channels", "bands", "whole_row")


@dataclass
class Fault:
    name: str
    rows: range
    channel: Channel | None = None

    def is_named_by(self, page: Event) -> bool:
        if self.channel is None or any(part["channel"] == self.channel for part in page["channels"]):
            return True
        ends = [sorted([float(band["first"]), float(band["last"])]) for band in page.get("bands", ())]
        return any(low <= float(self.channel) <= high for low, high in ends)

    def is_told_by(self, page: Event) -> bool:
        return self.rows.start <= page["row"] < self.rows.stop + AFTERMATH and self.is_named_by(page)


@dataclass
class Alarm:
    first: int
    last: int
    pages: list[Event]
    event: Event  # as it cleared, so with its peak


@dataclass
class Trial:
    name: str
    monitor: Monitor
    alarms: dict[int, Alarm] = field(default_factory=dict)
    incidents: list[dict[str, Any]] = field(default_factory=list)
    flagged: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.run = Run(Watcher(self.monitor, "history"), self._hear)

    def _hear(self, events: Sequence[Event]) -> None:
        for event in events:
            match event["kind"], event.get("state"):
                case "outlier", _:
                    self.flagged.append(event["row"])
                case "incident", "opened":
                    self.incidents.append({"first_row": event["first_row"], "opened_row": event["row"]})
                case "incident", "closed":
                    self.incidents[-1] |= _taken(event, "last_row", *_OF_THE_END)
                case "alarm", state:
                    alarm = self.alarms.setdefault(event["alarm"], Alarm(event["first_row"], 0, [], event))
                    alarm.last, alarm.event = event["row"], event
                    alarm.pages += [event] * (state != "cleared")

    def on_fault(self, fault: Fault, seconds: F64) -> dict[str, Any]:
        """A fault is caught by a page during it or just after, which names its channel where that is given."""
        start, stop = fault.rows.start, fault.rows.stop
        about = {"name": fault.name, "first_row": start, "last_row": stop - 1, "channel": fault.channel}
        pages = [page for alarm in self.alarms.values() for page in alarm.pages]
        if told := [page["row"] for page in pages if fault.is_told_by(page)]:
            late = float(seconds[min(told)] - seconds[start])
            delay = {"rows_late": min(told) - start, "seconds_late": late if late >= 0 else None}
            return about | {"outcome": "caught", **delay}
        if any(
            a.pages[0]["row"] < start <= a.last and any(map(fault.is_named_by, a.pages)) for a in self.alarms.values()
        ):
            return about | {"outcome": "in an earlier alarm"}
        if any(map(replace(fault, channel=None).is_told_by, pages)):
            return about | {"outcome": "another channel blamed"}
        flagged = bisect_left(self.flagged, stop) > bisect_left(self.flagged, start)
        return about | {"outcome": "flagged, but no alarm" if flagged else "missed"}

    def result(self, faults: Sequence[Fault], seconds: F64) -> dict[str, Any]:
        days, tested = _days(seconds), self.run.counts["tested"]
        days *= tested / max(len(seconds), 1)
        alarms = [
            {"first_row": alarm.first, "paged_rows": [page["row"] for page in alarm.pages], "last_row": alarm.last}
            | _taken(alarm.event, "priority", "reasons", *_OF_THE_END)
            | {"known": any(fault.is_told_by(page) for fault in faults for page in alarm.pages)}
            for alarm in self.alarms.values()
        ]
        incidents = [
            each | {"known": any(each["first_row"] < f.rows.stop and f.rows.start <= each["last_row"] for f in faults)}
            for each in self.incidents
        ]
        pages = sum(len(alarm.pages) for alarm in self.alarms.values())
        return {
            "setting": self.name,
            "tested": tested,
            "outliers": len(self.flagged),
            "pages": pages,
            "pages_a_day": pages / days if days else None,
            "alarms": alarms,
            "incidents_a_day": len(incidents) / days if days else None,
            "incidents": incidents,
            "faults": [self.on_fault(fault, seconds) for fault in faults],
        }


def _taken(event: Event, *names: str) -> dict[str, Any]:
    return {name: event[name] for name in names if name in event}


def _days(seconds: F64) -> float:
    """The time that the rows cover. A hole counts, as a night or a weekend does; a step back does not."""
    steps = np.diff(seconds[~np.isnan(seconds)])
    return float(steps[steps > 0].sum()) / DAY


def differing(trials: Sequence[Trial]) -> list[tuple[Alarm, list[int]]]:
    """The stretches on which the settings disagree: one alarm of each, and how many each setting has there."""
    everyone = [(alarm, index) for index, trial in enumerate(trials) for alarm in trial.alarms.values()]
    groups: list[tuple[Alarm, list[int]]] = []
    for alarm, index in sorted(everyone, key=lambda pair: pair[0].first):
        if not groups or alarm.first > groups[-1][0].last:
            groups.append((replace(alarm), [0] * len(trials)))
        stretch, counts = groups[-1]
        stretch.last = max(stretch.last, alarm.last)
        counts[index] += 1
    return [(stretch, counts) for stretch, counts in groups if len(set(counts)) > 1]
