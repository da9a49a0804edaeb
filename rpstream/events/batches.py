"""The events of a stream that is judged by its batches. Its rows are no outliers, and make no incidents."""

from collections.abc import Sequence

import numpy as np

from rpstream.batches.judging import BatchJudge, Judged
from rpstream.events.event import Event
from rpstream.events.evidence import notices_of
from rpstream.events.tracker import Tracker
from rpstream.events.untested import UNUSABLE
from rpstream.monitor.arrays import F64
from rpstream.monitor.internal import codes_of
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import INVALID


def judge_rows(
    tracker: Tracker, monitor: Monitor, rows: F64, names: Sequence[str], now: float
) -> tuple[Judged, list[Event]]:
    judge, first = BatchJudge(monitor), tracker.rows
    judged = judge.update(rows, names, first)
    codes = codes_of(judged.verdicts)
    invalid = (first + np.flatnonzero(codes == INVALID)).tolist()
    events = notices_of(tracker, monitor, now) + _events_of(tracker, judge, now)
    tracker.rows, tracker.invalid = first + len(rows), tracker.invalid + len(invalid)
    tracker.tested += int(np.count_nonzero(codes >= 0))
    tracker.outliers += int(np.count_nonzero(codes > 0))
    return judged, events + [tracker.event("invalid", now, row=row, cause=UNUSABLE) for row in invalid]


def end_batch(tracker: Tracker, monitor: Monitor, now: float) -> list[Event]:
    judge = BatchJudge(monitor)
    judge.end(tracker.last_row)
    return _events_of(tracker, judge, now)


def _events_of(tracker: Tracker, judge: BatchJudge, now: float) -> list[Event]:
    return [tracker.event(notice.kind, now, row=notice.row, **notice.details) for notice in judge.notices]
