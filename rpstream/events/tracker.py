"""One stream's verdicts and notices, as events."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from rpstream.events.event import Event, make_event
from rpstream.events.incidents import Incidents
from rpstream.monitor.inside import Inside, codes_of
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import INVALID, WARMING_UP, Verdicts

UNUSABLE = "an infinite value, or over half the cells missing"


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

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return replace(cls(**stored), incidents=Incidents(**stored["incidents"]))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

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
        """The events, in row order, of the batch that `monitor.update_many` has just judged."""
        first, codes = self.rows, codes_of(verdicts)
        self.rows += len(verdicts)
        self.tested += int(np.count_nonzero((codes != WARMING_UP) & (codes != INVALID)))
        events = self.notices(monitor, now)
        for index in np.flatnonzero((codes > 0) | (codes == INVALID)).tolist():
            row, verdict = first + index, verdicts[index]
            if not verdict.outlier:
                self.invalid += 1
                events.append(make_event("invalid", self.stream, now, row=row, cause=UNUSABLE))
                continue
            self.outliers += 1
            events += self._close_before(row, now)
            found = {"row": row, "score": verdict.score, "reasons": list(verdict.reasons)}
            found |= {"projections": verdict.projections, **Inside(monitor).blame(verdicts.deviations[index])}
            events.append(make_event("outlier", self.stream, now, **found))
            if opened := self.incidents.add(found):
                events.append(make_event("incident", self.stream, now, row=row, **opened))
        events += self._close_before(self.rows, now)
        events.sort(key=lambda event: (event["row"], event["kind"] not in ("outlier", "invalid")))
        for event in events:
            for name, column in (("row_time", times), ("label", labels)):
                if column and event["row"] >= first and column[event["row"] - first] not in ("", None):
                    event[name] = column[event["row"] - first]
        return events

    def notices(self, monitor: Monitor, now: float) -> list[Event]:
        """The monitor's pending notices. Call it after `fit`, `resize`, `recalibrate` and `accept`."""
        ahead = self.rows - monitor.rows_seen
        return [
            make_event(notice.kind, self.stream, now, row=max(notice.row + ahead, 0), **notice.details)
            for notice in monitor.notices()
        ]

    def close_incident(self, now: float, cause: str) -> list[Event]:
        """End any open incident for a reason other than recovery, such as the end of the input."""
        closed = self.incidents.close(cause)
        return [make_event("incident", self.stream, now, row=self.rows - 1, **closed)] if closed else []

    def _close_before(self, row: int, now: float) -> list[Event]:
        closing = self.incidents.closes_at
        if closing is None or closing >= row:
            return []
        return [event | {"row": closing} for event in self.close_incident(now, "recovered")]
