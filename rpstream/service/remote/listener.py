"""Hearing every event once and in order, although a PUB socket drops some."""

import time
from collections.abc import Iterator
from typing import Any, Self

import zmq

from rpstream.errors import InputError
from rpstream.events.event import Event
from rpstream.service import log
from rpstream.service.remote.reaching import Remote, json_object
from rpstream.service.sockets.endpoints import beside
from rpstream.service.sockets.link import Troubles

BURST = 10_000  # messages taken at a time
HEARTBEAT_PATIENCE = 10.0  # seconds; a daemon sends one each second
REPLAY_SECONDS = 5.0
REPLAY_ATTEMPTS = 3


class Listener:
    """Iterating yields lists of events, without heartbeats, for ever. Events that have no id pass straight through."""

    def __init__(self, remote: Remote, endpoint: str, replay: str | None = None, since: int | None = None) -> None:
        self._remote, self._endpoint = remote, endpoint
        self._given_replay = self._replay = replay
        self._last = since
        self._journal: str | None = None
        self._held: list[Event] = []  # heard, but not yet known to be next
        self._failures = 0
        self._link = remote.connect(zmq.SUB, endpoint, Troubles(log.write))
        self._socket = self._link.socket
        self._socket.subscribe(b"")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._link.close()

    def __iter__(self) -> Iterator[list[Event]]:
        is_missed = False
        while True:
            waiting_since = time.monotonic()
            while not self._link.wait(HEARTBEAT_PATIENCE):
                if self._journal and not is_missed and time.monotonic() >= waiting_since + HEARTBEAT_PATIENCE:
                    is_missed = True
                    log.write("warning", "the daemon's heartbeat has stopped; waiting for it", endpoint=self._endpoint)
            if is_missed:
                is_missed = False
                log.write("info", "the daemon is back")
            heard = self._burst()
            yield [event for event in heard if "id" not in event]
            self._held += [event for event in heard if "id" in event]
            try:
                yield from self._release()
            except TimeoutError as error:  # the next message shows that the daemon is back, and brings another try
                log.write("warning", "cannot fill a gap yet", cause=str(error))

    def _burst(self) -> list[Event]:
        heard: list[Event] = []
        while len(heard) < BURST and self._socket.poll(0):
            event = json_object(self._socket.recv_multipart()[-1])
            if event is not None and _is_event(event):
                heard.append(event)
            else:
                log.seldom("warning", "ignoring a message that is not an event")
        return heard

    def _release(self) -> Iterator[list[Event]]:
        if self._journal is None:
            heartbeat = next((event for event in self._held if event["kind"] == "heartbeat"), None)
            if heartbeat is None:
                return
            self._join(heartbeat)
        ready: list[Event] = []
        for index, event in enumerate(self._held):
            if event["kind"] == "heartbeat":
                self._hear_heartbeat(event)
            if _id_before(event) > (self._last or 0):
                yield ready
                ready, unfilled = [], self._held[index:]
                try:
                    yield from self._fill(_id_before(event))
                except TimeoutError:
                    self._held = unfilled
                    raise
            if event["id"] > (self._last or 0):
                ready.append(event)
                self._last = event["id"]
        self._held = []
        yield ready

    def _join(self, heartbeat: Event) -> None:
        self._journal = str(heartbeat.get("journal"))
        self._learn_replay(heartbeat)
        if self._last is None:
            self._last = _id_before(self._held[0])
        elif self._last > heartbeat["id"]:
            raise InputError(f"--since {self._last} is beyond the daemon's latest event, {heartbeat['id']}")
        elif self._last < heartbeat["id"] and self._replay is None:
            raise InputError("--since needs the daemon's replay socket; set `replay` under [alerts], or give --replay")
        log.write("info", "joined the daemon", latest=heartbeat["id"], replay=self._replay)

    def _hear_heartbeat(self, heartbeat: Event) -> None:
        self._learn_replay(heartbeat)
        if str(heartbeat.get("journal")) != self._journal:
            log.write("warning", "the daemon has a new journal, whose ids start again")
            self._journal, self._last = str(heartbeat.get("journal")), 0
        elif heartbeat["id"] < (self._last or 0):
            log.write("warning", "the daemon's journal has gone back, as after a restored backup", to=heartbeat["id"])
            self._last = heartbeat["id"]

    def _learn_replay(self, heartbeat: Event) -> None:
        self._replay = self._given_replay or beside(self._endpoint, str(heartbeat.get("replay")))

    def _fill(self, until: int) -> Iterator[list[Event]]:
        while (last := self._last or 0) < until:
            page = [event for event in self._page(last) if _is_event(event) and last < event.get("id", 0) <= until]
            first = page[0]["id"] if page else until + 1
            if first > last + 1:
                cause = "the journal no longer has them, or did not answer" if self._replay else "no replay socket"
                log.write("warning", "events were missed", first=last + 1, last=first - 1, cause=cause)
            self._last = page[-1]["id"] if page else until
            yield page

    def _page(self, since: int) -> list[Any]:
        if self._replay is None:
            return []
        try:
            events = self._remote.ask(self._replay, {"since": since}, REPLAY_SECONDS).get("events")
        except TimeoutError:
            self._failures += 1
            if self._failures < REPLAY_ATTEMPTS:
                raise
            events = []  # better a stated gap than no more alerts
        self._failures = 0
        return events if isinstance(events, list) else []


def _is_event(event: Any) -> bool:
    named = isinstance(event, dict) and all(isinstance(event.get(key), str) for key in ("kind", "stream", "time"))
    return named and type(event.get("id", None if event["kind"] == "heartbeat" else 0)) is int


def _id_before(event: Event) -> int:
    """The latest id that was published before this message."""
    return int(event["id"]) - (event["kind"] != "heartbeat")
