"""All the streams, and the path of every job: a worker runs it, the writer commits it, and only then is anyone told.

Testing runs ahead of the disk. When a commit fails, the streams in it are dropped from memory and read back from the
store, so a refusal has changed nothing.
"""

import queue
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from rpstream.errors import InputError
from rpstream.events.event import make_event, to_json
from rpstream.service import log
from rpstream.service.config import Config
from rpstream.service.config.differences import differences
from rpstream.service.observer import Observer, TestedBatch
from rpstream.service.replies import Answer, Refusal, Reply
from rpstream.service.store.change import Change
from rpstream.service.store.store import Store
from rpstream.service.store.writer import Lineage, Writer
from rpstream.service.streams.budget import Budget
from rpstream.service.streams.overview import Overview, Posting
from rpstream.service.streams.record import Record
from rpstream.service.streams.stream import Shared, Stream
from rpstream.service.streams.workers import Baton, Workers

NARROW = 200  # channels; up to here, reading a monitor back is mostly Python, and a second thread slows it

Action = Callable[[Stream], Reply | None]


@dataclass(eq=False)
class _Job:
    stream: str
    action: Action
    answer: Answer
    arrived: float
    result: Reply | Refusal | None = None
    tested: Callable[..., TestedBatch] | None = None
    last_row_at: float = 0.0


class Streams:
    def __init__(
        self,
        config: Config,
        store: Store,
        overview: Overview,
        publish: Callable[[Change], None],
        observer: Observer | None,
    ) -> None:
        self.shared = Shared(config, store, Budget(), self._settle)
        self._overview, self._publish, self._observer = overview, publish, observer
        self._live: dict[str, Stream] = {}
        self._closing, self._baton = False, Baton()
        for name, text, producers in store.records():
            try:
                record = Record.from_json(text)
            except ValueError as error:
                raise InputError(f"{store.folder}: the record of the stream {name!r} is damaged: {error}") from None
            self.shared.budget.hold(name, record.memory, producers)
            overview.postings[name] = Posting(text, store.running_time() - max(time.time() - record.last_row_time, 0))
        self.writer = Writer(store, lambda: self.shared.config.settings.retention.events)
        self.workers = Workers(config.settings.workers)

    def restore_all(self) -> None:
        self._restore_next(iter(self._overview.postings.copy()))

    def submit(self, name: str, action: Action, answer: Answer = lambda _: None) -> None:
        """`answer` is called once, from another thread."""
        self.workers.submit(name, partial(self._run, _Job(name, action, answer, time.monotonic())))

    def pass_time(self) -> None:
        """Wake the streams that have a deadline behind them, too long a log, or a failed commit to undo."""
        now, share = self.shared.store.running_time(), self.shared.share
        for name, stream in self._live.copy().items():
            if self.writer.error:
                stream.quiet_since = now  # its rows are being refused, which is no silence
            elif self.workers.is_busy(name):
                continue
            elif now >= stream.due_at or stream.lineage.broken or stream.owes_snapshot(share):
                self.submit(name, Stream.pass_time)

    def reconfigure(self, config: Config, author: Mapping[str, str | None]) -> Reply:
        """Wait until each stream has taken what it can of its new options, and say which did and why any did not."""
        if changed := differences(self.shared.config, config):
            event = make_event("command", "", time.time(), command="reload", **changed, **author)
            change = Change("", events=[event], bodies=[to_json(event)])
            self.writer.put(change, Lineage(), lambda stored: self._publish(change) if stored else None)
            self.writer.flush()
        self.shared.reloader, self.shared.config = author, config
        names, answers = self._live.copy().keys() | self._overview.postings.copy(), queue.SimpleQueue[Reply | Refusal]()
        for name in names:
            self.submit(name, _reconfigure, answers.put)
        outcomes = [outcome for _ in names if not isinstance(outcome := answers.get(), Refusal)]  # they try again later
        found = {key: dict(sorted(o[key] for o in outcomes if key in o)) for key in ("retuned", "refused")}
        return {key: streams for key, streams in found.items() if streams}

    def with_old_options(self) -> list[str]:
        """The streams that could not take all that the configuration gives."""
        return [status.stream for status in self._overview.streams() if status.old_options]

    def report(self, refusal: Refusal, name: object) -> None:
        known = name if isinstance(name, str) and name in self._overview.postings else None
        if refusal.cause != "gap":
            log.seldom("warning", "refused a message", stream=name, cause=str(refusal))
        self._tell(lambda observer: observer.on_refusal(known, refusal.cause))

    def drain(self) -> None:
        self._closing = True
        self.workers.wait_until_idle()
        self.writer.flush()

    def close(self) -> None:
        """Snapshot every stream, so that the next start replays nothing."""
        self.drain()
        for name in self._live.copy():
            self.submit(name, Stream.save)
        self.drain()
        self.workers.close()
        self.writer.close()

    def _restore_next(self, names: Iterator[str]) -> None:
        """One at a time and in the background. A stream that gets rows sooner restores itself then."""

        def restore(stream: Stream) -> None:
            stream.restore()

        if not self._closing and (name := next(names, None)) is not None:
            self.submit(name, restore, lambda _: self._restore_next(names))

    def _run(self, job: _Job) -> None:
        stream, change = None, Change(job.stream)
        if self.writer.error:
            job.result = self._unwritable()
        else:
            try:
                stream = self._current(job.stream)
                with self._baton.turn(stream.on_disk and stream.record.channels <= NARROW):
                    job.result = _attempt(job.action, stream)
                    if self.shared.store.running_time() >= stream.due_at:  # a busy stream is never woken
                        stream.pass_time()
                    change, job.last_row_at = stream.take_change(), stream.last_row_at
                job.tested, stream.tested = stream.tested, None
            except Refusal as refusal:
                job.result = refusal
            except Exception as error:
                log.seldom("exception", "internal error in a stream, which is read back", stream=job.stream)
                job.result = Refusal(f"internal error in this stream: {type(error).__name__}: {error}", "stream")
                self.writer.flush()  # what it did before this job is sound
                if stream:
                    stream.lineage.broken, stream = True, None
        # Even a refusal waits its turn: a `next` in it may count rows that are not yet on disk.
        self.writer.put(change, stream.lineage if stream else Lineage(), partial(self._finish, job, change))
        if stream and not stream.exists:
            if change.removed:
                self.writer.flush()
            if not (change.removed and stream.lineage.broken):
                del self._live[job.stream]
        self._make_room(job.stream)

    def _make_room(self, running: str) -> None:
        """At once, or each stream in the line would be read back before any left."""
        limits, is_busy = self.shared.config.settings.limits, self.workers.is_busy
        for name in self.shared.budget.to_unload(limits, lambda name: name == running or not is_busy(name)):
            log.seldom("warning", "monitors have outgrown limits.memory_megabytes; some wait on disk, which is slower")
            job = _Job(name, Stream.unload, lambda _: None, time.monotonic())
            self.workers.submit(name, partial(self._run, job), urgent=True)

    def _settle(self) -> None:
        self.writer.flush()
        if self.writer.error:
            raise self._unwritable()

    def _current(self, name: str) -> Stream:
        stream = self._live.get(name)
        if stream is None or stream.lineage.broken:
            if stream:
                self._settle()
            posting = self._overview.postings.get(name)
            stream = self._live[name] = Stream(name, self.shared, posting.last_row_at if posting else 0.0)
        return stream

    def _unwritable(self) -> Refusal:
        cause = self.writer.error or "a commit failed"
        return Refusal(f"the store cannot be written ({cause}); {self.writer.advice}", "store", retry=True)

    def _finish(self, job: _Job, change: Change, stored: bool) -> None:
        if not stored:
            job.answer(self._unwritable())
            return
        if change.removed:
            self._overview.postings.pop(job.stream, None)
        elif change.record:
            self._overview.postings[job.stream] = Posting(change.record, job.last_row_at)
        if change.events:
            self._publish(change)
        if self._observer and (job.tested or change.events or change.snapshot == b""):
            observe = partial(_observe, job, change, time.monotonic() - job.arrived)
            self.workers.submit(job.stream, partial(self._tell, observe), urgent=True)
        job.answer(job.result or {})

    def _tell(self, call: Callable[[Observer], None]) -> None:
        try:
            if self._observer:
                call(self._observer)
        except Exception:
            log.seldom("exception", "error in the live page or the metrics")


def _reconfigure(stream: Stream) -> Reply:
    if stream.record.old_options:  # a limit that stood in the way may have been raised
        stream.record.followed = 0
    if stream.record.followed != stream.profile.digest:
        stream.restore()
    stream.pass_time()
    config, applied = stream.retuned or (None, [])  # rows that were ahead of this job may have brought it about
    outcome = {"retuned": config is stream.shared.config and applied, "refused": stream.record.old_options}
    return {key: (stream.name, value) for key, value in outcome.items() if value}


def _attempt(action: Action, stream: Stream) -> Reply | Refusal | None:
    try:
        return action(stream)
    except Refusal as refusal:
        return refusal
    except InputError as error:
        return Refusal(str(error), "message")


def _observe(job: _Job, change: Change, latency: float, observer: Observer) -> None:
    if job.tested:
        observer.on_batch(job.tested(events=change.events, latency=latency))
    elif change.events:
        observer.on_events(job.stream, change.events)
    if change.removed:
        observer.on_remove(job.stream)
    elif change.snapshot == b"":
        observer.on_reset(job.stream)
