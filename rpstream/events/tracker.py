"""One stream's verdicts and notices, as events."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from rpstream.events.event import Event, make_event
from rpstream.events.incidents import Incidents
from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.inside import Inside, codes_of, marks_of
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import ADOPTED, COPY, INVALID, WARMING_UP, Verdicts

UNUSABLE = "an infinite value, or over half the cells missing"
# What a regular row that repeats the last counts for. Not 0, or a stream at rest would never close its incident.
REPEAT = 1 / 8
# Of the events of one row, these come first.
_ORDER = {"gap": 0, "outlier": 1, "invalid": 1}


@dataclass
class Tracker:
    """Numbers a stream's rows from 0 and counts them. The events do not depend on how the rows were batched.

    `to_dict` is stored inside other formats, so a change to the fields here or in `Incidents` changes those.
    """

    stream: str
    rows: int = 0
    tested: int = 0
    outliers: int = 0
    invalid: int = 0
    incidents: Incidents = field(default_factory=Incidents)
    gaps: dict[str, Any] | None = None  # only from release 0.2, until `hand_over_gaps`
    lag: float = 0.0  # see `Incidents`

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return replace(cls(**stored), incidents=Incidents(**stored["incidents"]))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def hand_over_gaps(self, monitor: Monitor) -> bool:
        """The monitor follows the rows' times now. Returns whether there was anything to hand over."""
        stored, self.gaps = self.gaps, None
        if stored:
            Inside(monitor).adopt_gaps(stored)
        return bool(stored)

    @property
    def in_incident(self) -> bool:
        return self.incidents.current is not None

    def observe(
        self,
        monitor: Monitor,
        verdicts: Verdicts,
        now: float,
        times: Sequence[Any] | None = None,
        labels: Sequence[str] | None = None,
    ) -> list[Event]:
        """The events, in row order, of the batch that the monitor has just judged."""
        first, codes, marks = self.rows, codes_of(verdicts), marks_of(verdicts)
        self.rows += len(verdicts)
        found = self._notices(monitor, now)
        if not (found or self.in_incident or np.count_nonzero(codes) or np.count_nonzero(marks)):
            self.tested += len(verdicts)
            return []
        flagged, invalid, copies = codes > 0, codes == INVALID, marks & COPY > 0
        self.tested += int(np.count_nonzero((codes != WARMING_UP) & ~invalid & ~copies))
        lags = self.lag + np.cumsum(np.where(invalid, 1, copies * np.where(flagged, 1, 1 - REPEAT)))
        self.lag = lags.item(-1) if len(lags) else self.lag

        for index in np.flatnonzero((flagged & ~copies) | invalid).tolist():
            found.append(self._event_of(monitor, verdicts, index, first + index, now))
        found.sort(key=lambda event: (event["row"], _ORDER.get(event["kind"], 2)))
        events = self._with_incidents(found, first, lags, marks, now)

        for event in events:
            for name, column in (("row_time", times), ("label", labels)):
                if column and event["row"] >= first and column[event["row"] - first] not in ("", None):
                    event[name] = column[event["row"] - first]
        return events

    def notices(self, monitor: Monitor, now: float) -> list[Event]:
        """The monitor's pending notices. Call it after any command to the monitor, such as `fit` or `accept`."""
        events = self._notices(monitor, now)
        for event in events:
            self.incidents.hear(event)
        return events

    def close_incident(self, now: float, cause: str) -> list[Event]:
        """End any open incident for a reason other than recovery, such as the end of the input."""
        closed = self.incidents.close(cause)
        return [make_event("incident", self.stream, now, row=self.rows - 1, **closed)] if closed else []

    def _notices(self, monitor: Monitor, now: float) -> list[Event]:
        ahead = self.rows - monitor.rows_seen
        return [
            make_event(notice.kind, self.stream, now, row=max(notice.row + ahead, 0), **notice.details)
            for notice in monitor.notices()
        ]

    def _event_of(self, monitor: Monitor, verdicts: Verdicts, index: int, row: int, now: float) -> Event:
        verdict = verdicts[index]
        if not verdict.outlier:
            self.invalid += 1
            return make_event("invalid", self.stream, now, row=row, cause=UNUSABLE)
        self.outliers += 1
        found = {"score": verdict.score, "reasons": list(verdict.reasons), "projections": verdict.projections}
        found |= {"regime": verdict.regime, **Inside(monitor).blame(verdicts.deviations[index])}
        return make_event("outlier", self.stream, now, row=row, **found)

    def _with_incidents(self, found: list[Event], first: int, lags: F64, marks: I64, now: float) -> list[Event]:
        evidence, events = np.arange(first, self.rows) - lags, list[Event]()

        def close_before(row: int) -> None:
            if (due := self.incidents.closes_at) is not None and first + (at := int(evidence.searchsorted(due))) < row:
                cause = "adopted" if self.incidents.adopted or marks[at] & ADOPTED else "recovered"
                events.extend(event | {"row": first + at} for event in self.close_incident(now, cause))

        for event in found:
            close_before(event["row"])
            events.append(event)
            if event["kind"] != "outlier":
                self.incidents.hear(event)
            elif opened := self.incidents.add(event, lags.item(event["row"] - first)):
                events.append(make_event("incident", self.stream, now, row=event["row"], **opened))
        close_before(self.rows)
        return events
