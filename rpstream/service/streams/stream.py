"""One stream: what rows, commands and the passing of time do to it.

Each method works in memory and notes the result in `change`, for the caller to commit. Each checks all that it may
refuse before it changes anything.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rpstream.batches.reference import attached, refuse_if_batches, running_name
from rpstream.errors import InputError
from rpstream.events import changing
from rpstream.events.event import Event, to_json
from rpstream.events.tracker import Tracker
from rpstream.events.watcher import Watcher
from rpstream.monitor.intake.batch import batch_of_rows
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.options import checked_window
from rpstream.service import log
from rpstream.service.config import Config
from rpstream.service.config.profile import Profile
from rpstream.service.observer import TestedBatch
from rpstream.service.replies import Refusal, Reply
from rpstream.service.store.change import Change
from rpstream.service.store.durable import Durable, Share, as_float64
from rpstream.service.store.store import ROWS_LOST, Store
from rpstream.service.store.writer import Lineage
from rpstream.service.streams import tags, tuning
from rpstream.service.streams.batch import Batch, aligned, check_channels, with_batch_names
from rpstream.service.streams.budget import MEGABYTE, Budget, monitor_bytes
from rpstream.service.streams.record import Record
from rpstream.service.streams.samples import Sampler

DAY = 86_400
LOOK_ROWS = 64  # between two looks at which channels go untested
MOST_UNTESTED = 16  # that a status names


@dataclass
class Shared:
    config: Config  # replaced by a reload
    store: Store
    budget: Budget
    settle: Callable[[], None]  # waits until reads from the store see all that earlier jobs did, or refuses
    reloader: Mapping[str, str | None] = field(default_factory=dict)  # who asked for `config`, and why

    @property
    def share(self) -> Share:
        retention, streams = self.config.settings.retention, max(self.budget.streams, 1)
        return Share(
            min(retention.log_megabytes * MEGABYTE, self.store.log_room) // streams, retention.replay_seconds / streams
        )


class Stream:
    def __init__(self, name: str, shared: Shared, last_row_at: float) -> None:
        self.name, self.shared, self._now = name, shared, shared.store.running_time
        stored = shared.store.record(name)
        self.exists = stored is not None
        self.record = Record.from_json(stored) if stored else Record(Tracker(name))
        self.positions = shared.store.positions(name)
        self.lineage, self.change = Lineage(), Change(name)
        self.last_row_at, self.quiet_since, self.due_at = last_row_at, self._now(), math.inf
        self.tested: Callable[..., TestedBatch] | None = None  # lacks what only the commit can tell
        self.retuned: tuple[Config, list[str]] | None = None  # the options that it last took, and from where
        self._durable: Durable | None = None
        self._watcher: Watcher | None = None
        self._restored = self._unloaded = self._touched = False
        self._profiled = shared.config, shared.config.profile(name)
        self._hold_budget()

    @property
    def profile(self) -> Profile:
        if self._profiled[0] is not (config := self.shared.config):
            self._profiled = config, config.profile(self.name)
        return self._profiled[1]

    @property
    def on_disk(self) -> bool:
        """Its monitor has yet to be read back."""
        return not self._restored and self.record.channels > 0

    def owes_snapshot(self, share: Share) -> bool:
        """From any thread. Its share shrinks as other streams come."""
        durable = self._durable
        return durable is not None and durable.is_over(share, self.record.memory)

    def take_change(self) -> Change:
        change, self.change = self.change, Change(self.name)
        if self._touched and self.exists:
            if self._durable:
                monitor, record = self._durable.monitor, self.record
                record.n, record.a, record.b = monitor.n, monitor.a, monitor.b
                record.regime = Internal(monitor).regime
            change.record = self.record.to_json()
        change.bodies = [to_json(event) for event in change.events]
        self._touched, self.due_at = False, min(self._deadlines())
        return change

    def restore(self) -> Durable | None:
        """The monitor, from the store if need be. Damage fails the stream, and is tried again at each start."""
        if self.on_disk:
            failure = None
            if self._unloaded:
                self.shared.settle()
            try:
                self._durable = Durable.restore(self.shared.store, self.name)
            except InputError as error:
                failure = f"{error}; `rpstream ctl reset` starts the stream again"
                log.write("error", "a stream has failed", stream=self.name, cause=failure)
            if failure != self.record.failure:
                self.record.failure = failure
                told = self.record.tracker.event("invalid", time.time(), cause=failure, failed=True)
                self.announce([told] if failure else [])
            if self._durable and self._durable.has_lost_rows:
                self.announce([self.record.tracker.event("invalid", time.time(), cause=ROWS_LOST)])
                self._durable.save(self.change)
            self._hold_budget()
        self._restored = True
        if self._durable and self.record.tracker.gaps:  # the watcher hands them over, and a snapshot must follow
            self.adjusted()
        if self._durable and self.record.followed != self.profile.digest:
            self._follow_profile(self._durable.monitor)
        return self._durable

    def unload(self) -> None:
        """Leave the monitor to the store until it is next needed."""
        self.save()
        if durable := self._durable:
            self._durable, self._watcher, self._restored, self._unloaded = None, None, False, True
            durable.release()
        self._hold_budget()

    def monitor(self, ready: bool = True) -> Monitor:
        """For a command, which calls `adjusted` once it has changed it."""
        if (durable := self._working()) is None:
            raise InputError("the stream has had no row since its reset")
        if ready and not durable.monitor.ready:
            raise InputError("the stream is still warming up")
        if ready:
            refuse_if_batches(durable.monitor, "that command")
        return durable.monitor

    def ingest(self, batch: Batch) -> Reply:
        known = self.positions.get(batch.producer or "", (0, 0.0))[0]
        if batch.seq > known:
            raise Refusal(f"a gap: seq is {batch.seq}, and this producer's next row is {known}", "gap", next=known)
        duplicates = min(known - batch.seq, len(batch.values))
        if duplicates < len(batch.values):
            try:
                self._take(batch, duplicates)
            except InputError as error:
                self.announce(self.record.tracker.lose(time.time(), str(error)) if self._is_watched else [])
                raise
        reply: Reply = {"stream": self.name, "next": self.record.tracker.rows}
        if batch.producer is not None:
            reply["next"] = max(known, batch.seq + len(batch.values))
            self.positions.pop(batch.producer, None)  # the dict stays in order of use
            self.positions[batch.producer] = self.change.positions[batch.producer] = reply["next"], self._now()
        waiting = self.record.tracker.newcomers.waiting
        if waiting and (left_out := [name for name in batch.channels or () if name in waiting]):
            reply["left_out"] = left_out
        if duplicates:
            reply["duplicates"] = duplicates
        if self.record.paused_until is not None:
            reply["paused"] = True
        self.record.duplicates += duplicates
        self._touched = True
        return reply

    def begin_unheard(self, seconds: float) -> None:
        """Exist without a row, after being waited for this long."""
        self._claim(0, 0)
        self.exists, self._touched, self.record.last_row_time = True, True, time.time() - seconds
        self.last_row_at = self.quiet_since = self._now() - seconds
        self.pass_time()

    def pass_time(self) -> None:
        now, tracker, (pause_ends, falls_silent, *_) = self._now(), self.record.tracker, self._deadlines()
        if now >= pause_ends:
            self.resume()
        if now >= falls_silent:
            self.record.silent = True
            seconds = round(now - min(self.last_row_at, self.quiet_since), 3)
            self.announce(tracker.fall_silent(time.time(), seconds))
        for channel in [channel for channel, until in tracker.alarms.shelved.items() if now >= until]:
            self.unshelve(channel, operator=None, note="its time is up")
        while now >= self._deadlines()[2]:
            producer = next(iter(self.positions))
            del self.positions[producer]
            self.change.positions[producer], self._touched = None, True
            self._hold_budget()
        if self.owes_snapshot(self.shared.share):
            self.save()

    def adjusted(self, kind: str | None = None, **fields: Any) -> list[Event]:
        """A command is stored as the snapshot that follows it, so the log need only hold rows.

        An event of this `kind` tells of it. Returns those that it has brought about in the monitor.
        """
        assert self._durable
        monitor, record = self._durable.monitor, self.record
        if kind:
            self.tell(kind, **fields)
        self.announce(events := self._watcher_of(monitor).update([]))
        options = Internal(monitor).options
        record.window, record.false_alarm_rate = options.window, options.false_alarm_rate
        self._durable.save(self.change)
        self._measure()
        return events

    def resize(self, window: int) -> None:
        monitor = self.monitor(ready=False)
        with self.growing_to(checked_window(window), self.record.channels):
            monitor.resize(window)

    @contextmanager
    def growing_to(self, window: int, width: int) -> Iterator[None]:
        """Refuses unless there is memory for a monitor of that size."""
        self._claim(monitor_bytes(window, width), len(self.positions))
        try:
            yield
        finally:
            self._hold_budget()
        if (durable := self._durable) and durable.last_row is not None:
            durable.last_row = np.r_[durable.last_row, np.full(width - len(durable.last_row), np.nan)]

    @property
    def takes_new_tags(self) -> bool:
        monitor = self._durable.monitor if self._durable else self.profile.new_monitor()
        return not self.profile.has_channels and changing.can_take_tags(monitor)

    def pause(self, seconds: float) -> None:
        self.record.paused_until, self.record.silent = self._now() + seconds, False
        self.announce(self.record.tracker.end(time.time(), "paused"))

    def resume(self) -> None:
        if self.record.paused_until is not None:
            self.record.paused_until, self.quiet_since, self._touched = None, self._now(), True

    def unshelve(self, channel: str, **fields: Any) -> None:
        self.tell("command", command="unshelve", channel=channel, **fields)
        self.announce(self.record.tracker.unshelve(time.time(), channel))

    def reset(self) -> None:
        self.restore()  # so that damage is set aside before it is replaced
        record = self.record
        self.announce(record.tracker.end(time.time(), "reset"))
        kept = {name: getattr(record, name) for name in ("last_row_time", "usual_gap", "silent", "paused_until")}
        self.record = Record(record.tracker.afresh(), **kept)
        self._durable, self._watcher, self.change.snapshot, self.change.rows = None, None, b"", None
        self._hold_budget()

    def remove(self) -> None:
        self.announce(self.record.tracker.end(time.time(), "removed"))
        self.reset()
        self.change.removed, self.exists = True, False
        self.change.positions = dict.fromkeys([*self.change.positions, *self.positions])
        self._hold_budget()

    def save(self) -> None:
        if self._durable and self._durable.logged:
            self._durable.save(self.change)
            self._touched = True

    def announce(self, events: list[Event]) -> None:
        """An `invalid` event that has no row is of data that gave none, and enough of those raise an alarm."""
        self.change.events += events
        self._touched = True
        if self.tested or self.record.paused_until is not None:  # it has just tested some, or is meant to test none
            return
        for event in events:
            if event["kind"] == "invalid" and "row" not in event:
                self.exists = True  # even if no row has ever come, since an alarm needs a stream
                self._hold_budget()
                self.change.events += self.record.tracker.lose(time.time(), event["cause"], "failed" in event)

    def tell(self, kind: str, **fields: Any) -> None:
        tracker = self.record.tracker
        self.announce([tracker.event(kind, time.time(), row=tracker.last_row, **fields)])

    def layout(self) -> list[str] | int | None:
        """The channels that rows must have: their names, their number, or None for any."""
        durable = self._working()
        return Internal(durable.monitor if durable else self.profile.new_monitor()).layout

    @property
    def _is_watched(self) -> bool:
        return self.exists and self.record.paused_until is None

    def _watcher_of(self, monitor: Monitor) -> Watcher:
        if self._watcher is None or self._watcher.monitor is not monitor:
            self._watcher = Watcher(monitor)
        self._watcher.tracker = self.record.tracker
        return self._watcher

    def _working(self) -> Durable | None:
        durable = self.restore()
        if self.record.failure:
            raise Refusal(f"the stream has failed: {self.record.failure}", "stream")
        return durable

    def _follow_profile(self, monitor: Monitor) -> None:
        record, profile = self.record, self.profile
        record.followed, before = profile.digest, tuning.shown(monitor)
        special: dict[str, Callable[[Any], None]] = {
            "window": self.resize,
            "renamed": partial(tags.follow_renamed, monitor, record.tracker),
            "channels": partial(tags.follow_channels, self, monitor),
            "replaced": partial(tags.follow_replaced, monitor),
        }
        applied, record.old_options = tuning.follow_profile(monitor, profile, record.profile, special)
        self.retuned = (self.shared.config, applied) if applied else self.retuned
        change = tuning.old_and_new(before, monitor, applied) | {"operator": None, "note": None, **self.shared.reloader}
        self.adjusted("retuned" if applied else None, by="reload", options=applied, **change)
        if record.old_options:
            log.seldom("warning", "a stream keeps old options", stream=self.name, cause=record.old_options)

    def _take(self, batch: Batch, skipped: int) -> None:
        batch = with_batch_names(batch, self._batch_column())
        durable, reshaped, rows = self._admit(batch, skipped)
        record, tracker, usable = self.record, self.record.tracker, True
        self.last_row_at, record.last_row_time, heard_before = self._now(), time.time(), tracker.rows > 0
        times, labels = batch.times and batch.times[skipped:], batch.labels and batch.labels[skipped:]
        if record.paused_until is not None:
            tracker.rows, record.skipped = tracker.rows + len(rows), True
        else:
            invalid = tracker.invalid
            self._test(durable, rows, times, labels, batch.units, batch.batches and batch.batches[skipped:])
            usable = tracker.invalid - invalid < len(rows)
        if usable:  # an instrument that sends only NaN is as silent as one that sends nothing
            self.announce(tracker.end_silence(time.time()) if "silence" in tracker.alarms.conditions else [])
            record.hear(self.last_row_at - self.quiet_since if heard_before else 0.0)
            self.quiet_since = self._now()  # a slow test, as when the kernels compile, is not the stream's silence
        if reshaped:
            durable.save(self.change)

    def _test(
        self,
        durable: Durable,
        rows: np.ndarray,
        times: Sequence[Any] | None,
        labels: Sequence[str] | None,
        units: Mapping[Any, str] | None,
        names: Sequence[str] | None,
    ) -> None:
        record, monitor, values, before = self.record, durable.monitor, as_float64(rows), durable.last_row
        first_row, now, batch = record.tracker.rows, record.last_row_time, batch_of_rows(values, times or None, None)
        batch.breaks, record.skipped = [0] * record.skipped, False
        watcher, standing = self._watcher_of(monitor), record.tracker.alarms.standing()
        names = names if attached(monitor) else None
        goes_on = names is None or set(names) == {running_name(monitor)}
        try:
            with durable.learning(batch):
                events = watcher.update(batch, batches=names, labels=labels or None, units=units, now=now)
        except InputError as error:  # not a refusal, because the monitor may be half changed
            raise RuntimeError(str(error)) from error
        verdicts, watcher.verdicts = watcher.verdicts, None
        assert verdicts is not None
        record.is_idle = verdicts[-1].status == "idle"
        if first_row // LOOK_ROWS != record.tracker.rows // LOOK_ROWS:
            record.untested = Internal(monitor).untested[:MOST_UNTESTED]
        self.announce(events)
        if events or standing:
            Sampler(batch, first_row, before, durable.last_row is not None).add_to(self.change, standing, events)
        self.tested = partial(TestedBatch, self.name, monitor, first_row, values, verdicts, times=times, time=now)
        if goes_on:
            durable.log(self.change, rows, batch, record.memory, self.shared.share)
        else:  # the log holds no names, so it only ever has rows of one batch
            durable.save(self.change)
        if self.change.snapshot or any(event["kind"] in ("shift", "regime") for event in events):
            self._measure()

    def _batch_column(self) -> str | None:
        if (durable := self._working()) is None:
            return self.profile.reading.batch_column
        return kept["column"] if (kept := attached(durable.monitor)) else None

    def _admit(self, batch: Batch, skipped: int) -> tuple[Durable, bool, np.ndarray]:
        """The monitor, whether it is new or has new names, and the rows in its order."""
        durable, record, width = self._working(), self.record, batch.values.shape[1]
        if durable is None:
            check_channels(width, self.shared.config.settings.limits)
            profile = self.profile
            durable = Durable(profile.new_monitor())
            tuning.note_profile(durable.monitor, profile)
            options = Internal(durable.monitor).options
            record = replace(record, profile=profile.fingerprint, followed=profile.digest, window=options.window)
            record.false_alarm_rate, record.channels = (
                options.false_alarm_rate,
                Internal(durable.monitor).width or width,
            )
        inside, rows = Internal(durable.monitor), self._aligned(batch, skipped, durable)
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

    def _aligned(self, batch: Batch, skipped: int, durable: Durable) -> np.ndarray:
        try:
            return aligned(batch, skipped, durable.monitor)
        except InputError:
            rows = (
                tags.rows_with_other_tags(self, durable.monitor, batch, skipped) if durable is self._durable else None
            )
            if rows is None:
                raise
            return rows

    def _deadlines(self) -> tuple[float, float, float, float]:
        """When the pause ends, the stream falls silent, its idlest producer expires, and a shelving ends."""
        record, config = self.record, self.shared.config
        patience = self.profile.silence_seconds
        patience = record.unusual_gap if patience is None else patience
        watched = self.exists and patience and record.state not in ("failed", "paused", "silent")
        idlest = next(iter(self.positions.values()), (0, math.inf))[1]
        return (
            math.inf if record.paused_until is None else record.paused_until,
            self.quiet_since + patience if watched else math.inf,
            idlest + config.settings.retention.producer_days * DAY,
            min(record.tracker.alarms.shelved.values(), default=math.inf),
        )

    def _claim(self, memory: int, producers: int) -> None:
        self.shared.budget.claim(self.name, memory, producers, self.shared.config.settings.limits)

    def _hold_budget(self) -> None:
        if self.exists:
            self.shared.budget.hold(self.name, self.record.memory, len(self.positions), self._durable is not None)
        else:
            self.shared.budget.release(self.name)

    def _measure(self) -> None:
        """A monitor grows with its regimes."""
        if self._durable:
            self.record.measured = Internal(self._durable.monitor).bytes
        self._hold_budget()
