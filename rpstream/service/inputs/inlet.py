"""What a source of rows must offer the daemon, and what the daemon offers it."""

import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

from rpstream.errors import InputError
from rpstream.service.config import Config
from rpstream.service.connection import Connection
from rpstream.service.replies import Answer, Refusal, Reply
from rpstream.service.sockets.loop import Loop
from rpstream.service.streams.batch import Batch
from rpstream.service.streams.dispatch import Action, Streams

IN_FLIGHT_BYTES = 2**25  # beyond this no more rows are read, which slows their producers
MESSAGE_WEIGHT = 2**16  # bytes charged on top of its rows, so that small messages are bounded too


class Inlet:
    """The way in to the streams, from any thread."""

    def __init__(self, streams: Streams, loop: Loop, starting: Callable[[], str | None]) -> None:
        self.streams, self.loop, self.starting = streams, loop, starting
        self._in_flight, self._lock = 0, threading.Lock()

    @property
    def config(self) -> Config:
        return self.streams.shared.config

    def has_room(self) -> bool:
        return self._in_flight < IN_FLIGHT_BYTES

    def offer(self, batch: Batch, size: int, answer: Answer = lambda _: None) -> None:
        """Hand in rows that came as `size` bytes. Offer no more until it `has_room`.

        `answer` is called on the loop's thread, once they are on disk or refused. A refusal is already reported.
        """
        weight = MESSAGE_WEIGHT + size
        with self._lock:
            self._in_flight += weight
        finish = partial(self._finish, batch.stream, weight, answer)
        self.streams.submit(
            batch.stream, lambda stream: stream.ingest(batch), lambda result: self.loop.post(partial(finish, result))
        )

    def ask(self, stream: str, action: Action) -> Reply:
        """Run `action` on a stream, and wait until all that it did is on disk. Not for the loop's thread."""
        answers: queue.SimpleQueue[Reply | Refusal] = queue.SimpleQueue()
        self.streams.submit(stream, action, answers.put)
        if isinstance(answer := answers.get(), Refusal):
            raise answer
        return answer

    def refuse(self, error: InputError) -> Refusal:
        """Log and count a message that never became a batch."""
        refusal = error if isinstance(error, Refusal) else Refusal(str(error), "message")
        self.streams.report(refusal, refusal.details.get("stream"))
        return refusal

    def _finish(self, stream: str, weight: int, answer: Answer, result: Reply | Refusal) -> None:
        with self._lock:
            self._in_flight -= weight
        if isinstance(result, Refusal):
            self.streams.report(result, stream)
        answer(result)


class Input(ABC):
    """One source of rows, running from the moment that it is made. If it may wait, it has a thread of its own."""

    restarts_on_reload: ClassVar[bool] = False  # even where its table has not changed
    connection: Connection | None = None  # if it reaches out to another system

    @staticmethod
    @abstractmethod
    def tables(config: Config) -> Sequence[Any]:
        """One value for each source of this kind. A reload stops those whose value is gone, and starts the new ones."""

    @abstractmethod
    def __init__(self, table: Any, inlet: Inlet) -> None: ...

    def stop(self) -> None:  # noqa: B027
        """Take no more rows. It returns at once."""

    def wait(self, seconds: float) -> None:  # noqa: B027
        """After `stop`: until it has ended, or the time is up."""
