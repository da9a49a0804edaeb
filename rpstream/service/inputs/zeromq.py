"""Rows over ZeroMQ: the ingest socket, which acknowledges them, and each `[[input]]`, which cannot.

Both run on the loop's thread. No reload may change them, and they close with the daemon's other sockets.
"""

from collections.abc import Callable
from functools import partial

import zmq

from rpstream.errors import InputError
from rpstream.service.config import Config
from rpstream.service.config.settings import Feed
from rpstream.service.inputs.complaints import Complaints, tell
from rpstream.service.inputs.inlet import Inlet, Input
from rpstream.service.inputs.wire import parse_input, parse_message
from rpstream.service.replies import Refusal, Reply, still_starting
from rpstream.service.sockets.answering import Envelope, send_reply, split

QUEUED_MESSAGES = 32  # for each producer; beyond them TCP holds it back
QUEUED_FEED = 1000  # a lossy source cannot be held back, so it gets more room
OVERSIZE = 2  # a frame up to this many times the limit is answered; beyond it, ZeroMQ drops the connection
BURST = 64  # messages from one socket before the others get a turn


class IngestSocket(Input):
    @staticmethod
    def tables(config: Config) -> list[str]:
        return [config.binds["ingest.bind"]]

    def __init__(self, table: str, inlet: Inlet) -> None:
        self._inlet, self._socket = inlet, _row_socket(inlet, zmq.ROUTER, QUEUED_MESSAGES, self._take)
        inlet.loop.sockets.bind(self._socket, "ingest", "ingest.bind", "producers")

    def _take(self, message: list[zmq.Frame]) -> None:
        inlet, (envelope, frames) = self._inlet, split(message)
        try:
            inlet.loop.sockets.check_still_allowed(frames[0], "producers")
            batch = parse_message([frame.buffer for frame in frames], inlet.config.settings.limits)
        except InputError as error:
            send_reply(self._socket, envelope, inlet.refuse(error))
        else:
            echo: Reply = {"stream": batch.stream} | ({} if batch.producer is None else {"seq": batch.seq})
            # Only a named producer is sure to send again. Other rows wait here.
            if batch.producer is not None and (starting := inlet.starting()):
                send_reply(self._socket, envelope, still_starting(starting).echoing(**echo))
            else:
                inlet.offer(batch, sum(map(len, message)), partial(self._acknowledge, envelope, echo))

    def _acknowledge(self, envelope: Envelope, echo: Reply, result: Reply | Refusal) -> None:
        send_reply(self._socket, envelope, result.echoing(**echo) if isinstance(result, Refusal) else result)


class FeedSocket(Input):
    """Its source hears no refusal, so each is an event of the table's stream, or of the last that a message named."""

    @staticmethod
    def tables(config: Config) -> list[tuple[int, Feed]]:
        return list(enumerate(config.settings.input))

    def __init__(self, table: tuple[int, Feed], inlet: Inlet) -> None:
        index, feed = table
        self._feed, self._inlet, name = feed, inlet, f"input[{index}]"
        self._complaints, self._stream = Complaints(name), feed.stream or name
        inlet.loop.each_tick(self._tell)
        socket = _row_socket(inlet, zmq.SUB if feed.socket == "sub" else zmq.PULL, QUEUED_FEED, self._take)
        if feed.bind:
            inlet.loop.sockets.bind(socket, name, f"{name}.bind", "producers")
        else:
            inlet.loop.each_tick(inlet.loop.sockets.connect(socket, name, f"{name}.connect").mend)
        if feed.socket == "sub":
            socket.subscribe(feed.topic)

    def _take(self, frames: list[zmq.Frame]) -> None:
        inlet = self._inlet
        try:
            if self._feed.bind:
                inlet.loop.sockets.check_still_allowed(frames[0], "producers")
            batch = parse_input([frame.buffer for frame in frames], self._feed, inlet.config.settings.limits)
        except InputError as error:
            self._complaints.add(f"a message is dropped: {inlet.refuse(error)}", is_loss=bool(self._feed.stream))
        else:
            inlet.offer(batch, sum(map(len, frames)), partial(self._hear, batch.stream))

    def _hear(self, stream: str, result: Reply | Refusal) -> None:
        if isinstance(result, Refusal):
            self._stream = self._feed.stream or stream
            self._complaints.add(f"a message is dropped: {result}")

    def _tell(self) -> None:
        if not self._inlet.streams.writer.error and (causes := self._complaints.due()):
            self._complaints.told(causes)
            self._inlet.streams.submit(self._stream, partial(tell, causes))


def _row_socket(inlet: Inlet, kind: int, queued: int, take: Callable[[list[zmq.Frame]], None]) -> zmq.Socket:
    def read() -> None:
        for _ in range(BURST):
            try:
                frames = socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            take(frames)
            if not inlet.has_room():
                return

    socket = inlet.loop.sockets.new(kind, OVERSIZE * inlet.config.settings.limits.message_bytes, queued)
    inlet.loop.watch(socket, read, brings_rows=True)
    return socket
