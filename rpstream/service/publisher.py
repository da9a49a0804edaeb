"""Publishing the events of one run, with no journal behind them."""

import time
from collections.abc import Sequence
from typing import Self

import zmq

from rpstream.errors import InputError
from rpstream.events.event import Event, to_json, topic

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
            self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            hint = "; it should look like tcp://127.0.0.1:5556" if error.errno != zmq.EADDRINUSE else ""
            raise InputError(f"cannot publish on {endpoint}: {zmq.strerror(error.errno or 0)}{hint}") from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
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
