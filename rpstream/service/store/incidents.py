"""Incidents by their ids, each with a sample of its rows, so that an operator can teach or reject one later."""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rpstream.errors import InputError
from rpstream.events.event import Event
from rpstream.events.incidents import OPENING_OUTLIERS
from rpstream.monitor.arrays import F64
from rpstream.service.store import alarms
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
        self._connection, self._execute, self._change = connection, connection.execute, change
        query = "SELECT id, stream, outliers, regime FROM incidents WHERE stream = ? AND closed IS NULL"
        self._open = next((Incident(*found) for found in self._execute(query, (change.stream,)).fetchall()), None)

    def file(self, event: Event, body: str) -> str:
        """Give the event the id of any incident or alarm that it is about, and return its JSON with the ids."""
        if event["kind"] == "alarm":
            return alarms.file_alarm(self._connection, event, self._open.regime if self._open else None)
        if not (incident := self._follow(event)):
            return f'{{"id": {event["id"]}, {body[1:]}'
        event["incident"] = incident
        return f'{{"id": {event["id"]}, "incident": {incident}, {body[1:]}'

    def _follow(self, event: Event) -> int | None:
        """Returns the incident's id if the event opens or closes one."""
        kind, incident = event["kind"], self._open
        if kind == "outlier":
            self._keep_row(event["row"])
        elif kind == "incident" and event["state"] == "opened":
            return self._begin(event)
        elif incident and kind == "incident":
            self.finish(closed=event["id"])
            return incident.id
        elif kind == "shift" or (kind == "regime" and event["cause"] != "returned"):
            alarms.note_regime(self._connection, self._change.stream, event.get("regime"))
            if incident:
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
    alarms.forget_rows(connection, stream)


def widen_samples(connection: sqlite3.Connection, stream: str, before: int, after: int) -> None:
    """Channels that are added are missing in the rows that were kept."""
    own = "alarm IN (SELECT id FROM alarms WHERE stream = ?)"
    for table, which in (("samples", "stream = ?"), ("alarm_rows", own)):
        for key, content in connection.execute(
            f"SELECT rowid, content FROM {table} WHERE {which}", (stream,)
        ).fetchall():
            rows = np.frombuffer(content, "<f8").reshape(-1, before)
            wider = np.pad(rows, ((0, 0), (0, after - before)), constant_values=np.nan)
            connection.execute(f"UPDATE {table} SET content = ? WHERE rowid = ?", (wider.tobytes(), key))


def find_incident(connection: sqlite3.Connection, number: int) -> Incident | alarms.Alarm:
    """An incident or an alarm, by the id of any of its events."""
    if alarm := alarms.find_alarm(connection, number):
        return alarm
    query = "SELECT id, stream, outliers, regime FROM incidents WHERE id = ?1 OR closed = ?1"
    for found in connection.execute(query, (number,)).fetchall():
        return Incident(*found)
    for kind, stream in connection.execute("SELECT kind, stream FROM events WHERE id = ?", (number,)).fetchall():
        if kind not in ("incident", "alarm"):
            hint = "`rpstream alerts --kind alarm` lists alarms"
            raise InputError(f"event {number} is of the kind {kind}, and no incident or alarm; {hint}")
        raise InputError(f"the rows of {kind} {number} are not kept: it is too old, or {stream!r} has been reset")
    raise InputError(f"the journal has no event {number}")


def incident_rows(connection: sqlite3.Connection, incident: Incident | alarms.Alarm, width: int) -> tuple[F64, F64]:
    """The sample, and the row that came before each, which is all NaN where it was not kept."""
    if isinstance(incident, Incident):
        query = "SELECT content FROM samples WHERE stream = ? AND incident = ? ORDER BY row"
        found = connection.execute(query, (incident.stream, incident.id)).fetchall()
        cause = "it began under an earlier version of rpstream"
    else:
        found, cause = _alarm_rows(connection, incident), f"it is too old, or {incident.stream!r} has been reset"
    if not found:
        raise InputError(f"the rows of {incident} are not kept: {cause}")
    pairs = np.full((len(found), 2, width), np.nan)
    for pair, (content,) in zip(pairs, found, strict=True):
        rows = np.frombuffer(content, "<f8").reshape(-1, width)
        pair[-len(rows) :] = rows
    return pairs[:, 1].copy(), pairs[:, 0].copy()


def _alarm_rows(connection: sqlite3.Connection, alarm: alarms.Alarm) -> list[tuple[bytes]]:
    """The outliers that were kept from its span and, unless it is about those alone, its own sample."""
    span = alarm.event["first_row"], 2**62 if alarm.stands else alarm.event["row"]
    query = "SELECT row, content FROM samples WHERE stream = ? AND row BETWEEN ? AND ?"
    found = dict(connection.execute(query, (alarm.stream, *span)).fetchall())
    if not found or alarm.event["reasons"] != ["outliers"]:
        found |= connection.execute("SELECT row, content FROM alarm_rows WHERE alarm = ?", (alarm.id,)).fetchall()
    return [(found[row],) for row in sorted(found)]
