"""Incidents by their ids, each with a sample of its rows, so that an operator can teach or reject one later."""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rpstream.errors import InputError
from rpstream.events.event import Event
from rpstream.events.incidents import OPENING_OUTLIERS
from rpstream.monitor.arrays import F64
from rpstream.service.store.change import Change

# Which of an incident's outliers are kept: all of a short one, and ever fewer of a long one. 32 at most.
SAMPLED = frozenset([*range(16), *(round(16 * 1.5**step) for step in range(16))])
MOST_INCIDENTS = 100  # of one stream
MOST_BYTES = 2**22  # of their rows; the latest is kept whatever its size


@dataclass
class Incident:
    id: int  # that of its opening event
    stream: str
    outliers: int
    regime: int | None = None  # the last that it opened, entered or made routine

    def __str__(self) -> str:
        return f"incident {self.id}"


class Filing:
    """Files one change's events, inside the writer's transaction."""

    def __init__(self, connection: sqlite3.Connection, change: Change) -> None:
        self._execute, self._change = connection.execute, change
        query = "SELECT id, stream, outliers, regime FROM incidents WHERE stream = ? AND closed IS NULL"
        self._open = next((Incident(*found) for found in self._execute(query, (change.stream,)).fetchall()), None)

    def file(self, event: Event) -> int | None:
        """Returns the incident's id if the event opens or closes one."""
        kind, incident = event["kind"], self._open
        if kind == "outlier":
            self._keep_row(event["row"])
        elif kind == "incident" and event["state"] == "opened":
            return self._begin(event)
        elif incident and kind == "incident":
            self.finish(closed=event["id"])
            return incident.id
        elif incident and (kind == "shift" or (kind == "regime" and event["cause"] != "returned")):
            incident.regime = event.get("regime")
        return None

    def finish(self, closed: int | None = None) -> None:
        if incident := self._open:
            update = "UPDATE incidents SET outliers = ?, regime = ?, closed = ? WHERE id = ?"
            self._execute(update, (incident.outliers, incident.regime, closed, incident.id))
        self._open = None

    def _keep_row(self, row: int) -> None:
        incident, stream, rows = self._open, self._change.stream, self._change.flagged.get(row)
        if rows is not None and (incident is None or incident.outliers in SAMPLED):
            entry = stream, incident.id if incident else 0, row, rows.astype("<f8").tobytes()
            self._execute("INSERT INTO samples VALUES (?, ?, ?, ?)", entry)
        if incident:
            incident.outliers += 1
        else:  # only the latest may yet open one
            loose = "FROM samples WHERE stream = ?1 AND incident = 0"
            stale = f"SELECT rowid {loose} ORDER BY row DESC LIMIT -1 OFFSET {OPENING_OUTLIERS}"
            self._execute(f"DELETE FROM samples WHERE rowid IN ({stale})", (stream,))

    def _begin(self, event: Event) -> int:
        stream, number = self._change.stream, int(event["id"])
        self._open = Incident(number, stream, event["outliers"])
        self._execute("INSERT INTO incidents VALUES (?, ?, 0, NULL, NULL)", (number, stream))
        claim = "UPDATE samples SET incident = ? WHERE stream = ? AND incident = 0 AND row >= ?"
        self._execute(claim, (number, stream, event["first_row"]))
        for old in self._surplus():
            self._execute("DELETE FROM incidents WHERE id = ?", (old,))
            self._execute("DELETE FROM samples WHERE stream = ? AND incident = ?", (stream, old))
        return number

    def _surplus(self) -> Iterator[int]:
        rows = "SELECT total(length(content)) FROM samples WHERE stream = ?1 AND incident = id"
        query, total = f"SELECT id, ({rows}) FROM incidents WHERE stream = ?1 ORDER BY id DESC", 0
        for index, (number, size) in enumerate(self._execute(query, (self._change.stream,)).fetchall()):
            if index and (index >= MOST_INCIDENTS or total > MOST_BYTES):
                yield number
            total += size


def forget_incidents(connection: sqlite3.Connection, stream: str) -> None:
    """After a reset their rows may have another width, and their regimes' ids mean nothing."""
    for table in ("incidents", "samples"):
        connection.execute(f"DELETE FROM {table} WHERE stream = ?", (stream,))


def find_incident(connection: sqlite3.Connection, number: int) -> Incident:
    """By the id of either of its events."""
    query = "SELECT id, stream, outliers, regime FROM incidents WHERE id = ?1 OR closed = ?1"
    for found in connection.execute(query, (number,)).fetchall():
        return Incident(*found)
    for kind, stream in connection.execute("SELECT kind, stream FROM events WHERE id = ?", (number,)).fetchall():
        if kind != "incident":
            hint = "`rpstream alerts --kind incident` lists those"
            raise InputError(f"event {number} is of the kind {kind}, and no incident; {hint}")
        raise InputError(f"the rows of incident {number} are not kept: it is too old, or {stream!r} has been reset")
    raise InputError(f"the journal has no event {number}")


def incident_rows(connection: sqlite3.Connection, incident: Incident, width: int) -> tuple[F64, F64]:
    """The sample, and the row that came before each, which is all NaN where it was not kept."""
    query = "SELECT content FROM samples WHERE stream = ? AND incident = ? ORDER BY row"
    found = connection.execute(query, (incident.stream, incident.id)).fetchall()
    if not found:
        raise InputError(f"the rows of {incident} are not kept: it began under an earlier version of rpstream")
    pairs = np.full((len(found), 2, width), np.nan)
    for pair, (content,) in zip(pairs, found, strict=True):
        rows = np.frombuffer(content, "<f8").reshape(-1, width)
        pair[-len(rows) :] = rows
    return pairs[:, 1].copy(), pairs[:, 0].copy()
