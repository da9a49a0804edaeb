"""An input's troubles as `invalid` events, at a pace that a journal can bear."""

import time
from typing import NamedTuple

from rpstream.events.event import make_event
from rpstream.service.streams.stream import Stream

AT_ONCE = 10  # events; after them one is allowed each COMPLAINT_SECONDS
COMPLAINT_SECONDS = 10.0


class Complaint(NamedTuple):
    cause: str
    is_loss: bool = False  # data came and gave no row, which counts towards the stream's alarm


class Complaints:
    def __init__(self, source: str) -> None:
        self._source, self._causes = source, list[Complaint]()
        self._allowance, self._allowed_at = float(AT_ONCE), time.monotonic()
        self._untold, self._latest = 0, Complaint("")

    def add(self, cause: str, is_loss: bool = False) -> None:
        self._untold, self._latest = self._untold + 1, Complaint(cause, is_loss)
        self._release()

    def due(self) -> list[Complaint]:
        """The causes to tell now. Those that were held back come as one, even if no other follows them."""
        self._release()
        return self._causes.copy()

    def told(self, causes: list[Complaint]) -> None:
        del self._causes[: len(causes)]

    def _release(self) -> None:
        if self._untold and len(self._causes) < 2 * AT_ONCE:  # more would pile up while nothing can be stored
            now = time.monotonic()
            earned, self._allowed_at = (now - self._allowed_at) / COMPLAINT_SECONDS, now
            self._allowance = min(self._allowance + earned, AT_ONCE)
            if self._allowance >= 1:
                more = f" (and {self._untold - 1:,} more since the last such event)" if self._untold > 1 else ""
                self._causes.append(self._latest._replace(cause=f"{self._source}: {self._latest.cause}{more}"))
                self._allowance, self._untold = self._allowance - 1, 0


def tell(causes: list[Complaint], stream: Stream) -> None:
    for cause, is_loss in causes:
        event = make_event("invalid", stream.name, time.time(), cause=cause)
        stream.announce([event]) if is_loss else stream.change.events.append(event)
