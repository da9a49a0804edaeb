"""The thread that owns the sockets. It parses, hands out and answers, and never tests a row or waits for the disk."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import msgspec
import zmq

from rpstream.errors import InputError
from rpstream.service import log
from rpstream.service.announcer import Announcer
from rpstream.service.board import Board
from rpstream.service.control import carry_out, parse_command
from rpstream.service.inbox import Inbox
from rpstream.service.journal import Journal
from rpstream.service.sockets import Sockets
from rpstream.service.streams import Streams
from rpstream.service.validation import convert
from rpstream.service.wire import Batch, Refusal, Reply, Seq, parse_input, parse_json, parse_message

TICK_SECONDS = 0.25
IN_FLIGHT_BYTES = 2**25  # beyond this no more rows are read, which slows their producers
MESSAGE_WEIGHT = 2**16  # bytes charged on top of its rows, so that small messages are bounded too
BURST = 64  # messages from one socket before the others get a turn

Envelope = list[zmq.Frame]


class _Replay(msgspec.Struct, forbid_unknown_fields=True):
    since: Seq


class Loop:
    def __init__(
        self,
        sockets: Sockets,
        inbox: Inbox,
        announcer: Announcer,
        streams: Streams,
        journal: Journal,
        board: Board,
        reload: Callable[[], Reply],
    ) -> None:
        self._sockets, self._inbox, self._announcer = sockets, inbox, announcer
        self._streams, self._journal, self._board, self._reload = streams, journal, board, reload
        self._in_flight, self._stopping = 0, False
        self.last_turn = time.monotonic()

    def stop(self) -> None:
        self._stopping = True

    def run(self) -> None:
        sockets = self._sockets
        requests: dict[Any, Callable[[], None]] = {
            sockets.gate: sockets.answer_gate,
            sockets.alerts: self._announcer.greet,
            sockets.replay: partial(self._serve, sockets.replay, "listeners", self._replay),
            sockets.control: partial(self._serve, sockets.control, "operators", self._control),
            self._inbox.fileno(): self._inbox.run,
        }
        requests.pop(None, None)
        handlers = requests | {socket: partial(self._read_rows, socket) for socket in (sockets.ingest, *sockets.inputs)}
        with_rows, without_rows, tick_at = _poller(handlers), _poller(requests), 0.0
        while not self._stopping:
            poller = with_rows if self._in_flight < IN_FLIGHT_BYTES else without_rows
            for ready, _ in poller.poll(round(1000 * TICK_SECONDS)):
                try:
                    handlers[ready]()
                except Exception:
                    log.seldom("exception", "internal error in the socket loop")
            self._announcer.beat()
            self.last_turn = time.monotonic()
            if self.last_turn >= tick_at:
                tick_at = self.last_turn + TICK_SECONDS
                self._streams.pass_time()

    def _read_rows(self, socket: zmq.Socket) -> None:
        source, limits = self._sockets.inputs.get(socket), self._streams.shared.config.settings.limits
        for _ in range(BURST):
            try:
                frames = socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            envelope, frames = ([], frames) if source else _split(frames)
            try:
                if source is None or source.bind:
                    self._sockets.check_still_allowed(frames[0], "producers")
                buffers = [frame.buffer for frame in frames]
                batch = parse_input(buffers, source, limits) if source else parse_message(buffers, limits)
            except InputError as error:
                self._acknowledge(
                    envelope, {}, 0, error if isinstance(error, Refusal) else Refusal(str(error), "message")
                )
            else:
                self._hand_out(envelope, batch, MESSAGE_WEIGHT + sum(map(len, frames)))
            if self._in_flight >= IN_FLIGHT_BYTES:
                return

    def _hand_out(self, envelope: Envelope, batch: Batch, weight: int) -> None:
        self._in_flight += weight
        echo: Reply = {"stream": batch.stream} | ({} if batch.producer is None else {"seq": batch.seq})
        self._streams.submit(
            batch.stream,
            lambda stream: stream.ingest(batch),
            lambda result: self._inbox.post(partial(self._acknowledge, envelope, echo, weight, result)),
        )

    def _acknowledge(self, envelope: Envelope, echo: Reply, weight: int, result: Reply | Refusal) -> None:
        self._in_flight -= weight
        if isinstance(result, Refusal):
            self._streams.report(result, (echo | result.details).get("stream"))
        if envelope:
            _send(self._sockets.ingest, envelope, echo, result)

    def _serve(self, socket: Any, role: str, handle: Callable[[Envelope, bytes], Reply | bytes | None]) -> None:
        envelope, frames = _split(socket.recv_multipart(copy=False))
        try:
            self._sockets.check_still_allowed(frames[0], role)
            if len(frames) > 1:
                raise InputError("a request is one frame of JSON")
            reply = handle(envelope, frames[0].bytes)
        except InputError as error:
            reply = {"error": str(error)}
        if reply is not None:
            _send(socket, envelope, {}, reply)

    def _replay(self, _: Envelope, request: bytes) -> bytes:
        return self._journal.page(convert(parse_json(request), _Replay).since)

    def _control(self, envelope: Envelope, request: bytes) -> Reply | None:
        command = parse_command(request)
        if command.stream is not None:
            send = partial(_send, self._sockets.control, envelope, {"stream": command.stream})
            self._streams.submit(
                command.stream, partial(carry_out, command), lambda result: self._inbox.post(partial(send, result))
            )
            return None
        if command.command == "reload":
            return self._reload()
        statuses = [vars(status) for status in self._board.streams()]
        return {**asdict(self._board.health()), "streams": statuses}


def _poller(handlers: dict[Any, Any]) -> zmq.Poller:
    poller = zmq.Poller()
    for socket in handlers:
        poller.register(socket, zmq.POLLIN)
    return poller


def _split(frames: list[zmq.Frame]) -> tuple[Envelope, list[zmq.Frame]]:
    """The sender's address, with the empty frame that a REQ socket adds, and the message itself."""
    start = 2 if len(frames) > 2 and not len(frames[1]) else 1
    return frames[:start], frames[start:]


def _send(socket: Any, envelope: Envelope, echo: Reply, result: Reply | Refusal | bytes) -> None:
    if isinstance(result, Refusal):
        result = {"error": str(result), **echo, **result.details}
    socket.send_multipart([*envelope, result if isinstance(result, bytes) else json.dumps(result).encode()])
