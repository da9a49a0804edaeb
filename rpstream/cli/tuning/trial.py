"""One setting's run over a recorded file, and how it compares with others and with known faults."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpstream.cli.files.run import Run
from rpstream.events.event import Event
from rpstream.events.incidents import CLOSING_ROWS, OPENING_SPAN
from rpstream.events.tracker import Tracker
from rpstream.monitor.arrays import F64
from rpstream.monitor.intake.times import DAY
from rpstream.monitor.monitor import Monitor

UNKNOWN_LENGTH = 64  # rows that a fault is taken to last where only its start is known


@dataclass
class Incident:
    first: int
    opened: int  # the row at which a person is called
    last: int
    event: Event  # as it closed, so with its peak

    def meets(self, other: "Incident") -> bool:
        return self.first <= other.last + CLOSING_ROWS and other.first <= self.last + CLOSING_ROWS


@dataclass
class Fault:
    name: str
    rows: range


@dataclass
class Trial:
    name: str
    monitor: Monitor
    incidents: list[Incident] = field(default_factory=list)
    flagged: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.run = Run(self.monitor, Tracker("history"), self._hear)

    def _hear(self, events: Sequence[Event]) -> None:
        for event in events:
            if event["kind"] == "outlier":
                self.flagged.append(event["row"])
            elif event.get("state") == "opened":
                self.incidents.append(Incident(event["first_row"], event["row"], event["last_row"], event))
            elif event.get("state") == "closed":
                self.incidents[-1].last, self.incidents[-1].event = event["last_row"], event

    def on_fault(self, fault: Fault, seconds: F64) -> dict[str, Any]:
        """A fault is caught if a person is called during it, or by its last rows."""
        start, stop = fault.rows.start, fault.rows.stop
        about = {"name": fault.name, "first_row": start, "last_row": stop - 1}
        for incident in self.incidents:
            if start <= incident.opened < stop + OPENING_SPAN - 1:
                late = float(seconds[incident.opened] - seconds[start])
                delay = {"rows_late": incident.opened - start, "seconds_late": late if late >= 0 else None}
                return about | {"outcome": "caught", **delay}
        if any(incident.opened < start <= incident.last for incident in self.incidents):
            return about | {"outcome": "in an earlier incident"}
        flagged = bisect_left(self.flagged, stop) > bisect_left(self.flagged, start)
        return about | {"outcome": "flagged, but no incident" if flagged else "missed"}

    def result(self, faults: Sequence[Fault], seconds: F64) -> dict[str, Any]:
        days, tested = _days(seconds), self.run.counts["tested"]
        days *= tested / max(len(seconds), 1)
        incidents = [
            {"first_row": incident.first, "opened_row": incident.opened, "last_row": incident.last}
            | {
                name: incident.event[name]
                for name in ("cause", "peak", "channels", "bands", "whole_row")
                if name in incident.event
            }
            | {"known": any(incident.first < f.rows.stop and f.rows.start <= incident.last for f in faults)}
            for incident in self.incidents
        ]
        return {
            "setting": self.name,
            "tested": tested,
            "outliers": len(self.flagged),
            "incidents_a_day": len(incidents) / days if days else None,
            "incidents": incidents,
            "faults": [self.on_fault(fault, seconds) for fault in faults],
        }


def _days(seconds: F64) -> float:
    """The time that the rows cover. A hole counts, as a night or a weekend does; a step back does not."""
    steps = np.diff(seconds[~np.isnan(seconds)])
    return float(steps[steps > 0].sum()) / DAY


def differing(trials: Sequence[Trial]) -> list[tuple[Incident, list[int]]]:
    """The stretches on which the settings disagree: one incident of each, and how many each setting has there."""
    everyone = [(incident, index) for index, trial in enumerate(trials) for incident in trial.incidents]
    groups: list[tuple[Incident, list[int]]] = []
    for incident, index in sorted(everyone, key=lambda pair: pair[0].first):
        if not groups or not groups[-1][0].meets(incident):
            groups.append((Incident(**vars(incident)), [0] * len(trials)))
        stretch, counts = groups[-1]
        stretch.last = max(stretch.last, incident.last)
        counts[index] += 1
    return [(stretch, counts) for stretch, counts in groups if len(set(counts)) > 1]
