"""Reaching a daemon from outside."""

import json
import os
import time
from typing import Any

import zmq

from rpstream.errors import InputError
from rpstream.service.sockets.endpoints import checked_peer
from rpstream.service.sockets.keys import read_key_pair, read_public_key
from rpstream.service.sockets.link import Link, Troubles
from rpstream.service.sockets.opening import keep_alive

KeyFile = str | os.PathLike[str] | None


class Remote:
    """Opens sockets, encrypted if it is given keys."""

    def __init__(self, key: KeyFile = None, server_key: KeyFile = None) -> None:
        if (key is None) != (server_key is None):
            raise InputError("a secured daemon needs both keys: your own secret one, and the server's public one")
        self._keys = None if key is None or server_key is None else (read_key_pair(key), read_public_key(server_key))

    def connect(self, kind: int, endpoint: str, troubles: Troubles) -> Link:
        endpoint = checked_peer("the endpoint", endpoint)
        socket: zmq.Socket = zmq.Context.instance().socket(kind)
        socket.linger = 0
        keep_alive(socket)
        if self._keys:
            (socket.curve_publickey, socket.curve_secretkey), socket.curve_serverkey = self._keys
        try:
            return Link(socket, endpoint, troubles)
        except InputError:
            socket.close()
            raise

    def ask(self, endpoint: str, request: dict[str, Any], timeout: float) -> dict[str, Any]:
        """Deliver one request, at most once. A refusal raises `InputError`, and no answer `TimeoutError`."""
        deadline, troubles, frames = time.monotonic() + timeout, Troubles(), [json.dumps(request).encode()]
        with self.connect(zmq.DEALER, endpoint, troubles) as link:
            link.send(frames)
            while not link.wait(deadline - time.monotonic()):
                if time.monotonic() >= deadline:
                    raise self.no_answer(endpoint, timeout, troubles)
                if not link.reached:
                    link.send(frames)
            reply = read_reply(link.socket, endpoint)
        if "error" in reply:
            raise InputError(str(reply["error"]))
        return reply

    def no_answer(self, endpoint: str, seconds: float, troubles: Troubles) -> TimeoutError:
        keys = "does it list this key" if self._keys else "does it ask for keys"
        cause = troubles.cause or f"is the daemon running there, and {keys}?"
        return TimeoutError(f"no answer from {endpoint} in {seconds:g} s; {cause}")


def read_reply(socket: zmq.Socket, endpoint: str) -> dict[str, Any]:
    if (reply := json_object(socket.recv_multipart()[-1])) is None:
        raise InputError(f"what answers at {endpoint} is not an rpstream daemon")
    return reply


def json_object(frame: bytes) -> dict[str, Any] | None:
    try:
        content = json.loads(frame)
    except (ValueError, RecursionError):
        return None
    return content if isinstance(content, dict) else None
