"""How the daemon answers a message or a command: with a reply, or a refusal."""

from collections.abc import Callable
from typing import Any, Literal

from rpstream.errors import InputError

Cause = Literal["message", "gap", "limit", "stream", "store"]  # why a message was refused; few enough for a label
Reply = dict[str, Any]


class Refusal(InputError):
    """A message that changes nothing. `details` go into the reply."""

    def __init__(self, message: str, cause: Cause, **details: Any) -> None:
        super().__init__(message)
        self.cause, self.details = cause, details

    def echoing(self, **echo: Any) -> "Refusal":
        """The same, with what tells a sender which of its messages is meant."""
        return Refusal(str(self), self.cause, **(echo | self.details))


def still_starting(status: str) -> Refusal:
    return Refusal(f"the daemon is starting: {status}", "message", retry=True, starting=True)


Answer = Callable[[Reply | Refusal], None]
