"""The daemon's sockets, and who may use them."""

import socket as native
from contextlib import suppress
from pathlib import Path
from typing import Self

import zmq
from zmq.utils import z85

from rpstream.errors import InputError
from rpstream.service import log
from rpstream.service.config import Config
from rpstream.service.remote import keep_alive

QUEUED_MESSAGES = 32  # for each producer; beyond them TCP holds it back
QUEUED_INPUTS = 1000  # a lossy source cannot be held back, so it gets more room
QUEUED_EVENTS = 10_000  # for each subscriber
REQUEST_BYTES = 2**16
OVERSIZE = 2  # a frame up to this many times the limit is answered; beyond it, ZeroMQ drops the connection
LINGER_MS = 1000


class Sockets:
    """Binds everything, or nothing."""

    def __init__(self, config: Config) -> None:
        self._config, self.allowed = config, config.allowed
        self._context = zmq.Context()
        self._opened: list[zmq.Socket] = []
        self.endpoints: dict[str, str] = {}  # ingest, alerts, replay, control and input[N], with their real ports
        frame_bytes = OVERSIZE * config.settings.limits.message_bytes
        try:
            self.gate = self._open_gate() if config.server_keys else None
            self.ingest = self._open("ingest", "ingest.bind", zmq.ROUTER, "producers", frame_bytes, QUEUED_MESSAGES)
            # An XPUB is a PUB that hears subscriptions, so that a new subscriber gets a heartbeat at once.
            self.alerts = self._open("alerts", "alerts.bind", zmq.XPUB, "listeners")
            self.replay = self._open_optional("replay", "alerts.replay", "listeners")
            self.control = self._open_optional("control", "control.bind", "operators")
            self.inputs = {}
            for index, source in enumerate(config.settings.input):
                name, kind = f"input[{index}]", zmq.SUB if source.socket == "sub" else zmq.PULL
                key = f"{name}.{'bind' if source.bind else 'connect'}"
                socket = self._open(name, key, kind, "producers", frame_bytes, QUEUED_INPUTS)
                if kind == zmq.SUB:
                    socket.subscribe(source.topic)
                self.inputs[socket] = source
        except BaseException:
            self._context.destroy(linger=0)
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for socket in reversed(self._opened):  # the gate last
            socket.close(LINGER_MS if socket.type in (zmq.ROUTER, zmq.XPUB) else 0)
        self._context.term()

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

    def _open_optional(self, name: str, key: str, role: str) -> zmq.Socket | None:
        return self._open(name, key, zmq.ROUTER, role) if key in self._config.binds else None

    def _open(
        self, name: str, key: str, kind: int, role: str, frame_bytes: int = REQUEST_BYTES, queued: int = 1000
    ) -> zmq.Socket:
        binding = key in self._config.binds
        endpoint = (self._config.binds if binding else self._config.connects)[key]
        self._opened.append(socket := self._context.socket(kind))
        socket.maxmsgsize, socket.rcvhwm, socket.ipv6 = frame_bytes, queued, "[" in endpoint
        socket.sndhwm = QUEUED_MESSAGES if name == "replay" else QUEUED_EVENTS
        keep_alive(socket)
        if kind == zmq.XPUB:
            socket.xpub_verbose = True
        if binding and self._config.server_keys:
            socket.curve_publickey, socket.curve_secretkey = self._config.server_keys
            socket.curve_server, socket.zap_domain = True, role.encode()
            with suppress(zmq.ZMQError):  # some builds lack it; it only matters where no gate is bound
                socket.zap_enforce_domain = True
        if binding and _is_served(endpoint):
            raise InputError(f"{key}: cannot bind {endpoint}: Address already in use")
        try:
            (socket.bind if binding else socket.connect)(endpoint)
        except zmq.ZMQError as error:
            verb = "bind" if binding else "connect to"
            raise InputError(f"{key}: cannot {verb} {endpoint}: {zmq.strerror(error.errno or 0)}") from None
        self.endpoints[name] = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        return socket


def _is_served(endpoint: str) -> bool:
    """ZeroMQ would take an ipc path from its owner without a word, and delete a plain file there."""
    if not endpoint.startswith("ipc://") or not hasattr(native, "AF_UNIX"):
        return False
    with native.socket(native.AF_UNIX) as probe:
        return probe.connect_ex(endpoint[6:]) == 0 or Path(endpoint[6:]).is_file()
