"""One connection to an MQTT broker, which only the thread that made it may use.

paho's own thread is left out: it would read on while rows wait for the disk, and reconnect behind our back, after
which an acknowledgement could name another message.
"""

import selectors
import socket
import ssl
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, Self, cast

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from rpstream.service import log
from rpstream.service.config.access import Server
from rpstream.service.connection import TIMEOUT_SECONDS

KEEPALIVE_SECONDS = 30
SESSION_SECONDS = 30 * 86_400  # outlasts a plant's shutdown, yet lets a broker forget a table that was removed
WINDOW = 512  # messages that the broker may send ahead of our acknowledgements
OLD_WINDOW = 20  # MQTT 3.1.1 cannot ask for one, and this is mosquitto's
BURST_BYTES = 2**23  # read at once, give or take a message

Message = mqtt.MQTTMessage


class Denied(ConnectionError):
    """The broker has answered, with a no."""


class _OtherVersion(ConnectionError):
    pass


class Broker:
    """Its methods raise `OSError` once the connection is of no more use."""

    def __init__(self, server: Server, client_id: str, lasting: bool) -> None:
        log.mute("paho")
        self._messages: list[Message] = []
        self._answer: Any = None
        self.resumed = False  # whether the broker had kept our session
        try:
            self._open(server, client_id, lasting, new=True)
        except _OtherVersion:
            self._open(server, client_id, lasting, new=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._selector.close()
        with suppress(OSError):
            self._client.disconnect()
        self._socket.close()

    def subscribe(self, topic: str) -> int:
        """Returns the QoS that was granted."""
        if (answer := self._ask(lambda: self._client.subscribe(topic, qos=1))).is_failure:
            raise Denied(f"the broker refuses the subscription: {answer}")
        return int(answer.value)

    def publish(self, topic: str, payload: bytes) -> None:
        """Returns once the broker has it."""
        if (answer := self._ask(lambda: self._client.publish(topic, payload, qos=1))).is_failure:
            raise Denied(f"the broker refuses the message: {answer}")

    def receive(self, seconds: float) -> list[Message]:
        """What has come, or comes first within `seconds`. It also keeps the connection alive."""
        self._turn(0 if self._messages else seconds)
        messages, self._messages = self._messages, []
        return messages

    def acknowledge(self, messages: Iterable[tuple[int, int]]) -> None:
        """Each is a message's id and QoS."""
        for mid, qos in messages:
            self._check(self._client.ack(mid, qos))

    def _open(self, server: Server, client_id: str, lasting: bool, new: bool) -> None:
        self.window = WINDOW if new else OLD_WINDOW
        self._client = client = mqtt.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if new else not lasting,
            protocol=mqtt.MQTTv5 if new else mqtt.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.connect_timeout = TIMEOUT_SECONDS
        client.on_connect = self._on_connect
        client.on_subscribe = lambda _client, _data, _mid, answers, _more: setattr(self, "_answer", answers[0])
        client.on_publish = lambda _client, _data, _mid, answer, _more: setattr(self, "_answer", answer)
        client.on_message = lambda _client, _data, message: self._messages.append(message)
        if server.user:
            client.username_pw_set(server.user, server.password)
        if server.tls:
            client.tls_set_context(server.tls)
        wishes = Properties(PacketTypes.CONNECT)
        wishes.SessionExpiryInterval, wishes.ReceiveMaximum = SESSION_SECONDS * lasting, WINDOW
        options: dict[str, Any] = {"clean_start": not lasting, "properties": wishes} if new else {}
        client.connect(server.host, server.port, KEEPALIVE_SECONDS, **options)
        self._socket = cast(socket.socket, client.socket())
        if client.socket() is None:
            raise ConnectionError("the broker closed the connection")
        self._selector = selectors.DefaultSelector()  # paho's select() fails in a process with over 1,024 files
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._selector.register(self._socket, selectors.EVENT_READ)
            self._await_welcome(server)
        except BaseException:
            self.close()
            raise

    def _await_welcome(self, server: Server) -> None:
        try:
            answer = self._ask(lambda: None)
        except ConnectionError:  # some brokers of 3.1.1 hang up on version 5 without a word
            hint = "does it want a certificate?" if server.tls else "does it want mqtts://?"
            raise _OtherVersion(f"the broker closed the connection at once; {hint}") from None
        if answer.is_failure:
            kind = _OtherVersion if answer == "Unsupported protocol version" else Denied
            raise kind(f"the broker refuses the connection: {answer}")

    def _on_connect(self, _client: Any, _data: Any, flags: Any, answer: Any, _more: Any) -> None:
        self._answer, self.resumed = answer, flags.session_present

    def _ask(self, request: Callable[[], object]) -> Any:
        self._answer, deadline = None, time.monotonic() + TIMEOUT_SECONDS
        request()
        while self._answer is None:
            if time.monotonic() > deadline:
                raise TimeoutError
            try:
                self._turn(1.0)
            except ConnectionError:
                if self._answer is None or not self._answer.is_failure:
                    raise
        return self._answer

    def _turn(self, seconds: float) -> None:
        client, messages, size = self._client, self._messages, 0
        self._check(mqtt.MQTT_ERR_SUCCESS)
        self._selector.modify(self._socket, selectors.EVENT_READ | selectors.EVENT_WRITE * client.want_write())
        is_decrypted = isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()  # which no selector can see
        self._selector.select(0 if is_decrypted else seconds)
        for _ in range(WINDOW):
            before = len(messages)
            self._check(client.loop_read())
            if len(messages) == before or (size := size + len(messages[-1].payload)) > BURST_BYTES:
                break
        self._check(client.loop_write())
        self._check(client.loop_misc())

    def _check(self, outcome: int) -> None:
        if outcome != mqtt.MQTT_ERR_SUCCESS or self._client.socket() is None:
            raise ConnectionError("the connection to the broker was lost")
