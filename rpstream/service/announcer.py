"""Publishing events in the order of their ids, and heartbeats that never run ahead of them."""

import time

from rpstream.events.event import make_event, to_json, topic
from rpstream.service.sockets import Sockets
from rpstream.service.store import Change

HEARTBEAT_SECONDS = 1.0


class Announcer:
    def __init__(self, sockets: Sockets, journal: str, last_id: int) -> None:
        self._socket, self._last_id, self._due = sockets.alerts, last_id, 0.0
        self._about = {"journal": journal, "replay": sockets.endpoints.get("replay")}

    def publish(self, change: Change) -> None:
        for event, body in zip(change.events, change.bodies, strict=True):
            self._socket.send_multipart([topic(event), body.encode()])
            self._last_id = event["id"]

    def greet(self) -> None:
        if self._socket.recv().startswith(b"\x01"):
            self._due = 0.0

    def beat(self) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + HEARTBEAT_SECONDS
            event = make_event("heartbeat", "", time.time(), id=self._last_id, **self._about)
            self._socket.send_multipart([topic(event), to_json(event).encode()])
