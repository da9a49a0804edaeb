"""Taking the journal's events to one destination, in order and on a thread of its own, however long that takes."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from rpstream.events.event import Event, make_event
from rpstream.formats.wording import counted
from rpstream.service import log
from rpstream.service.config.destinations import Target
from rpstream.service.connection import Backoff, Connection, explain
from rpstream.service.outputs.destination import Destination, Forbidden, Refused, Surroundings
from rpstream.service.outputs.positions import Position, Positions
from rpstream.service.store.journal import Journal

IN_HAND = 1000  # events; the others wait in the journal
POLL_SECONDS = 1.0
LONGEST_RETRY_SECONDS = 30.0
SAVING_SECONDS = 0.25  # while events are being sent; a kill repeats those of about this long
IDLE_SAVING_SECONDS = 30.0  # while events are only being passed over
TELLING_SECONDS = 60.0  # between two events about retention, each of which pushes another out
TRIED_AHEAD = 16  # events, to learn whether one is forbidden or all are

Maker = Callable[[Target, Surroundings, dict[str, Any]], Destination]


@dataclass
class Depot:
    """What all couriers share."""

    state_dir: Path
    positions: Positions
    surroundings: Surroundings
    latest: int  # the id of the last event to be committed


class Courier:
    def __init__(
        self,
        target: Target,
        position: Position,
        depot: Depot,
        make: Maker,
        after: "Courier | None",
    ) -> None:
        """`after` had this position before a reload. It may be in mid-request, and is waited for."""
        self.target, self.position, self._depot, self._make, self._after = target, position, depot, make, after
        self.connection = Connection(target.name, target.kind, "out", target.address, state="idle")
        self._waiting: list[Event] = []
        self._scanned, self._saved_at, self._has_sent = position.id, time.monotonic(), False
        self._taken_ahead = 0  # the id of the last event that overtook a forbidden one
        self._told_of_removal_at = -math.inf
        self._stopping, self._news = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="courier", daemon=True)
        self._thread.start()

    def status(self) -> dict[str, Any]:
        waiting = len(self._waiting)
        unread = self._depot.latest - self._scanned if waiting >= IN_HAND else 0
        return self.connection.status() | {"backlog": waiting + unread}

    def wake(self) -> None:
        self._news.set()

    def stop(self) -> None:
        self._stopping.set()
        self._news.set()

    def wait(self, seconds: float | None) -> None:
        self._thread.join(seconds)

    def _run(self) -> None:
        if self._after:
            self._after.wait(None)
            self._after = None
        while not self._stopping.is_set():
            self._waiting, self._scanned = [], self.position.id
            try:
                destination = self._make(self.target, self._depot.surroundings, deepcopy(self.position.memory))
                with closing(destination), Journal(self._depot.state_dir) as self._journal:
                    self._serve(destination)
            except Exception as error:  # with no traceback, whose text could hold the URL
                self.connection.down(f"internal error: {type(error).__name__}: {explain(error, self.target.secrets)}")
                self._stopping.wait(LONGEST_RETRY_SECONDS)

    def _serve(self, destination: Destination) -> None:
        backoff = Backoff(LONGEST_RETRY_SECONDS)
        while not self._stopping.is_set():
            self._read_on()
            if self._waiting and destination.gathering_seconds and not self._rest(destination.gathering_seconds):
                return
            is_sending = bool(self._waiting)
            try:
                if is_sending:
                    self._send_next(destination)
                elif destination.tend():
                    self.connection.up()
            except OSError as error:
                self.connection.down(explain(error, self.target.secrets))
                self._note_position(destination, at_once=True)
                self._rest(max(backoff.seconds(), getattr(error, "seconds", 0.0)))
                continue
            backoff.reset()
            self._note_position(destination, at_once=not (self._waiting and destination.shows_ids))
            if is_sending:
                self._rest(destination.resting_seconds - destination.gathering_seconds)
            else:
                self._news.wait(POLL_SECONDS)

    def _send_next(self, destination: Destination) -> None:
        """A forbidden event is dropped only once a later one has been taken, so that a wrong token loses nothing."""
        is_overtaken = self._waiting[0]["id"] < self._taken_ahead
        try:
            self._send(destination, self._waiting[: 1 if is_overtaken else destination.events_at_once])
        except Forbidden:
            for event in self._waiting[1 : 1 + TRIED_AHEAD]:
                with suppress(Forbidden):
                    if not self._stopping.is_set() and self._send(destination, [event]):
                        self._taken_ahead = event["id"]
                        return
            raise

    def _send(self, destination: Destination, events: list[Event]) -> bool:
        """Returns whether they were taken, rather than dropped."""
        connection, taken = self.connection, True
        try:
            destination.send(events)
        except (Refused, Forbidden) as error:
            if isinstance(error, Forbidden) and events[0]["id"] > self._taken_ahead:
                raise
            connection.dropped, taken = connection.dropped + len(events), False
            cause = explain(error, self.target.secrets)
            log.seldom("error", "an event is refused", connection=connection.name, id=events[0]["id"], cause=cause)
            connection.down(f"the last event was refused for good: {cause}")
            if own := [event for event in events if "destination" not in event]:  # or each would bring another
                more = f" and {len(own) - 1:,} more" if own[1:] else ""
                self._record_loss(own[0]["stream"], f"event {own[0]['id']}{more} was refused for good: {cause}")
        else:
            connection.passed += len(events)
            connection.up()
        first = self._waiting.index(events[0])
        del self._waiting[first : first + len(events)]
        self._has_sent = True
        return taken

    def _read_on(self) -> None:
        self._news.clear()
        while len(self._waiting) < IN_HAND and self._scanned < (latest := self._depot.latest):
            page = msgspec.json.decode(self._journal.page(self._scanned))
            if removed := page["removed"]:
                self.connection.dropped += removed
                message = "events left the journal before they were sent; raise retention.events"
                log.seldom("error", message, connection=self.connection.name, count=removed)
                if time.monotonic() >= self._told_of_removal_at + TELLING_SECONDS:
                    self._told_of_removal_at = time.monotonic()
                    cause = f"{counted(removed, 'event')} left the journal unsent; raise retention.events"
                    self._record_loss(self.connection.name, cause)
            events = [event for event in page["events"] if event["id"] <= latest]
            self._waiting += map(self._depot.surroundings.linked, filter(self.target.wants, events))
            self._scanned = events[-1]["id"] if events else latest
            if self._stopping.is_set():
                return

    def _record_loss(self, stream: str, cause: str) -> None:
        name = self.connection.name
        self._depot.surroundings.record(
            make_event("invalid", stream, time.time(), cause=f"{name}: {cause}", destination=name)
        )

    def _rest(self, seconds: float) -> bool:
        """The backlog stays true meanwhile. Returns False if it was told to stop."""
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0 and not self._stopping.wait(min(left, POLL_SECONDS)):
            self._read_on()
        return not self._stopping.is_set()

    def _note_position(self, destination: Destination, at_once: bool) -> None:
        if destination.memory != self.position.memory:
            self.position.memory, self._has_sent = dict(destination.memory), True
        self.position.id = self._waiting[0]["id"] - 1 if self._waiting else self._scanned
        patience = IDLE_SAVING_SECONDS if not self._has_sent else 0.0 if at_once else SAVING_SECONDS
        if time.monotonic() >= self._saved_at + patience:
            self._depot.positions.save()
            self._saved_at, self._has_sent = time.monotonic(), False
