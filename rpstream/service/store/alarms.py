"""Alarms by their ids: the latest event of each, and a sample of its rows, so that an operator can act on one later."""

import json
import sqlite3
from dataclasses import dataclass

from rpstream.events.alarms import FIXED
from rpstream.events.event import Event, to_json
from rpstream.service.store.change import Change

MOST_ALARMS = 1000  # cleared ones of one stream
MOST_WITH_ROWS = 32  # of those, the latest
MOST_ROWS = 32  # of one alarm


@dataclass
class Alarm:
    id: int  # that of its `raised` event
    stream: str
    number: int  # by which its stream's watcher knows it
    regime: int | None  # the last that the stream opened, entered or made routine while it stood
    event: Event  # the latest

    @property
    def stands(self) -> bool:
        return bool(self.event["state"] != "cleared")

    @property
    def is_learned(self) -> bool:
        return FIXED.isdisjoint(self.event["reasons"])

    def __str__(self) -> str:
        return f"alarm {self.id}"


def file_alarm(connection: sqlite3.Connection, event: Event, regime: int | None) -> str:
    """Put the alarm's id in place of its number, and return the event's JSON. `regime` is the open incident's."""
    stream, number = event["stream"], event["alarm"]
    if event["state"] == "raised":
        connection.execute("INSERT INTO alarms VALUES (?, ?, ?, 1, ?, '{}')", (event["id"], stream, number, regime))
        _prune(connection, stream)
    query = "SELECT id, body FROM alarms WHERE stream = ? AND number = ? ORDER BY id DESC LIMIT 1"
    [(event["alarm"], before)] = connection.execute(query, (stream, number)).fetchall()
    event.setdefault("since", json.loads(before).get("since", event["time"]))  # for rows that have no times
    body, stands = to_json({"id": event["id"]} | event), event["state"] != "cleared"
    connection.execute("UPDATE alarms SET stands = ?, body = ? WHERE id = ?", (stands, body, event["alarm"]))
    return body


def note_regime(connection: sqlite3.Connection, stream: str, regime: int | None) -> None:
    connection.execute("UPDATE alarms SET regime = ? WHERE stream = ? AND stands", (regime, stream))


def keep_rows(connection: sqlite3.Connection, change: Change) -> None:
    insert = (
        "INSERT INTO alarm_rows SELECT id, ?3, ?4 FROM (SELECT max(id) AS id FROM alarms WHERE stream = ?1 AND "
        f"number = ?2) WHERE id AND (SELECT count(*) FROM alarm_rows WHERE alarm = id) < {MOST_ROWS}"
    )
    for number, row, values in change.sampled:
        connection.execute(insert, (change.stream, number, row, values.astype("<f8").tobytes()))


def forget_rows(connection: sqlite3.Connection, stream: str) -> None:
    """After a reset they may have another width, and regimes' ids mean nothing."""
    connection.execute("DELETE FROM alarm_rows WHERE alarm IN (SELECT id FROM alarms WHERE stream = ?)", (stream,))
    connection.execute("UPDATE alarms SET regime = NULL WHERE stream = ?", (stream,))


def find_alarm(connection: sqlite3.Connection, number: int) -> Alarm | None:
    """By its own id, or that of any of its events."""
    for (body,) in connection.execute("SELECT body FROM events WHERE id = ? AND kind = 'alarm'", (number,)).fetchall():
        number = json.loads(body)["alarm"]
    found = connection.execute("SELECT id, stream, number, regime, body FROM alarms WHERE id = ?", (number,)).fetchall()
    return next((Alarm(a, b, c, d, json.loads(body)) for a, b, c, d, body in found), None)


def standing_alarms(connection: sqlite3.Connection) -> list[Event]:
    """The latest event of each, oldest alarm first."""
    found = connection.execute("SELECT body FROM alarms WHERE stands ORDER BY id").fetchall()
    return [json.loads(body) for (body,) in found]


def _prune(connection: sqlite3.Connection, stream: str) -> None:
    older = "SELECT id FROM alarms WHERE stream = ? AND NOT stands ORDER BY id DESC LIMIT -1 OFFSET ?"
    connection.execute(f"DELETE FROM alarm_rows WHERE alarm IN ({older})", (stream, MOST_WITH_ROWS))
    connection.execute(f"DELETE FROM alarms WHERE id IN ({older})", (stream, MOST_ALARMS))
