"""How other threads hand work to the one that owns the sockets."""

import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from rpstream.service import log


class Inbox:
    """`fileno` is readable while calls are waiting. It is a socket, since Windows can poll nothing else."""

    def __init__(self) -> None:
        self._calls: deque[Callable[[], None]] = deque()
        self._bell, self._button = socket.socketpair()
        self._bell.setblocking(False)
        self._button.setblocking(False)
        self._rung = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bell.close()
        self._button.close()

    def fileno(self) -> int:
        return self._bell.fileno()

    def post(self, call: Callable[[], None]) -> None:
        self._calls.append(call)
        if not self._rung:
            self._rung = True
            with suppress(OSError):
                self._button.send(b"!")

    def run(self) -> None:
        with suppress(BlockingIOError):
            self._bell.recv(4096)
        self._rung = False
        while self._calls:
            try:
                self._calls.popleft()()
            except Exception:
                log.seldom("exception", "internal error in the socket loop")
