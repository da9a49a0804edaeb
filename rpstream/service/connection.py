"""What the daemon's connections to other systems share: how each is doing, and when to try it again."""

import os
import random
import re
import ssl
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from rpstream.service import log

TIMEOUT_SECONDS = 10.0  # for a peer to answer
FIRST_RETRY_SECONDS = 0.25
LONGEST_ERROR = 300  # characters


@dataclass
class Connection:
    """Its own thread writes it, and any may read it. The fields are what `ctl status` and the metrics show."""

    name: str
    kind: str
    direction: Literal["in", "out"]
    address: str
    stream: str | None = None
    state: Literal["connecting", "idle", "up", "down"] = "connecting"
    error: str | None = None
    backlog: int = 0
    passed: int = 0
    dropped: int = 0

    def status(self) -> dict[str, Any]:
        return vars(self).copy()

    def up(self) -> None:
        if self.state != "up":
            self.state, self.error = "up", None
            log.write("info", "connected", connection=self.name, address=self.address)

    def down(self, cause: str) -> None:
        if cause != self.error:
            log.write("warning", "a connection is down", connection=self.name, address=self.address, cause=cause)
        self.state, self.error = "down", cause


class Backoff:
    def __init__(self, longest: float) -> None:
        self._longest, self._next = longest, FIRST_RETRY_SECONDS

    def reset(self) -> None:
        self._next = FIRST_RETRY_SECONDS

    def seconds(self) -> float:
        """Doubles each time, and is scattered so that many connections do not come back at once."""
        seconds, self._next = self._next, min(2 * self._next, self._longest)
        return seconds * random.uniform(0.75, 1)


def explain(error: BaseException, secrets: Iterable[str | None] = ()) -> str:
    """One line for a failure. A peer may echo what it was sent, so the secrets are struck out."""
    if isinstance(error, ssl.SSLCertVerificationError):
        text = f"the server's certificate is not trusted ({error.verify_message}); see ca_file"
    elif isinstance(error, TimeoutError):
        text = f"no answer within {TIMEOUT_SECONDS:g} seconds"
    elif isinstance(error, ConnectionError) and error.errno:
        text = os.strerror(error.errno)  # asyncio's own words do not say what went wrong
    else:
        text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    for secret in filter(None, secrets):
        text = text.replace(secret, "***")
    return re.sub(r"\[Errno -?\d+\] ", "", " ".join(text.split()))[:LONGEST_ERROR]
