"""Threads that run the jobs of different streams side by side, and those of one stream one at a time."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from rpstream.service import log

Job = Callable[[], None]

LONGEST_TURN = 0.03  # seconds; reading a narrow stream back takes less


class Baton:
    """Lets jobs take turns where they would only fight over the interpreter's lock, which doubles their time.

    Nothing depends on it for safety, so a job that outstays its turn is not waited for.
    """

    def __init__(self) -> None:
        self._lock, self._ends_at = threading.Lock(), 0.0

    @contextmanager
    def turn(self, wanted: bool) -> Iterator[None]:
        taken = wanted and self._lock.acquire(timeout=max(self._ends_at - time.monotonic(), 0))
        if taken:
            self._ends_at = time.monotonic() + LONGEST_TURN
        try:
            yield
        finally:
            if taken:
                self._lock.release()


@dataclass
class _Mailbox:
    urgent: deque[Job] = field(default_factory=deque)
    ordinary: deque[Job] = field(default_factory=deque)


class Workers:
    def __init__(self, count: int) -> None:
        self._mail: dict[str, _Mailbox] = {}  # a stream is here while it has a job waiting or running
        self._line: deque[str] = deque()  # the streams that wait for a worker
        self._idle: list[threading.Lock] = []  # each is released to wake its worker
        self._changed, self._closed = threading.Condition(), False
        self.busy_since: list[float | None] = [None] * count
        self._threads = [
            threading.Thread(target=self._run, args=(n,), name="worker", daemon=True) for n in range(count)
        ]
        for thread in self._threads:
            thread.start()

    def submit(self, stream: str, job: Job, urgent: bool = False) -> None:
        """An urgent job goes before its stream's others, and takes an idle stream to the front of the line."""
        with self._changed:
            if stream not in self._mail:
                self._mail[stream] = _Mailbox()
                self._line.appendleft(stream) if urgent else self._line.append(stream)
                if self._idle:
                    self._idle.pop().release()  # the last one that worked, since its core has the monitor in its cache
            (self._mail[stream].urgent if urgent else self._mail[stream].ordinary).append(job)

    def is_busy(self, stream: str) -> bool:
        return stream in self._mail

    def wait_until_idle(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._mail)

    def close(self) -> None:
        self.wait_until_idle()
        with self._changed:
            self._closed = True
            while self._idle:
                self._idle.pop().release()
        for thread in self._threads:
            thread.join()

    def _run(self, number: int) -> None:
        asleep = threading.Lock()
        asleep.acquire()
        while (stream := self._next_stream(asleep)) is not None:
            while job := self._next_job(stream):
                self.busy_since[number] = time.monotonic()
                try:
                    job()
                except Exception:
                    log.seldom("exception", "internal error in a job", stream=stream)
                self.busy_since[number] = None
                if self._line and self._give_way(stream):
                    break

    def _next_stream(self, asleep: "threading.Lock") -> str | None:
        while True:
            with self._changed:
                if self._line:
                    return self._line.popleft()
                if self._closed:
                    return None
                self._idle.append(asleep)
            asleep.acquire()

    def _next_job(self, stream: str) -> Job | None:
        with self._changed:
            mailbox = self._mail[stream]
            if jobs := mailbox.urgent or mailbox.ordinary:
                return jobs.popleft()
            del self._mail[stream]
            if not self._mail:
                self._changed.notify_all()
            return None

    def _give_way(self, stream: str) -> bool:
        """Send a stream that has more to do to the back of the line."""
        mailbox = self._mail[stream]
        if more := bool(mailbox.ordinary and not mailbox.urgent):
            self._line.append(stream)
        return more
