"""The rows of a batch that are stored with its events, so that they can be taught later."""

from collections.abc import Sequence

import numpy as np

from rpstream.events.alarms import FIXED
from rpstream.events.event import Event
from rpstream.monitor.arrays import F64
from rpstream.monitor.intake.batch import Batch
from rpstream.service.store.change import Change
from rpstream.service.store.incidents import SAMPLED


class Sampler:
    """`before` is the row before the batch, which is kept only for a stream with counters."""

    def __init__(self, batch: Batch, first: int, before: F64 | None, has_counters: bool) -> None:
        self._batch, self._first, self._before, self._has_counters = batch, first, before, has_counters

    def add_to(self, change: Change, standing: Sequence[Event], events: Sequence[Event]) -> None:
        """`standing` are the alarms that stood before the batch."""
        first, end = self._first, self._first + len(self._batch)
        breaks = {*(first + at for at in self._batch.breaks), *(e["row"] for e in events if e["kind"] == "gap")}
        alarms = [event for event in events if event["kind"] == "alarm"]
        ends = {event["alarm"]: event["row"] for event in alarms if event["state"] == "cleared"}
        for row in (event["row"] for event in events if event["kind"] == "outlier"):
            change.flagged[row] = self._cells(row, row in breaks)
        for alarm in (*standing, *(event for event in alarms if event["state"] == "raised")):
            if FIXED.isdisjoint(alarm["reasons"]):
                rows = sorted(
                    r for age in SAMPLED if first <= (r := alarm["row"] + age) < ends.get(alarm["alarm"], end)
                )
                change.sampled += [(alarm["alarm"], row, self._cells(row, row in breaks)) for row in rows]

    def _cells(self, row: int, follows_break: bool) -> F64:
        """The row, after the one that its counters stepped from."""
        values, at = self._batch.values, row - self._first
        before = values[at - 1] if at else self._before
        return (
            np.stack([before, values[at]])
            if self._has_counters and before is not None and not follows_break
            else values[at]
        )
