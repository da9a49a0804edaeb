"""What the daemon keeps: changes go in whole, and a stream comes back out as it was.

Plain changes are only appended to the spool. SQLite takes them in with its next transaction, which *settles* them, and
reads see only what is settled.
"""

import json
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from rpstream.errors import InputError
from rpstream.events.event import Event, make_event, to_json
from rpstream.formats import Position
from rpstream.monitor.arrays import F64
from rpstream.service import log
from rpstream.service.store import database
from rpstream.service.store.alarms import Alarm, keep_rows, standing_alarms
from rpstream.service.store.change import Change
from rpstream.service.store.incidents import (
    Filing,
    Incident,
    find_incident,
    forget_incidents,
    incident_rows,
    widen_samples,
)
from rpstream.service.store.spool import Mark, Piece, Spool, checksum

PRUNED_AT_ONCE = 1000  # events beyond those just added, so that a lowered limit never stalls a commit
MOST_UNSETTLED = 1024  # changes; settling this many takes about 10 ms
UNSETTLED_SECONDS = 10.0
LARGE_BATCH = 2**14  # bytes; SQLite only notes where in the spool a larger one lies
WORTH_A_SYNC = 2**17  # bytes of rows, which go to the spool even where a transaction must follow
LARGEST_VALUE = 2**29  # bytes; SQLite takes up to 1 GB, which a monitor with several regimes may pass
ROWS_LOST = "the stored copy of some acknowledged rows is damaged or gone; they were tested, but are no longer learned"

_SNAPSHOT_TABLES = ("snapshots", "overflow")


class Store:
    """One thread may write while any number read."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._read_lock = folder, threading.Lock()
        self._unsettled: list[Piece] = []
        self._settled_at = time.monotonic()
        with database.explained(folder), ExitStack() as stack:
            self._writing = database.open_for_writing(folder)
            stack.callback(self._writing.close)
            self._reading = database.open_for_reading(folder)
            stack.callback(self._reading.close)
            query = "SELECT journal, last_id, running_time, segment, start, salt FROM daemon"
            [(self.journal, self.last_id, ran, *mark)] = self._read(query)
            self._origin: float = time.monotonic() - ran
            self._spool = Spool(folder, Mark(*mark))
            stack.callback(self._spool.close)
            self._recover()
            self._opened = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    @property
    def settled(self) -> bool:
        return not self._unsettled

    @property
    def log_room(self) -> int:
        """The bytes of logged rows that the disk can bear."""
        return self._spool.allowance

    def running_time(self) -> float:
        """Seconds that daemons have run on this store. Pauses and expiry count in it, so no clock can upset them."""
        return time.monotonic() - self._origin

    def commit(self, changes: Sequence[Change], kept_events: int) -> None:
        """Once it returns, they are on disk."""
        due = len(self._unsettled) >= MOST_UNSETTLED or time.monotonic() - self._settled_at > UNSETTLED_SECONDS
        if due or not self._spool.has_room or not all(change.plain for change in changes):
            self.settle(changes, kept_events)
        else:
            pieces = [Piece.of(change) for change in changes]
            self._spool.append(pieces, self.running_time(), counts=True)
            self._unsettled += map(_without_large_rows, pieces)

    def settle(self, changes: Sequence[Change] = (), kept_events: int | None = None, ending: bool = False) -> None:
        """One transaction, of the unsettled changes and these. `ending` leaves nothing in the spool."""
        execute, last_id = self._writing.execute, self.last_id
        pieces = [Piece.of(change) for change in changes]
        if self._spool.has_room and sum(piece.size for piece in pieces) >= WORTH_A_SYNC:
            self._spool.append(pieces, self.running_time(), counts=False)
            pieces = list(map(_without_large_rows, pieces))
        try:
            execute("BEGIN IMMEDIATE")
            self._write_rows(self._unsettled)
            for change, piece in zip(changes, pieces, strict=True):
                if change.widened:
                    widen_samples(self._writing, change.stream, *change.widened)
                last_id = self._write_events(change, last_id)
                keep_rows(self._writing, change)
                self._write_state(change)
                self._write_rows([piece])
            self._write_counts([*self._unsettled, *pieces])
            self._remove(changes)
            if kept_events and last_id > kept_events and (last_id > self.last_id or not changes):
                most = last_id - self.last_id + PRUNED_AT_ONCE
                oldest = "(SELECT min(id) FROM events)"
                execute(f"DELETE FROM events WHERE id <= min(?, {oldest} + ?)", (last_id - kept_events, most))
            mark = self._spool.next_mark(ending)
            for segment in self._spool.overdue(mark)[: 1 if changes else None]:
                self._move_in(segment)
            needed = self._segments_in_use()
            update = "UPDATE daemon SET last_id = ?, running_time = ?, segment = ?, start = ?, salt = ?"
            execute(update, (last_id, self.running_time(), *mark))
            execute("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error):  # a full disk has often rolled back already
                execute("ROLLBACK")
            raise
        self.last_id, self._unsettled, self._settled_at = last_id, [], time.monotonic()
        self._spool.go_on(mark)
        if set(self._spool.segments) - needed - {mark.segment}:
            with self._read_lock:  # a reader may have just learned that its rows lie in one of the others
                self._spool.keep_only(needed)

    def probe(self, size: int) -> None:
        """Raises unless this many bytes can be written."""
        with suppress(sqlite3.Error):
            self._writing.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()  # lets the log's space be used again
        self._writing.execute("INSERT INTO probe VALUES (zeroblob(?))", (size,))
        self._writing.execute("DELETE FROM probe")
        self._writing.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        self.settle()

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
        query = "SELECT CAST(content AS BLOB) FROM {} WHERE stream = ? ORDER BY rowid"
        return b"".join(part for table in _SNAPSHOT_TABLES for (part,) in self._read(query.format(table), stream))

    def log(self, stream: str, width: int) -> Iterator[tuple[np.ndarray, list[int], bytes] | None]:
        """The batches since the snapshot, as they came, each with its cuts and its times. None for a damaged one."""
        columns = "dtype, checksum, cuts, CAST(times AS BLOB), CAST(content AS BLOB), segment, start, size"
        with self._read_lock:
            found = self._reading.execute(f"SELECT {columns} FROM log WHERE stream = ? ORDER BY id", (stream,))
            batches = [
                (dtype, expected, cuts, times, self._spool.read(segment, start, size) if segment else content)
                for dtype, expected, cuts, times, content, segment, start, size in found.fetchall()
            ]
        for dtype, expected, cuts, times, content in batches:
            is_sound = checksum(dtype, content, times) == expected
            yield (np.frombuffer(content, dtype).reshape(-1, width), json.loads(cuts), times) if is_sound else None

    def alarms(self) -> list[Event]:
        with self._read_lock:
            return standing_alarms(self._reading)

    def alarm(self, number: int) -> Alarm:
        if not isinstance(found := self.incident(number), Alarm):
            raise InputError(f"{number} is the id of an incident; `rpstream ctl alarms` lists the alarms")
        return found

    def incident(self, number: int) -> Incident | Alarm:
        with self._read_lock:
            return find_incident(self._reading, number)

    def incident_rows(self, incident: Incident | Alarm, width: int) -> tuple[F64, F64]:
        with self._read_lock:
            return incident_rows(self._reading, incident, width)

    def followed(self, stream: str, path: str) -> tuple[Position | None, str | None]:
        found = self._read("SELECT place FROM follows WHERE stream = ? AND path = ?", stream, path)
        place = json.loads(found[0][0]) if found else {}
        return place.get("position"), place.get("fault")

    def _read(self, query: str, *parameters: object) -> list[Any]:
        with self._read_lock:
            return self._reading.execute(query, parameters).fetchall()

    def _recover(self) -> None:
        frames, lost = self._spool.unsettled()
        for ran, pieces in frames:
            self._origin = time.monotonic() - ran
            self._unsettled += map(_without_large_rows, pieces)
        for segment in self._segments_in_use().difference(self._spool.segments):
            lost |= {stream for (stream,) in self._read("SELECT stream FROM log WHERE segment = ?", segment)}
            self._writing.execute("DELETE FROM log WHERE segment = ?", (segment,))
        if lost:
            log.write("warning", "the spool is damaged, or missing as in a backup", streams=sorted(lost)[:10])
        if self._unsettled or lost:
            told = [make_event("invalid", stream, time.time(), cause=ROWS_LOST) for stream in sorted(lost)]
            self.settle([Change(event["stream"], events=[event], bodies=[to_json(event)]) for event in told])

    def _segments_in_use(self) -> set[int]:
        after, found = "SELECT min(segment) FROM log WHERE segment > ?", [0]
        while segment := self._writing.execute(after, found[-1:]).fetchall()[0][0]:
            found.append(segment)
        return set(found[1:])

    def _move_in(self, segment: int) -> None:
        execute = self._writing.execute
        for number, *place in execute("SELECT id, start, size FROM log WHERE segment = ?", (segment,)).fetchall():
            content = b""  # fails its checksum, so damage stops one stream and not the store
            with suppress(OSError):
                content = self._spool.read(segment, *place)
            execute("UPDATE log SET content = ?, segment = NULL WHERE id = ?", (content, number))

    def _write_rows(self, pieces: list[Piece]) -> None:
        entries = [
            (p.stream, p.dtype, p.checksum, p.content, json.dumps(p.cuts), p.segment, p.start, p.size, p.times)
            for p in pieces
            if p.size
        ]
        if entries:
            self._writing.executemany("INSERT INTO log VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)", entries)

    def _write_counts(self, pieces: list[Piece]) -> None:
        execute = self._writing.execute
        for record in {piece.stream: piece.record for piece in pieces if piece.record}.items():
            execute("REPLACE INTO streams VALUES (?, ?)", record)
        positions = {(piece.stream, name): place for piece in pieces for name, place in piece.positions.items()}
        for key, place in positions.items():
            if place:
                execute("REPLACE INTO producers VALUES (?, ?, ?, ?)", (*key, *place))
            else:
                execute("DELETE FROM producers WHERE stream = ? AND producer = ?", key)

    def _remove(self, changes: Sequence[Change]) -> None:
        last = {change.stream: change for change in changes if change.removed or change.record}
        for change in last.values():
            if change.removed:
                self._writing.execute("DELETE FROM streams WHERE stream = ?", (change.stream,))

    def _write_events(self, change: Change, last_id: int) -> int:
        if not change.events:
            return last_id
        filing = Filing(self._writing, change)
        for index, event in enumerate(change.events):
            event["id"] = last_id = last_id + 1
            change.bodies[index] = body = filing.file(event, change.bodies[index])
            entry = last_id, change.stream, event["kind"], event["time"], body
            self._writing.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?)", entry)
        filing.finish()
        return last_id

    def _write_state(self, change: Change) -> None:
        execute, stream = self._writing.execute, change.stream
        if change.snapshot is not None:
            for table in ("log", *_SNAPSHOT_TABLES):
                execute(f"DELETE FROM {table} WHERE stream = ?", (stream,))
            for start in range(0, len(change.snapshot), LARGEST_VALUE):
                part = memoryview(change.snapshot)[start : start + LARGEST_VALUE]
                execute(f"INSERT INTO {_SNAPSHOT_TABLES[start > 0]} (stream, content) VALUES (?, ?)", (stream, part))
            if not change.snapshot:
                forget_incidents(self._writing, stream)
        if change.followed:
            path, position, fault = change.followed
            place = json.dumps({"position": position, "fault": fault})
            execute("REPLACE INTO follows VALUES (?, ?, ?)", (stream, path, place))


def _without_large_rows(piece: Piece) -> Piece:
    """A spooled piece as SQLite is to hold it: with its rows, or with their place."""
    if piece.size > LARGE_BATCH:
        piece.content = memoryview(b"")
    else:
        piece.segment = None
    return piece
