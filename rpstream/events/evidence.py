"""Verdicts and notices as events: outliers, invalid rows and incidents. They do not depend on how rows were batched."""

import numpy as np

from rpstream.events.event import Event
from rpstream.events.tracker import Tracker
from rpstream.events.untested import UNUSABLE
from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.internal import Internal, codes_of, marks_of
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import ADOPTED, COPY, INVALID, UNDECIDED, Verdicts

# What a regular row that repeats the last counts for. Not 0, or a stream at rest would never close its incident.
REPEAT = 1 / 8
_ORDER = {"gap": 0, "outlier": 1, "invalid": 1, "alarm": 3}  # among the events of one row; the rest have 2


def in_order(events: list[Event]) -> list[Event]:
    return sorted(events, key=lambda event: (event["row"], _ORDER.get(event["kind"], 2)))


def notices_of(tracker: Tracker, monitor: Monitor, now: float) -> list[Event]:
    """The monitor's pending notices, with the tracker's row numbers. Those of the kind `alarm` are conditions."""
    ahead, events = tracker.rows - monitor.rows_seen, []
    for notice in monitor.notices():
        fields = {"row": notice.row, **notice.details}
        fields |= {name: max(fields[name] + ahead, 0) for name in ("row", "first_row", "peak_row") if name in fields}
        events.append(tracker.event(notice.kind, now, **fields))
    return events


def evidence_of(tracker: Tracker, monitor: Monitor, verdicts: Verdicts, now: float) -> list[Event]:
    """Count the batch that the monitor has just judged, and give its events in row order."""
    first, codes, marks = tracker.rows, codes_of(verdicts), marks_of(verdicts)
    tracker.rows += len(verdicts)
    found = notices_of(tracker, monitor, now)
    if not (found or tracker.in_incident or np.count_nonzero(codes) or np.count_nonzero(marks)):
        tracker.tested += len(verdicts)
        return []
    flagged, invalid, copies = codes > 0, codes == INVALID, marks & COPY > 0
    tracker.tested += int(np.count_nonzero(((codes >= 0) | (codes == UNDECIDED)) & ~copies))
    lags = tracker.lag + np.cumsum(np.where(invalid, 1, copies * np.where(flagged, 1, 1 - REPEAT)))
    tracker.lag = lags.item(-1) if len(lags) else tracker.lag
    for index in np.flatnonzero((flagged & ~copies) | invalid).tolist():
        found.append(_event_of(tracker, monitor, verdicts, index, first + index, now))
    return _with_incidents(tracker, in_order(found), first, lags, marks, now)


def _event_of(tracker: Tracker, monitor: Monitor, verdicts: Verdicts, index: int, row: int, now: float) -> Event:
    verdict = verdicts[index]
    if not verdict.outlier:
        tracker.invalid += 1
        return tracker.event("invalid", now, row=row, cause=UNUSABLE)
    tracker.outliers += 1
    found = {"score": verdict.score, "reasons": list(verdict.reasons), "projections": verdict.projections}
    found |= {"regime": verdict.regime, **Internal(monitor).blame(verdicts.deviations[index])}
    return tracker.event("outlier", now, row=row, **found)


def _with_incidents(tracker: Tracker, found: list[Event], first: int, lags: F64, marks: I64, now: float) -> list[Event]:
    incidents, evidence, events = tracker.incidents, np.arange(first, tracker.rows) - lags, list[Event]()

    def close_before(row: int) -> None:
        if (due := incidents.closes_at) is not None and first + (at := int(evidence.searchsorted(due))) < row:
            cause = "adopted" if incidents.adopted or marks[at] & ADOPTED else "recovered"
            events.extend(event | {"row": first + at} for event in tracker.close_incident(now, cause))

    for event in found:
        close_before(event["row"])
        events.append(event)
        if event["kind"] != "outlier":
            incidents.hear(event)
        elif opened := incidents.add(event, lags.item(event["row"] - first)):
            events.append(tracker.event("incident", now, row=event["row"], **opened))
    close_before(tracker.rows)
    return events
