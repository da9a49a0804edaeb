"""One stream: what rows, commands and the passing of time do to it.

Each method works in memory and notes the result in `change`, for the caller to commit. Each checks all that it may
refuse before it changes anything.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rpstream.errors import InputError
from rpstream.events.event import Event, make_event, to_json
from rpstream.events.tracker import Tracker
from rpstream.monitor.inside import Inside
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.options import checked_window
from rpstream.service import log
from rpstream.service.config import Config
from rpstream.service.observer import TestedBatch
from rpstream.service.replies import Refusal, Reply
from rpstream.service.store.durable import Durable, as_float64
from rpstream.service.store.store import Change, Store
from rpstream.service.store.writer import Lineage
from rpstream.service.streams.batch import Batch, aligned, check_channels
from rpstream.service.streams.budget import MEGABYTE, Budget, monitor_bytes
from rpstream.service.streams.record import Record

DAY = 86_400


@dataclass
class Shared:
    config: Config  # replaced by a reload
    store: Store
    budget: Budget


class Stream:
    def __init__(self, name: str, shared: Shared, last_row_at: float) -> None:
        self.name, self._shared, self._now = name, shared, shared.store.running_time
        stored = shared.store.record(name)
        self.exists = stored is not None
        self.record = Record.from_json(stored) if stored else Record(Tracker(name))
        self.positions = shared.store.positions(name)
        self.lineage, self.change = Lineage(), Change(name)
        self.last_row_at, self.quiet_since, self.due_at = last_row_at, self._now(), math.inf
        self.tested: Callable[..., TestedBatch] | None = None  # lacks what only the commit can tell
        self._durable: Durable | None = None
        self._restored = self._touched = False
        self._hold_budget()

    def take_change(self) -> Change:
        change, self.change = self.change, Change(self.name)
        if self._touched and self.exists:
            if self._durable:
                monitor, record = self._durable.monitor, self.record
                record.n, record.a, record.b = monitor.n, monitor.a, monitor.b
            change.record = self.record.to_json()
        change.bodies = [to_json(event) for event in change.events]
        self._touched, self.due_at = False, min(self._deadlines())
        return change

    def restore(self) -> Durable | None:
        """The monitor, from the store if need be. Damage fails the stream, and is tried again at each start."""
        if not self._restored and self.record.channels:
            failure = None
            try:
                self._durable = Durable.restore(self._shared.store, self.name)
            except InputError as error:
                failure = f"{error}; `rpstream ctl reset` starts the stream again"
                log.write("error", "a stream has failed", stream=self.name, cause=failure)
            if failure != self.record.failure:
                self.record.failure = failure
                self.announce([make_event("invalid", self.name, time.time(), cause=failure)] if failure else [])
        self._restored = True
        return self._durable

    def ingest(self, batch: Batch) -> Reply:
        known = self.positions.get(batch.producer or "", (0, 0.0))[0]
        if batch.seq > known:
            raise Refusal(f"a gap: seq is {batch.seq}, and this producer's next row is {known}", "gap", next=known)
        duplicates = min(known - batch.seq, len(batch.values))
        if duplicates < len(batch.values):
            self._take(batch, duplicates)
        reply: Reply = {"stream": self.name, "next": self.record.tracker.rows}
        if batch.producer is not None:
            reply["next"] = max(known, batch.seq + len(batch.values))
            self.positions.pop(batch.producer, None)  # the dict stays in order of use
            self.positions[batch.producer] = self.change.positions[batch.producer] = reply["next"], self._now()
        if duplicates:
            reply["duplicates"] = duplicates
        if self.record.paused_until is not None:
            reply["paused"] = True
        self.record.duplicates += duplicates
        self._touched = True
        return reply

    def pass_time(self) -> None:
        now, (pause_ends, falls_silent, _) = self._now(), self._deadlines()
        if now >= pause_ends:
            self.resume()
        if now >= falls_silent:
            self.record.silent = True
            silence = make_event(
                "silence", self.name, time.time(), seconds=round(now - min(self.last_row_at, self.quiet_since), 3)
            )
            self.announce([*self.record.tracker.close_incident(time.time(), "silence"), silence])
        while now >= self._deadlines()[2]:
            producer = next(iter(self.positions))
            del self.positions[producer]
            self.change.positions[producer], self._touched = None, True
            self._hold_budget()

    def adjust(self, action: Callable[[Monitor], None]) -> None:
        """A command is stored as the snapshot that follows it, so the log need only hold rows."""
        durable = self._working()
        if durable is None or not durable.monitor.ready:
            raise InputError("the stream is still warming up")
        action(durable.monitor)
        self.announce(self.record.tracker.notices(durable.monitor, time.time()))
        durable.save(self.change)

    def resize(self, window: int) -> None:
        if (durable := self._working()) is None:
            raise InputError("the stream has had no row since its reset")
        self._claim(monitor_bytes(checked_window(window), self.record.channels), len(self.positions))
        try:
            durable.monitor.resize(window)
            self.record.window = window
        finally:
            self._hold_budget()
        self.announce(self.record.tracker.notices(durable.monitor, time.time()))
        durable.save(self.change)

    def pause(self, seconds: float) -> None:
        self.record.paused_until = self._now() + seconds
        self.announce(self.record.tracker.close_incident(time.time(), "paused"))

    def resume(self) -> None:
        if self.record.paused_until is not None:
            self.record.paused_until, self.quiet_since, self._touched = None, self._now(), True

    def reset(self) -> None:
        self.restore()  # so that damage is set aside before it is replaced
        record = self.record
        self.announce(record.tracker.close_incident(time.time(), "reset"))
        kept = {name: getattr(record, name) for name in ("last_row_time", "usual_gap", "silent", "paused_until")}
        self.record = Record(Tracker(self.name, record.tracker.rows), **kept)
        self._durable, self.change.snapshot = None, b""
        self._hold_budget()

    def remove(self) -> None:
        self.announce(self.record.tracker.close_incident(time.time(), "removed"))
        self.reset()
        self.change.removed, self.exists = True, False
        self.change.positions = dict.fromkeys([*self.change.positions, *self.positions])
        self._hold_budget()

    def save(self) -> None:
        if self._durable and self._durable.logged:
            self._durable.save(self.change)
            self._touched = True

    def announce(self, events: list[Event]) -> None:
        self.change.events += events
        self._touched = True

    def layout(self) -> list[str] | int | None:
        """The channels that rows must have: their names, their number, or None for any."""
        durable = self._working()
        return Inside(durable.monitor if durable else self._shared.config.profile(self.name).new_monitor()).layout

    def _working(self) -> Durable | None:
        durable = self.restore()
        if self.record.failure:
            raise Refusal(f"the stream has failed: {self.record.failure}", "stream")
        return durable

    def _take(self, batch: Batch, skipped: int) -> None:
        durable, reshaped, rows = self._admit(batch, skipped)
        record, now, monitor = self.record, time.time(), durable.monitor
        self.last_row_at, record.last_row_time, usable = self._now(), now, True
        heard_before = record.tracker.rows > 0
        if record.paused_until is not None:
            record.tracker.rows += len(rows)
        else:
            values, first_row = as_float64(rows), record.tracker.rows
            times, labels = batch.times and batch.times[skipped:], batch.labels and batch.labels[skipped:]
            try:
                verdicts = monitor.update_many(values)
            except InputError as error:  # not a refusal, because the monitor may be half changed
                raise RuntimeError(str(error)) from error
            invalid = record.tracker.invalid
            self.announce(record.tracker.observe(monitor, verdicts, now, times, labels))
            usable = record.tracker.invalid - invalid < len(rows)
            self.tested = partial(TestedBatch, self.name, monitor, first_row, values, verdicts, times=times, time=now)
            share = self._shared.config.settings.retention.log_megabytes * MEGABYTE // self._shared.budget.streams
            durable.log(self.change, rows, record.memory, share)
        if usable:  # an instrument that sends only NaN is as silent as one that sends nothing
            record.hear(self.last_row_at - self.quiet_since if heard_before else 0.0)
            self.quiet_since = self._now()  # a slow test, as when the kernels compile, is not the stream's silence
        if reshaped:
            durable.save(self.change)

    def _admit(self, batch: Batch, skipped: int) -> tuple[Durable, bool, np.ndarray]:
        """The monitor, whether it is new or has new names, and the rows in its order."""
        durable, record, width = self._working(), self.record, batch.values.shape[1]
        if durable is None:
            check_channels(width, self._shared.config.settings.limits)
            profile = self._shared.config.profile(self.name)
            durable = Durable(profile.new_monitor())
            options = Inside(durable.monitor).options
            record = replace(record, profile=profile.fingerprint, window=options.window)
            record.false_alarm_rate, record.channels = options.false_alarm_rate, Inside(durable.monitor).width or width
        inside, rows = Inside(durable.monitor), aligned(batch, skipped, durable.monitor)
        producers = len(self.positions) + (batch.producer is not None and batch.producer not in self.positions)
        self._claim(record.memory, producers)
        if named := not inside.width or (batch.channels is not None and not inside.names):
            try:
                inside.lay_out(width, batch.channels)
            except InputError:
                self._hold_budget()
                raise
        reshaped = named or durable is not self._durable
        self._durable, self.record, self.exists = durable, record, True
        return durable, reshaped, rows

    def _deadlines(self) -> tuple[float, float, float]:
        """When the pause ends, when the stream falls silent, and when its idlest producer expires."""
        record, config = self.record, self._shared.config
        patience = config.profile(self.name).silence_seconds
        patience = record.unusual_gap if patience is None else patience
        watched = self.exists and patience and record.state not in ("failed", "paused", "silent")
        idlest = next(iter(self.positions.values()), (0, math.inf))[1]
        return (
            math.inf if record.paused_until is None else record.paused_until,
            self.quiet_since + patience if watched else math.inf,
            idlest + config.settings.retention.producer_days * DAY,
        )

    def _claim(self, memory: int, producers: int) -> None:
        self._shared.budget.claim(self.name, memory, producers, self._shared.config.settings.limits)

    def _hold_budget(self) -> None:
        if self.exists:
            self._shared.budget.hold(self.name, self.record.memory, len(self.positions))
        else:
            self._shared.budget.release(self.name)
