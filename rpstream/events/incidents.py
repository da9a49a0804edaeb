"""Grouping a run of outliers into one incident, so that a person is paged once."""

from dataclasses import dataclass, field
from typing import Any

from rpstream.events.event import Event

OPENING_OUTLIERS = 3
OPENING_SPAN = 8  # rows that those outliers must fall within
CLOSING_ROWS = 16  # rows with no outlier

_OF_THE_PEAK = ("reasons", "channels", "bands")


@dataclass
class Incidents:
    """Fed one stream's outliers in order. Its methods return the fields of an incident event, or None."""

    latest: list[Event] = field(default_factory=list)  # outliers that may yet open one
    current: dict[str, Any] | None = None

    @property
    def closes_at(self) -> int | None:
        """The row that will close the open incident, if no outlier comes first."""
        return None if self.current is None else int(self.current["last_row"]) + CLOSING_ROWS

    def add(self, outlier: Event) -> dict[str, Any] | None:
        if self.current:
            self._extend(self.current, outlier)
            return None
        self.latest = [*(event for event in self.latest if outlier["row"] - event["row"] < OPENING_SPAN), outlier]
        if len(self.latest) < OPENING_OUTLIERS:
            return None
        self.current = {"first_row": self.latest[0]["row"], "last_row": 0, "outliers": 0, "peak": 0.0}
        for event in self.latest:
            self._extend(self.current, event)
        self.latest = []
        return {"state": "opened", **self.current}

    def close(self, cause: str) -> dict[str, Any] | None:
        closed, self.current, self.latest = self.current, None, []
        return closed and {"state": "closed", "cause": cause, **closed}

    @staticmethod
    def _extend(incident: dict[str, Any], outlier: Event) -> None:
        incident["last_row"] = outlier["row"]
        incident["outliers"] += 1
        if outlier["score"] > incident["peak"]:
            incident.update(peak=outlier["score"], peak_row=outlier["row"])
            incident.update({name: outlier[name] for name in _OF_THE_PEAK if name in outlier})
