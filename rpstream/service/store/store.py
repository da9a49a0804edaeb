"""What the daemon keeps: changes go in as whole transactions, and a stream comes back out as it was."""

import json
import sqlite3
import threading
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from rpstream.errors import InputError
from rpstream.events.event import Event
from rpstream.formats import Position
from rpstream.service.store import database

PRUNED_AT_ONCE = 1000  # events beyond those just added, so that a lowered limit never stalls a commit


@dataclass(eq=False)
class Change:
    """What one message or command does to one stream. It is stored entirely or not at all."""

    stream: str
    record: str | None = None
    events: list[Event] = field(default_factory=list)
    bodies: list[str] = field(default_factory=list)  # the events as JSON; the commit adds the ids to both
    rows: np.ndarray | None = None
    snapshot: bytes | None = None  # replaces the log too; empty for none
    positions: dict[str, tuple[int, float] | None] = field(default_factory=dict)  # None forgets a producer
    followed: tuple[str, Position, str | None] | None = None  # the path, the place in it, and the fault found there
    removed: bool = False

    @property
    def size(self) -> int:
        return len(self.snapshot or b"") + (0 if self.rows is None else self.rows.nbytes)

    @property
    def empty(self) -> bool:
        return not (self.record or self.events or self.followed or self.removed)


class Store:
    """One thread may write while any number read."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with database.explained(folder):
            self._writing = database.open_for_writing(folder)
            self._reading, self._read_lock = database.open_for_reading(folder), threading.Lock()
            [(self.journal, self.last_id, ran)] = self._read("SELECT journal, last_id, running_time FROM daemon")
        self._origin: float = time.monotonic() - ran

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reading.close()
        self._writing.close()

    def running_time(self) -> float:
        """Seconds that daemons have run on this store. Pauses and expiry count in it, so no clock can upset them."""
        return time.monotonic() - self._origin

    def commit(self, changes: Sequence[Change], kept_events: int) -> None:
        execute, last_id = self._writing.execute, self.last_id
        records: dict[str, str] = {}
        positions: dict[tuple[str, str], tuple[int, float] | None] = {}
        try:
            execute("BEGIN IMMEDIATE")
            for change in changes:
                last_id = self._write_events(change, last_id)
                self._write_state(change)
                positions |= {(change.stream, producer): place for producer, place in change.positions.items()}
                if change.removed:
                    records.pop(change.stream, None)
                elif change.record:
                    records[change.stream] = change.record
            for record in records.items():
                execute("REPLACE INTO streams VALUES (?, ?)", record)
            for key, place in positions.items():
                if place:
                    execute("REPLACE INTO producers VALUES (?, ?, ?, ?)", (*key, *place))
                else:
                    execute("DELETE FROM producers WHERE stream = ? AND producer = ?", key)
            if last_id > kept_events and (last_id > self.last_id or not changes):
                most = last_id - self.last_id + PRUNED_AT_ONCE
                oldest = "(SELECT min(id) FROM events)"
                execute(f"DELETE FROM events WHERE id <= min(?, {oldest} + ?)", (last_id - kept_events, most))
            execute("UPDATE daemon SET last_id = ?, running_time = ?", (last_id, self.running_time()))
            execute("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error):  # a full disk has often rolled back already
                execute("ROLLBACK")
            raise
        self.last_id = last_id

    def probe(self, size: int) -> None:
        """Raises unless this many bytes can be written."""
        with suppress(sqlite3.Error):
            self._writing.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()  # lets the log's space be used again
        self._writing.execute("INSERT INTO probe VALUES (zeroblob(?))", (size,))
        self._writing.execute("DELETE FROM probe")
        self._writing.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def records(self) -> list[tuple[str, str, int]]:
        """Each stream's name, record and number of producers."""
        producers = "SELECT count(*) FROM producers WHERE producers.stream = streams.stream"
        with database.explained(self.folder):
            return self._read(f"SELECT stream, record, ({producers}) FROM streams")

    def record(self, stream: str) -> str | None:
        return next((text for (text,) in self._read("SELECT record FROM streams WHERE stream = ?", stream)), None)

    def positions(self, stream: str) -> dict[str, tuple[int, float]]:
        """Each producer's next seq and the running time of its last message, the longest idle first."""
        found = self._read("SELECT producer, next, used FROM producers WHERE stream = ? ORDER BY used", stream)
        return {producer: (position, used) for producer, position, used in found}

    def snapshot(self, stream: str) -> bytes:
        found = self._read("SELECT CAST(content AS BLOB) FROM snapshots WHERE stream = ?", stream)
        return found[0][0] if found else b""

    def log(self, stream: str, width: int) -> list[np.ndarray]:
        """The batches since the snapshot, as they came."""
        batches = []
        query = "SELECT dtype, checksum, CAST(content AS BLOB) FROM log WHERE stream = ? ORDER BY id"
        for dtype, checksum, content in self._read(query, stream):
            if _checksum(dtype, content) != checksum:
                raise InputError("the row log is damaged: a checksum does not match")
            batches.append(np.frombuffer(content, dtype).reshape(-1, width))
        return batches

    def followed(self, stream: str, path: str) -> tuple[Position | None, str | None]:
        found = self._read("SELECT place FROM follows WHERE stream = ? AND path = ?", stream, path)
        place = json.loads(found[0][0]) if found else {}
        return place.get("position"), place.get("fault")

    def _read(self, query: str, *parameters: object) -> list[Any]:
        with self._read_lock:
            return self._reading.execute(query, parameters).fetchall()

    def _write_events(self, change: Change, last_id: int) -> int:
        for index, event in enumerate(change.events):
            event["id"] = last_id = last_id + 1
            change.bodies[index] = body = f'{{"id": {last_id}, {change.bodies[index][1:]}'
            entry = last_id, change.stream, event["kind"], event["time"], body
            self._writing.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?)", entry)
        return last_id

    def _write_state(self, change: Change) -> None:
        execute, stream = self._writing.execute, change.stream
        if change.snapshot is not None:
            execute("DELETE FROM log WHERE stream = ?", (stream,))
            execute("DELETE FROM snapshots WHERE stream = ?", (stream,))
            if change.snapshot:
                execute("INSERT INTO snapshots VALUES (?, ?)", (stream, change.snapshot))
        elif change.rows is not None:
            dtype, content = change.rows.dtype.str, change.rows.data
            execute("INSERT INTO log VALUES (NULL, ?, ?, ?, ?)", (stream, dtype, _checksum(dtype, content), content))
        if change.followed:
            path, position, fault = change.followed
            place = json.dumps({"position": position, "fault": fault})
            execute("REPLACE INTO follows VALUES (?, ?, ?)", (stream, path, place))
        if change.removed:
            execute("DELETE FROM streams WHERE stream = ?", (stream,))


def _checksum(dtype: str, content: bytes | memoryview) -> int:
    return zlib.crc32(content, zlib.crc32(dtype.encode()))
