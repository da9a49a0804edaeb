"""The thread that commits. Whatever is waiting goes into one commit, so many messages share a sync."""

import queue
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from rpstream.service import log
from rpstream.service.store.change import Change
from rpstream.service.store.store import Store

WAITING = 256  # changes; beyond this the workers wait
WAITING_BYTES = 2**24  # and beyond this, since each change may hold a snapshot
TRANSACTION_BYTES = 2**23
PROBE_SECONDS = 1.0
PROBE_BYTES = 2**20
IDLE_SECONDS = 60.0  # between commits that only store the running time and prune
FULL, READ_ONLY = "is the disk full?", "has the state folder become read-only?"


@dataclass(eq=False)
class Lineage:
    """Changes that build on each other. Once one is lost, none after it may be stored."""

    broken: bool = False


@dataclass(eq=False)
class _Entry:
    change: Change
    done: Callable[[bool], None]
    lineage: Lineage = field(default_factory=Lineage)
    settles: bool = False


class Writer:
    def __init__(self, store: Store, kept_events: Callable[[], int]) -> None:
        self._store, self._kept_events = store, kept_events
        self._waiting: queue.Queue[_Entry | None] = queue.Queue(WAITING)
        self._waiting_bytes, self._room = 0, threading.Condition()
        self._probe_at, self._probe_bytes = 0.0, 0
        self.error: str | None = None
        self.advice = FULL
        self.busy_since: float | None = None
        self._thread = threading.Thread(target=self._run, name="writer", daemon=True)
        self._thread.start()

    def put(self, change: Change, lineage: Lineage, done: Callable[[bool], None]) -> None:
        """`done` hears, in order and on the writer's thread, whether this and all before it in `lineage` are stored."""
        with self._room:
            self._room.wait_for(lambda: self._waiting_bytes < WAITING_BYTES)
            self._waiting_bytes += change.size
        self._waiting.put(_Entry(change, done, lineage))

    def flush(self) -> None:
        """Wait until reads from the store see all that has been put, unless there is an `error`."""
        reached = threading.Event()
        self._waiting.put(_Entry(Change(""), lambda _: reached.set(), settles=True))
        reached.wait()

    def close(self) -> None:
        self._waiting.put(None)
        self._thread.join()

    def _run(self) -> None:
        while (group := self._next_group()) is not None:
            self.busy_since = time.monotonic()
            if self.error and time.monotonic() >= self._probe_at:
                self._probe()
            changes = [entry.change for entry in group if not entry.lineage.broken and not entry.change.empty]
            write = self._store.commit if changes else None
            if not group or (any(entry.settles for entry in group) and (changes or not self._store.settled)):
                write = self._store.settle
            stored = not self.error and (write is None or self._commit(write, changes))
            for entry in group:
                entry.lineage.broken |= not stored and not entry.change.empty
                try:
                    entry.done(not entry.lineage.broken)
                except Exception:
                    log.seldom("exception", "internal error after a commit")
            self.busy_since = None
        if not self.error:
            self._commit(partial(self._store.settle, ending=True), [])

    def _next_group(self) -> list[_Entry] | None:
        try:
            first = self._waiting.get(timeout=PROBE_SECONDS if self.error else IDLE_SECONDS)
        except queue.Empty:
            return []
        if first is None:
            return None
        group, size = [first], first.change.size
        while size < TRANSACTION_BYTES and len(group) < WAITING and not self._waiting.empty():
            if (entry := self._waiting.get()) is None:
                self._waiting.put(None)
                break
            group.append(entry)
            size += entry.change.size
        with self._room:
            self._waiting_bytes -= size
            self._room.notify_all()
        return group

    def _commit(self, write: Callable[[list[Change], int], None], changes: list[Change]) -> bool:
        try:
            write(changes, self._kept_events())
        except Exception as error:
            self.error = str(error) or type(error).__name__
            self.advice = READ_ONLY if re.search("read-?only|denied|permitted", self.error, re.IGNORECASE) else FULL
            self._probe_at = time.monotonic() + PROBE_SECONDS
            self._probe_bytes = PROBE_BYTES + sum(change.size for change in changes)
            log.write("error", "the store cannot be written; rows are refused until it can", cause=self.error)
        return not self.error

    def _probe(self) -> None:
        try:
            self._store.probe(self._probe_bytes)
        except Exception:
            self._probe_at = time.monotonic() + PROBE_SECONDS
        else:
            self.error = None
            log.write("info", "the store can be written again")
