"""Publishing the events of one run, with no daemon or journal behind them."""

import errno
import time
from collections.abc import Sequence
from typing import Self

import zmq

from rpstream.errors import InputError
from rpstream.events.event import Event, to_json, topic
from rpstream.service.sockets.binding import bind

JOINING_SECONDS = 0.6  # a waiting subscriber tries to connect every 0.1 to 0.2 s
LINGER_MS = 5000
QUEUE = 100_000  # events held for a slow subscriber before it loses any


class Publisher:
    """A PUB socket that holds its first event until subscribers who were waiting for it have joined."""

    def __init__(self, endpoint: str) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm = QUEUE
        try:
            self.endpoint = bind(self._socket, endpoint)
        except OSError as error:
            self._context.destroy(linger=0)
            taken = error.errno in (zmq.EADDRINUSE, errno.EEXIST)
            hint = "" if taken else "; it should look like tcp://127.0.0.1:5556"
            raise InputError(f"cannot publish on {endpoint}: {error.strerror}{hint}") from None
        self._open_at = time.monotonic() + JOINING_SECONDS

    def publish(self, events: Sequence[Event]) -> None:
        while events and (wait := self._open_at - time.monotonic()) > 0:
            time.sleep(min(wait, 0.05))
            self._socket.getsockopt(zmq.EVENTS)  # lets the socket take in its new peers
        for event in events:
            self._socket.send_multipart([topic(event), to_json(event).encode()])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy(linger=LINGER_MS)
