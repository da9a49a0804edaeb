"""Connecting a socket, and keeping it connected. Every connect goes through here.

ZeroMQ connects again by itself after a peer goes away. After a protocol error, such as a refused key or a frame over
the limit, it never does, and tells no one. That shows in the socket's events as a disconnection with no retry.
"""

import math
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Self

import zmq
from zmq.utils.monitor import recv_monitor_message

from rpstream.errors import InputError

REDIAL_SECONDS = 1.0  # ZeroMQ announces its own retry at once, so after this long there will be none
POLL_SECONDS = 0.25  # Windows delivers Ctrl-C only between polls
OVER_SECONDS = 60.0  # a trouble that has stayed away this long is news again

_REFUSED = "it refused the key; does it list this key under [security]?"
_MISMATCH = "one end uses keys and the other does not"
_BAD_HANDSHAKE = "the handshake failed; is it the right kind of socket, and are the keys right?"
_HUNG_UP = "it hung up in the handshake; is it the right kind of socket, and does it ask for keys, or for others?"
_BAD_FRAME = "it sent a malformed frame, or one far over the size limit"
_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
)


class Troubles:
    """Says each cause once, however many tries meet it. `say` is called as `log.write` is."""

    def __init__(self, say: Callable[..., None] = lambda *_, **__: None) -> None:
        self.cause: str | None = None  # why it is not connected now
        self._say, self._met_at, self._said = say, dict[str, float](), False

    def meet(self, endpoint: str, cause: str) -> None:
        if self.cause and cause in (_HUNG_UP, _BAD_HANDSHAKE):  # a refusal looks like these when the hang-up wins
            cause = cause if self.cause == _BAD_FRAME else self.cause
        if cause not in self._met_at or time.monotonic() - self._met_at[cause] > OVER_SECONDS:
            self._say("warning", "the connection failed; trying again", endpoint=endpoint, cause=cause)
            self._said = True
        self.cause, self._met_at[cause] = cause, time.monotonic()

    def end(self, endpoint: str) -> None:
        if self._said:
            self._say("info", "connected", endpoint=endpoint)
        self.cause, self._said = None, False


class Link:
    """Connects `socket`. Its owner waits with `wait`, or else calls `mend` a few times a second."""

    def __init__(self, socket: zmq.Socket, endpoint: str, troubles: Troubles) -> None:
        self.socket, self._endpoint, self._troubles = socket, endpoint, troubles
        self.reached = False  # whether any handshake has succeeded, and so whether a message can have gone out
        self._greeted = self._explained = False  # of the present connection
        self._redial_at = math.inf
        address = f"inproc://events-{uuid.uuid4().hex}"
        socket.monitor(address, _EVENTS)
        self._events = socket.context.socket(zmq.PAIR)
        self._events.linger = self._events.rcvhwm = 0  # a full queue would block ZeroMQ's thread, and all its sockets
        self._events.connect(address)
        socket.ipv6 = "[" in endpoint
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.stop_watching()
            raise InputError(f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.stop_watching()
        self.socket.close()

    def stop_watching(self) -> None:
        """For a link that is left idle, whose events would pile up. It notices nothing from then on."""
        if not self._events.closed:
            self.socket.monitor(None, 0)
            self._events.close()

    def send(self, frames: list[bytes]) -> None:
        """Never blocks. Where ZeroMQ has given up, the message is lost as on any broken connection."""
        with suppress(zmq.Again):
            self.socket.send_multipart(frames, zmq.NOBLOCK)

    def wait(self, seconds: float) -> bool:
        """Whether a message has come. It gives up early on connecting again, which loses what was queued to go out."""
        deadline = time.monotonic() + seconds
        while not self.socket.poll(math.ceil(1000 * min(max(deadline - time.monotonic(), 0), POLL_SECONDS))):
            if self.mend() or time.monotonic() >= deadline:
                return False
        self._catch_up()
        return True

    def mend(self) -> bool:
        """Connect again if ZeroMQ has given up, and say whether it had. What came before the error is read first."""
        self._catch_up()
        if time.monotonic() < self._redial_at or self.socket.poll(0):
            return False
        if not self._explained:
            self._troubles.meet(self._endpoint, _BAD_FRAME if self._greeted else _BAD_HANDSHAKE)
        self._start_over()
        with suppress(zmq.ZMQError):  # it may have forgotten the endpoint already
            self.socket.disconnect(self._endpoint)
        self.socket.connect(self._endpoint)
        return True

    def _catch_up(self) -> None:
        while not self._events.closed and self._events.poll(0):
            event = recv_monitor_message(self._events)
            self._notice(event["event"], event["value"])

    def _notice(self, event: int, value: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.reached = self._greeted = True
            self._troubles.end(self._endpoint)
        elif event == zmq.EVENT_DISCONNECTED:
            self._redial_at = time.monotonic() + REDIAL_SECONDS
        elif event == zmq.EVENT_CONNECT_RETRIED:
            self._start_over()
        else:
            self._explained = True
            self._troubles.meet(self._endpoint, _handshake_cause(event, value))

    def _start_over(self) -> None:
        self._greeted, self._explained, self._redial_at = False, False, math.inf


def _handshake_cause(event: int, value: int) -> str:
    if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
        return _REFUSED
    if event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
        return _HUNG_UP
    return _MISMATCH if value == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH else _BAD_HANDSHAKE
