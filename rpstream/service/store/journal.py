"""Reading the journal of events, whether or not its daemon is running."""

import json
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Self

from rpstream.events.event import Event
from rpstream.service.names import matches
from rpstream.service.store import database

PAGE_EVENTS = 1000
PAGE_BYTES = 2**20


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with database.explained(folder):
            self._connection = database.open_for_reading(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.close()

    def page(self, since: int) -> bytes:
        """The replay socket's answer. The events are stored as JSON, so they go out unparsed."""
        query = "SELECT id, body FROM events WHERE id > ? ORDER BY id LIMIT ?"
        bodies: list[str] = []
        first, size = since + 1, 0
        with database.explained(self._folder):
            with closing(self._connection.execute(query, (since, PAGE_EVENTS))) as found:
                for number, body in found:
                    first = first if bodies else number
                    bodies.append(body)
                    if (size := size + len(body)) > PAGE_BYTES:
                        break
            latest = self._latest()
        return f'{{"events": [{", ".join(bodies)}], "latest": {latest}, "removed": {first - since - 1}}}'.encode()

    def search(
        self, since: int, streams: Sequence[str], kinds: Sequence[str], start: str | None, end: str | None
    ) -> Iterator[list[Event]]:
        """Pages of events. Each is a short read of its own, so a slow consumer never holds up the daemon's log."""
        query = (
            "SELECT id, stream, kind, body FROM events WHERE id > ? AND id <= ? AND time >= ? AND time < ? "
            "ORDER BY id LIMIT ?"
        )
        with database.explained(self._folder):
            bounds = self._latest(), start or "", end or "~", PAGE_EVENTS
            while found := self._connection.execute(query, (since, *bounds)).fetchall():
                since = found[-1][0]
                yield [
                    json.loads(body)
                    for _, stream, kind, body in found
                    if (not kinds or kind in kinds) and (not streams or matches(stream, streams))
                ]

    def about_alarms(self, since: int) -> Iterator[Event]:
        """The alarms' own events after this id, and the lessons, some of which name an alarm."""
        query = "SELECT body FROM events WHERE id > ? AND kind IN ('alarm', 'lesson') ORDER BY id"
        with database.explained(self._folder):
            yield from (json.loads(body) for (body,) in self._connection.execute(query, (since,)))

    def _latest(self) -> int:
        return int(self._connection.execute("SELECT last_id FROM daemon").fetchall()[0][0])
