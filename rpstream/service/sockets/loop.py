"""The thread that owns the sockets. It parses, hands out and answers, and never tests a row or opens a file."""

import threading
import time
from collections.abc import Callable
from typing import Any

import zmq

from rpstream.service import log
from rpstream.service.sockets.inbox import Inbox
from rpstream.service.sockets.opening import Sockets

TICK_SECONDS = 0.25

Call = Callable[[], object]


class Loop:
    """Each part of the daemon says what to watch before `start`. From then on, only `post` is for other threads."""

    def __init__(self, sockets: Sockets, inbox: Inbox) -> None:
        self.sockets, self.post = sockets, inbox.post
        self.last_turn = time.monotonic()
        self._handlers: dict[Any, Call] = {}
        self._ticks: list[Call] = []
        self._with_rows, self._without_rows = zmq.Poller(), zmq.Poller()
        self._stopping = False
        self._thread: threading.Thread | None = None
        self.watch(inbox.fileno(), inbox.run)
        if sockets.gate:
            self.watch(sockets.gate, sockets.answer_gate)

    @property
    def alive(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def watch(self, socket: zmq.Socket | int, readable: Call, brings_rows: bool = False) -> None:
        self._handlers[socket] = readable
        self._with_rows.register(socket, zmq.POLLIN)
        if not brings_rows:
            self._without_rows.register(socket, zmq.POLLIN)

    def each_tick(self, call: Call) -> None:
        self._ticks.append(call)

    def start(self, has_room: Callable[[], bool]) -> None:
        """Sockets that bring rows are left unread unless it `has_room`."""
        self._thread = threading.Thread(target=self._run, args=(has_room,), name="sockets", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        if self._thread:
            self.post(self._end)
            self._thread.join()

    def _end(self) -> None:
        self._stopping = True

    def _run(self, has_room: Callable[[], bool]) -> None:
        tick_at = 0.0
        while not self._stopping:
            poller = self._with_rows if has_room() else self._without_rows
            for ready, _ in poller.poll(1 + round(1000 * max(tick_at - time.monotonic(), 0))):
                _guarded(self._handlers[ready])
            self.last_turn = time.monotonic()
            if self.last_turn >= tick_at:
                tick_at = self.last_turn + TICK_SECONDS
                for call in self._ticks:
                    _guarded(call)


def _guarded(call: Call) -> None:
    try:
        call()
    except Exception:
        log.seldom("exception", "internal error in the socket loop")
