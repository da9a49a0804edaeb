"""Publishing events in the order of their ids, and heartbeats that never run ahead of them."""

import time
from functools import partial

import zmq

from rpstream.events.event import make_event, to_json, topic
from rpstream.service.sockets.loop import Loop
from rpstream.service.store.store import Change

HEARTBEAT_SECONDS = 1.0


class Announcer:
    def __init__(self, loop: Loop, journal: str, last_id: int) -> None:
        # An XPUB is a PUB that hears subscriptions, so that a new subscriber gets a heartbeat at once.
        self._socket = loop.sockets.new(zmq.XPUB)
        self._socket.xpub_verbose = True
        loop.sockets.bind(self._socket, "alerts", "alerts.bind", "listeners")
        self._loop, self._journal, self._last_id, self._due = loop, journal, last_id, 0.0
        loop.watch(self._socket, self._greet)
        loop.each_tick(self._beat)

    def publish(self, change: Change) -> None:
        """From any thread, once the change is committed."""
        self._loop.post(partial(self._send, change))

    def _send(self, change: Change) -> None:
        for event, body in zip(change.events, change.bodies, strict=True):
            self._socket.send_multipart([topic(event), body.encode()])
            self._last_id = event["id"]

    def _greet(self) -> None:
        if self._socket.recv().startswith(b"\x01"):
            self._due = 0.0
            self._beat()

    def _beat(self) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + HEARTBEAT_SECONDS
            replay = self._loop.sockets.endpoints.get("replay")
            event = make_event("heartbeat", "", time.time(), id=self._last_id, journal=self._journal, replay=replay)
            self._socket.send_multipart([topic(event), to_json(event).encode()])
