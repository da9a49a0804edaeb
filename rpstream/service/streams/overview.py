"""The daemon's `DaemonView`: each stream as last committed, and whether the daemon is well."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rpstream.service.observer import Health, StreamStatus
from rpstream.service.streams.record import Record


@dataclass(frozen=True)
class Posting:
    record: str  # parsed only when someone looks
    last_row_at: float  # in running time


class Overview:
    """Single operations on a dict are atomic, so it needs no lock. The daemon supplies the three functions."""

    def __init__(self) -> None:
        self.postings: dict[str, Posting] = {}
        self.running_time: Callable[[], float] = time.monotonic
        self.check: Callable[[], Health] = lambda: Health(stuck=False, store_error=None, starting="opening its store")
        self.connections: Callable[[], list[dict[str, Any]]] = list

    def streams(self) -> list[StreamStatus]:
        return [self._status(posting) for _, posting in sorted(self.postings.copy().items())]

    def stream(self, name: str) -> StreamStatus | None:
        posting = self.postings.get(name)
        return self._status(posting) if posting else None

    def health(self) -> Health:
        return self.check()

    def _status(self, posting: Posting) -> StreamStatus:
        now = self.running_time()
        return Record.from_json(posting.record).status(max(now - posting.last_row_at, 0.0), now)
