"""Reaching a daemon from outside."""

import json
import os
from typing import Any

import zmq

from rpstream.errors import InputError
from rpstream.service.sockets.endpoints import checked_endpoint
from rpstream.service.sockets.keys import read_key_pair, read_public_key
from rpstream.service.sockets.opening import keep_alive

KeyFile = str | os.PathLike[str] | None


class Remote:
    """Opens sockets, encrypted if it is given keys."""

    def __init__(self, key: KeyFile = None, server_key: KeyFile = None) -> None:
        if (key is None) != (server_key is None):
            raise InputError("a secured daemon needs both keys: your own secret one, and the server's public one")
        self._keys = None if key is None or server_key is None else (read_key_pair(key), read_public_key(server_key))

    def connect(self, kind: int, endpoint: str) -> zmq.Socket:
        endpoint = checked_endpoint("the endpoint", endpoint)
        socket: zmq.Socket = zmq.Context.instance().socket(kind)
        socket.linger, socket.ipv6 = 0, "[" in endpoint
        keep_alive(socket)
        if self._keys:
            (socket.curve_publickey, socket.curve_secretkey), socket.curve_serverkey = self._keys
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            socket.close()
            raise InputError(f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}") from None
        return socket

    def ask(self, endpoint: str, request: dict[str, Any], timeout: float) -> dict[str, Any]:
        """Send one request, once. A refusal raises `InputError`, and no answer `TimeoutError`."""
        with self.connect(zmq.DEALER, endpoint) as socket:
            socket.send(json.dumps(request).encode())
            if not socket.poll(round(1000 * timeout)):
                raise self.no_answer(endpoint, timeout)
            reply = read_reply(socket, endpoint)
        if "error" in reply:
            raise InputError(str(reply["error"]))
        return reply

    def no_answer(self, endpoint: str, seconds: float) -> TimeoutError:
        keys = "does it list this key" if self._keys else "does it ask for keys"
        return TimeoutError(f"no answer from {endpoint} in {seconds:g} s; is the daemon running there, and {keys}?")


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
