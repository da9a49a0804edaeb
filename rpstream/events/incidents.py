"""Grouping a run of outliers into one incident, so that a person is paged once."""

from dataclasses import dataclass, field
from typing import Any

from rpstream.events.event import Event

OPENING_OUTLIERS = 3
OPENING_SPAN = 8  # rows that those outliers must fall within
CLOSING_ROWS = 16  # rows with no outlier

_OF_THE_PEAK = ("reasons", "channels", "bands", "whole_row")


@dataclass
class Incidents:
    """Fed one stream's outliers in order. Its methods return the fields of an incident event, or None.

    Spans are counted in evidence: a row's number, less its `lag`, which is what the repeated and invalid rows up to it
    fall short of whole rows.
    """

    latest: list[Event] = field(default_factory=list)  # outliers that may yet open one
    current: dict[str, Any] | None = None
    last_lag: float = 0.0  # of the open incident's last outlier
    adopted: bool = False  # its change has become routine

    @property
    def closes_at(self) -> float | None:
        """The evidence that will close the open incident, if no outlier comes first."""
        return None if self.current is None else self.current["last_row"] - self.last_lag + CLOSING_ROWS

    def add(self, outlier: Event, lag: float) -> dict[str, Any] | None:
        self.last_lag = lag
        if self.current:
            self._extend(self.current, outlier)
            return None
        since = outlier["row"] - lag - OPENING_SPAN
        self.latest = [event for event in self.latest if event["row"] - event.get("lag", 0) > since]
        self.latest.append(outlier | {"lag": lag})
        if len(self.latest) < OPENING_OUTLIERS:
            return None
        self.current = {"first_row": self.latest[0]["row"], "last_row": 0, "outliers": 0, "peak": 0.0}
        for event in self.latest:
            self._extend(self.current, event)
        self.latest = []
        return {"state": "opened", **self.current}

    def hear(self, event: Event) -> None:
        """Outliers before a gap, or on the way into a routine regime, help to open nothing after it."""
        if event["kind"] in ("regime", "gap"):
            self.latest = []
        if event["kind"] == "regime":
            self.adopted = self.current is not None and event["cause"] != "returned"

    def close(self, cause: str) -> dict[str, Any] | None:
        closed, self.current, self.latest, self.adopted = self.current, None, [], False
        return closed and {"state": "closed", "cause": cause, **closed}

    @staticmethod
    def _extend(incident: dict[str, Any], outlier: Event) -> None:
        incident["last_row"] = outlier["row"]
        incident["outliers"] += 1
        if outlier["score"] > incident["peak"]:
            incident.pop("whole_row", None)  # it is there only when true
            incident.update(peak=outlier["score"], peak_row=outlier["row"])
            incident.update({name: outlier[name] for name in _OF_THE_PEAK if name in outlier})
