"""Opening the daemon's sockets, and who may use them."""

import socket as native
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Self

import zmq
from zmq.utils import z85

from rpstream.errors import InputError
from rpstream.service import log
from rpstream.service.sockets.keys import KeyPair

QUEUED_EVENTS = 10_000  # for each subscriber
REQUEST_BYTES = 2**16
LINGER_MS = 1000


class Sockets:
    """`addresses` go by their key in the configuration, and `allowed` public keys by role. Leaving closes them all."""

    def __init__(
        self, addresses: Mapping[str, str], server_keys: KeyPair | None, allowed: Mapping[str, frozenset[bytes]]
    ) -> None:
        self._addresses, self._server_keys, self.allowed = addresses, server_keys, allowed
        self._context = zmq.Context()
        self._opened: list[zmq.Socket] = []
        self.endpoints: dict[str, str] = {}  # ingest, alerts, replay, control and input[N], with their real ports
        self.gate = self._open_gate() if server_keys else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for socket in reversed(self._opened):  # the gate last
            socket.close(LINGER_MS if socket.type in (zmq.ROUTER, zmq.XPUB) else 0)
        self._context.term()

    def new(
        self, kind: int, frame_bytes: int = REQUEST_BYTES, queued_in: int = 1000, queued_out: int = QUEUED_EVENTS
    ) -> zmq.Socket:
        self._opened.append(socket := self._context.socket(kind))
        socket.maxmsgsize, socket.rcvhwm, socket.sndhwm = frame_bytes, queued_in, queued_out
        keep_alive(socket)
        return socket

    def bind(self, socket: zmq.Socket, name: str, key: str, role: str) -> None:
        endpoint = self._addresses[key]
        socket.ipv6 = "[" in endpoint
        if self._server_keys:
            socket.curve_publickey, socket.curve_secretkey = self._server_keys
            socket.curve_server, socket.zap_domain = True, role.encode()
            with suppress(zmq.ZMQError):  # some builds lack it; it only matters where no gate is bound
                socket.zap_enforce_domain = True
        if _is_served(endpoint):
            raise InputError(f"{key}: cannot bind {endpoint}: Address already in use")
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            raise InputError(f"{key}: cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}") from None
        self.endpoints[name] = socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def connect(self, socket: zmq.Socket, name: str, key: str) -> None:
        endpoint = self._addresses[key]
        socket.ipv6 = "[" in endpoint
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            raise InputError(f"{key}: cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}") from None
        self.endpoints[name] = socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def answer_gate(self) -> None:
        """One request of ZeroMQ's authentication protocol. A socket's domain is the role that it asks for."""
        assert self.gate
        version, request, domain, address, _, mechanism, *credentials = self.gate.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        admitted = key in self.allowed.get(domain.decode(), ())
        if not admitted:
            log.seldom("warning", "refused a key", key=key.decode(), among=domain.decode(), peer=address.decode())
        self.gate.send_multipart([version, request, b"200" if admitted else b"400", b"", key, b""])

    def check_still_allowed(self, frame: zmq.Frame, role: str) -> None:
        """The gate sees a connection once, and a reload may since have withdrawn its key."""
        if self.gate and str(frame.get("User-Id")).encode() not in self.allowed[role]:
            raise InputError(f"this key is no longer among security.{role}")

    def _open_gate(self) -> zmq.Socket:
        self._opened.append(gate := self._context.socket(zmq.REP))
        gate.bind("inproc://zeromq.zap.01")
        return gate


def keep_alive(socket: zmq.Socket) -> None:
    """Without this, a socket that only listens never notices that its peer's machine has lost power."""
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 30, 10


def _is_served(endpoint: str) -> bool:
    """ZeroMQ would take an ipc path from its owner without a word, and delete a plain file there."""
    if not endpoint.startswith("ipc://") or not hasattr(native, "AF_UNIX"):
        return False
    with native.socket(native.AF_UNIX) as probe:
        return probe.connect_ex(endpoint[6:]) == 0 or Path(endpoint[6:]).is_file()
