"""Opening the daemon's sockets, and who may use them."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Self

import zmq
from zmq.utils import z85

from rpstream.errors import InputError
from rpstream.service import log
from rpstream.service.sockets.binding import bind
from rpstream.service.sockets.keys import KeyPair
from rpstream.service.sockets.link import Link, Troubles

QUEUED_EVENTS = 10_000  # for each subscriber
REQUEST_BYTES = 2**16
LINGER_MS = 1000
# Masks of ZeroMQ's own threads. It looks a host's name up on one, which must not hold up the sockets that are bound.
_BINDING_THREAD, _CONNECTING_THREAD = 0b01, 0b10


class Sockets:
    """`addresses` go by their key in the configuration, and `allowed` public keys by role. Leaving closes them all."""

    def __init__(
        self, addresses: Mapping[str, str], server_keys: KeyPair | None, allowed: Mapping[str, frozenset[bytes]]
    ) -> None:
        self._addresses, self._server_keys, self.allowed = addresses, server_keys, allowed
        self._context = zmq.Context(io_threads=2)
        self._links: list[Link] = []
        self._opened: list[zmq.Socket] = []
        self.endpoints: dict[str, str] = {}  # ingest, alerts, replay, control and input[N], with their real ports
        self.gate = self._open_gate() if server_keys else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for link in self._links:
            link.stop_watching()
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
        socket.ipv6, socket.affinity = "[" in endpoint, _BINDING_THREAD
        if self._server_keys:
            socket.curve_publickey, socket.curve_secretkey = self._server_keys
            socket.curve_server, socket.zap_domain = True, role.encode()
            with suppress(zmq.ZMQError):  # some builds lack it; it only matters where no gate is bound
                socket.zap_enforce_domain = True
        try:
            self.endpoints[name] = bind(socket, endpoint)
        except OSError as error:
            raise InputError(f"{key}: cannot bind {endpoint}: {error.strerror}") from None

    def connect(self, socket: zmq.Socket, name: str, key: str) -> Link:
        endpoint = self.endpoints[name] = self._addresses[key]
        socket.affinity = _CONNECTING_THREAD
        try:
            self._links.append(link := Link(socket, endpoint, Troubles(partial(log.write, input=name))))
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        return link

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
