"""`Watcher`, which every front end that tells of events drives."""

import math
import os
import time
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from rpstream.batches import naming, reference
from rpstream.batches.judging import Judged
from rpstream.disk import write_atomically
from rpstream.errors import InputError
from rpstream.events import provenance
from rpstream.events.alarms import Fields
from rpstream.events.batches import end_batch, judge_rows
from rpstream.events.bounds import Bounds
from rpstream.events.event import Event, checked_stream_name
from rpstream.events.evidence import evidence_of, in_order
from rpstream.events.tracker import Tracker
from rpstream.monitor.intake.batch import Batch, batch_of_rows
from rpstream.monitor.internal import Internal, codes_of
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import INVALID, WARMING_UP, Verdicts

VERSION = 3  # of what a saved watcher adds to its snapshot; the trackers of earlier ones open with the defaults
_OF_THE_PEAK = ("channels", "bands", "whole_row", "peak", "priority", "reasons")


class Watcher:
    """A monitor and its events: alarms for a person, and the outliers, incidents and notices under them.

    The events do not depend on how the rows are batched. A watcher can be saved, pickled and deep-copied.

    Args:
        monitor: The one to drive, or None for one with no options. It stays at hand as `monitor`, to teach or retune.
        name: The stream's name in events.

    Attributes:
        verdicts: Those of the latest `update`.

    >>> rows = np.random.default_rng(0).normal(50, 1, (400, 3))
    >>> rows[300:, 1] += 30
    >>> watcher = Watcher(Monitor(channels=["flow", "level", "heat"], on_shift="hold"), "tank")
    >>> events = watcher.update(rows)
    >>> [(alarm["state"], alarm["channels"][0]["channel"]) for alarm in watcher.alarms()]
    [('raised', 'level')]
    """

    def __init__(self, monitor: Monitor | None = None, name: str = "stream") -> None:
        if not isinstance(monitor, Monitor | None):
            raise InputError(f"a watcher needs a Monitor, not {type(monitor).__name__}")
        self.monitor = Monitor() if monitor is None else monitor
        self.verdicts: Verdicts | None = None
        self.tracker = Tracker(checked_stream_name(name))  # for rpstream's own front ends
        self._judged: Judged | None = None
        self._described: Any = None
        self._bounds: tuple[Any, Any, Bounds | None] = None, None, None

    def fit_batches(self, good: Any, batch_column: str | None = None) -> Self:
        """From now on, judge each batch against these good ones at the same stage.

        Args:
            good: A list or a mapping of batches, each as for `Monitor.fit`. Or all their rows, in a table that was
                read with a `batch_column`, or in a data frame that has one.
            batch_column: The column of a data frame that names each row's batch, here and in `update`.
        """
        if (kept := reference.attached(self.monitor)) and kept["running"]:
            raise InputError("a batch is running; call finish() before changing the good ones")
        reference.fit_batches(self.monitor, good, batch_column)
        self._described = None
        return self

    def suspect_batches(self) -> list[str]:
        """The good batches that the other good ones call abnormal, worst first."""
        return reference.suspects(self.monitor)

    def update(
        self,
        rows: Any,
        times: Any = None,
        *,
        batches: Any = None,
        labels: Sequence[str] | None = None,
        units: Mapping[Any, str] | None = None,
        now: float | None = None,
    ) -> list[Event]:
        """Judge and learn the rows, and return their events. With no rows, it tells what a command has brought about.

        Args:
            rows: As for `Monitor.update_many`. A data frame brings its own times, and a table its labels and units too.
            times: Epoch seconds, datetimes or ISO text, one for each row.
            batches: After `fit_batches`: the name of the rows' batch, or one for each row. "" or None is no batch.
            labels: One for each row, which its events repeat.
            units: By channel, for alarms.
            now: The events' `time`, in epoch seconds, in place of the clock's.
        """
        monitor, tracker, now = self.monitor, self.tracker, time.time() if now is None else now
        if kept := reference.attached(monitor):
            rows, batches = naming.take_names(rows, batches, kept["column"])
        elif batches is not None:
            raise InputError("there are no good batches to judge these by; call fit_batches first")
        batch = batch_of_rows(rows, times, Internal(monitor).names)
        names = reference.names_of(monitor, batch.values, batches) if kept else None
        if hasattr(rows, "labels") and hasattr(rows, "skipped"):
            labels, units = rows.labels if labels is None else labels, units or units_of(rows)
        if labels is not None and len(labels) != len(batch):
            raise InputError(f"there are {len(labels):,} labels for {len(batch):,} rows")
        if stored := tracker.gaps:
            Internal(monitor).adopt_gaps(stored)
        origin = {"previous": tracker.model} if tracker.model else provenance.start_of(monitor)
        first, tracker.gaps = tracker.rows, None
        if names is None:
            self.verdicts = verdicts = monitor.update_many(batch)
            opening, events = self._name_model(now, first, origin), evidence_of(tracker, monitor, verdicts, now)
        else:
            opening = self._name_model(now, first, origin)
            self._judged, events = judge_rows(tracker, monitor, batch.values, names, now)
            self.verdicts = verdicts = self._judged.verdicts
        changes = self._fixed_conditions(batch, verdicts, first) if len(batch) else []
        if batch.times:
            tracker.timeline.add(batch.times, first)
        if events or changes or tracker.alarms.conditions:
            events = in_order(events + [{"kind": "alarm"} | change for change in changes])
            events = self._with_alarms(events, batch, first, units or {}, now)
            self._mark(events, batch, first, labels, names)
        tracker.timeline.tidy()
        return opening + events

    def alarms(self) -> list[Event]:
        """Those that stand, each as its latest event, oldest first."""
        return deepcopy(self.tracker.alarms.standing())

    def finish(self, *, now: float | None = None) -> list[Event]:
        """The input has ended: give a running batch its verdict, close any incident, and clear the alarms."""
        tracker, now, events = self.tracker, time.time() if now is None else now, []
        if reference.attached(self.monitor):
            no_rows = batch_of_rows([], None, None)
            events = self._with_alarms(in_order(end_batch(tracker, self.monitor, now)), no_rows, tracker.rows, {}, now)
        elif worst := Internal(self.monitor).standing_alarm():
            self._bring_up_to_date(worst)
        return events + tracker.end(now, "end of input")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it atomically. `Monitor.load` and `rpstream watch --state` open the file too."""
        write_atomically(path, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved watcher, the state of `rpstream watch`, or a monitor's snapshot."""
        watcher = cls.__new__(cls)
        vars(watcher).update(vars(around(Monitor.load(path), str(path))))
        return watcher

    def __getstate__(self) -> bytes:
        return to_bytes(self)

    def __setstate__(self, content: bytes) -> None:
        vars(self).update(vars(around(Monitor.from_bytes(content), "pickled watcher")))

    def __repr__(self) -> str:
        tracker = self.tracker
        return f"<Watcher {tracker.stream!r}: {tracker.rows:,} rows; alarms standing: {len(self.alarms())}>"

    def _bring_up_to_date(self, worst: Fields) -> None:
        """A fault may have grown far since its last page."""
        tracker, ahead = self.tracker, self.tracker.rows - self.monitor.rows_seen
        if known := tracker.alarms.conditions.get(worst["condition"]):
            worst = self._completed(worst, batch_of_rows([], None, None), tracker.rows, {})
            known.details.pop("whole_row", None)
            known.details |= {name: worst[name] for name in _OF_THE_PEAK if name in worst}
            known.details["peak_row"] = max(worst["peak_row"] + ahead, 0)

    def _name_model(self, now: float, row: int, origin: Fields) -> list[Event]:
        """The event that says what the model was made from, whenever that has changed."""
        tracker, present = (
            self.tracker,
            (Internal(self.monitor).options, Internal(self.monitor).width, self.monitor.lessons()),
        )
        if tracker.model and self._described == present:
            return []
        self._described, fields = present, provenance.made_from(self.monitor)
        if (digest := provenance.digest_of(fields)) == tracker.made_from:
            return []
        tracker.made_from, tracker.model = digest, provenance.digest_of([tracker.stream, row, origin, digest])
        return [tracker.event("model", now, row=row, **fields, **origin)]

    def _fixed_conditions(self, batch: Batch, verdicts: Verdicts, first: int) -> list[Fields]:
        tracker, inside = self.tracker, Internal(self.monitor)
        options, names, bounds = self._bounds
        if bounds is None or (options, names, len(bounds.names)) != (inside.options, inside.names, inside.width):
            names, tested = self.monitor.channels, set(inside.tested).difference(inside.muted)
            bounds = Bounds.of(inside.options.rules, names or range(inside.width), tested)
            self._bounds = inside.options, names, bounds
        codes = codes_of(verdicts)
        changes = tracker.untested.after_rows(codes == INVALID, first)
        return changes + tracker.excursions.changes(bounds, batch.values, codes >= WARMING_UP, first)

    def _with_alarms(
        self, found: list[Event], batch: Batch, first: int, units: Mapping[Any, str], now: float
    ) -> list[Event]:
        """The changes of conditions among these events make way for the alarms' events that they cause."""
        tracker, alarms, events = self.tracker, self.tracker.alarms, list[Event]()
        if len(batch):
            alarms.go_on_at(first)
        for event in found:
            told = alarms.due_before(event["row"])
            if event["kind"] == "alarm":
                told += alarms.hear(self._completed(event, batch, first, units))
            events += [tracker.event("alarm", now, **fields) for fields in told] + [event] * (event["kind"] != "alarm")
        return events + [tracker.event("alarm", now, **fields) for fields in alarms.due_before(tracker.rows)]

    def _completed(self, change: Fields, batch: Batch, first: int, units: Mapping[Any, str]) -> Fields:
        """With its channels' units, and the time at which it began."""
        change = provenance.as_json({name: value for name, value in change.items() if name != "model"})
        known = self.tracker.alarms.conditions.get(change["condition"])
        before = known.details if known else {}
        if "channels" in change:
            named = {part["channel"]: part["unit"] for part in before.get("channels", ()) if "unit" in part} | {**units}
            counters = self._bounds[2].counters if self._bounds[2] else ()
            change["channels"] = [
                {"value": None, "expected": None}
                | part
                | ({"unit": unit} if (unit := named.get(part["channel"])) else {})
                | ({"step": True} if part["channel"] in counters and part.get("expected") is not None else {})
                for part in change["channels"]
            ]
        if "since" in before and before["first_row"] == change.get("first_row", before["first_row"]):
            change["since"] = before["since"]
        elif batch.times and "first_row" in change and (at := change["row"] - first) >= 0:
            since = self.tracker.timeline.time_of(change["first_row"], change["row"], batch.times, at)
            change |= {"since": since} if since else {}
        return change

    def _mark(
        self, events: list[Event], batch: Batch, first: int, labels: Sequence[str] | None, names: list[str] | None
    ) -> None:
        for event in events:
            if (at := event["row"] - first) >= 0 and len(batch):
                for name, column in (("row_time", batch.stamps), ("label", labels)):
                    if column is not None and (mark := _as_written(column[at])) is not None:
                        event[name] = mark
                if names and names[at]:
                    event.setdefault("batch", names[at])
            if event["kind"] == "alarm":
                self.tracker.alarms.remember(event)


def judged_by(watcher: Watcher) -> Judged | None:
    """Where the rows of the latest `update` were in their batches, if the watcher has good ones."""
    return watcher._judged


def units_of(table: Any) -> dict[Any, str]:
    """By channel, from a table or a block of rows."""
    return dict(zip(table.channels or range(len(table.units)), table.units, strict=True)) if table.units else {}


def to_bytes(watcher: Watcher, **more: Any) -> bytes:
    """A snapshot with the tracker attached, and any `more` that a front end keeps with it."""
    attachment = Internal(watcher.monitor).attachment
    attachment["watch"] = {"version": VERSION, "tracker": asdict(watcher.tracker), **more}
    try:
        return watcher.monitor.to_bytes()
    finally:
        del attachment["watch"]


def around(monitor: Monitor, place: str) -> Watcher:
    """The watcher whose tracker is attached to this monitor, or a new one."""
    watcher, stored = Watcher(monitor), Internal(monitor).attachment.pop("watch", None)
    if stored is None:
        return watcher
    try:
        if stored["version"] > VERSION:
            raise InputError(f"{place}: a version {stored['version']} state file needs a newer rpstream")
        watcher.tracker = Tracker.from_dict(stored["tracker"])
    except InputError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{place}: the state is damaged: {error}") from None
    return watcher


def _as_written(mark: Any) -> str | int | float | None:
    """A row's time or label, as JSON can hold it."""
    if isinstance(mark, Real) and not isinstance(mark, np.timedelta64):
        return int(mark) if isinstance(mark, Integral) else float(mark) if math.isfinite(mark) else None
    if isinstance(mark, np.datetime64):
        mark = mark.astype("M8[us]").item()
    text = "" if mark is None else mark.isoformat() if hasattr(mark, "isoformat") else str(mark)
    return None if text in ("", "NaT") else text
