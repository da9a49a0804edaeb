"""What a place that events are sent to must offer. It sends once and says how that went; `courier.py` tries again."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rpstream.events.event import Event
from rpstream.service.config.destinations import Target

TEST = "test"  # the kind of the event that `rpstream notify` sends


class Unavailable(ConnectionError):
    """The same may be sent again, though not within `seconds`. Any other `OSError` means as much."""

    def __init__(self, cause: str, seconds: float = 0.0) -> None:
        super().__init__(cause)
        self.seconds = seconds


class Refused(ConnectionError):
    """This event will never be taken."""


class Forbidden(ConnectionError):
    """Either this event will never be taken, or none will until a token or an address is put right."""


@dataclass(frozen=True)
class Surroundings:
    """What a destination may know of the daemon."""

    wording: Callable[[Event], str]  # what happened, in words, without the stream or the time
    journal: str = ""  # its name, which with an id tells an event from all others
    state_of: Callable[[str], str | None] = lambda _: None  # a stream's, if it exists
    record: Callable[[Event], None] = lambda _: None  # puts an event into the journal, soon
    web_address: str | None = None  # of the live page

    def linked(self, event: Event) -> Event:
        """An alarm's event gains the `link` to its page."""
        is_linked = self.web_address and event["kind"] == "alarm"
        return event | {"link": f"{self.web_address}/alarms/{event['alarm']}"} if is_linked else event


class Destination(ABC):
    """It is made and used on one thread."""

    events_at_once = 1
    gathering_seconds = 0.0  # to wait after an event for others that go with it
    resting_seconds = 0.0  # between two sendings
    shows_ids = True  # so that its reader can drop a repeat

    def __init__(self, target: Target, surroundings: Surroundings, memory: dict[str, Any]) -> None:
        """`memory` is JSON for it to change, and is stored with its position."""
        self.target, self.surroundings, self.memory = target, surroundings, memory

    @abstractmethod
    def send(self, events: list[Event]) -> None:
        """Returns once they are taken. No error's text may hold the URL."""

    def tend(self) -> bool:
        """Called about each second while nothing waits. Returns whether it has reached the other side."""
        return False

    def close(self) -> None:  # noqa: B027
        pass
