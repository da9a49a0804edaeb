"""Events as sentences for a person, sent through Apprise. Those that come together make one digest."""

import logging
import re
from collections import Counter
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import apprise

from rpstream.events.event import Event
from rpstream.formats.wording import counted
from rpstream.service import log
from rpstream.service.config.destinations import Target
from rpstream.service.outputs.destination import Destination, Forbidden, Refused, Surroundings, Unavailable
from rpstream.service.outputs.webhook import failure_of

DIGEST_SECONDS = 30.0
GATHERING_SECONDS = 2.0  # one fault often raises several events, in several streams
DIGEST_CHARACTERS = 1500  # of its sentences; Discord, for one, cuts a message at 2,000
WITHOUT_MARKUP = ("mailto", "json", "xml", "form")  # schemes that show text as it is, with or without a closing s
LOOKALIKES = str.maketrans("<>@`", "\u2039\u203a\uff20\u02cb")

_listening: ContextVar[object] = ContextVar("listening", default=None)  # Apprise's threads inherit it


class Chat(Destination):
    events_at_once = 1000
    shows_ids = False

    def __init__(self, target: Target, surroundings: Surroundings, memory: dict[str, Any]) -> None:
        super().__init__(target, surroundings, memory)
        log.mute("apprise")
        self.resting_seconds = DIGEST_SECONDS if target.table.digest_seconds is None else target.table.digest_seconds
        self.gathering_seconds = min(GATHERING_SECONDS, self.resting_seconds)
        self._has_markup = target.url.partition(":")[0].lower().removesuffix("s") not in WITHOUT_MARKUP
        self._service = apprise.Apprise(asset=apprise.AppriseAsset(async_mode=False))
        self._service.add([target.url])

    def send(self, events: list[Event]) -> None:
        title, body = compose(events, self.surroundings.wording)
        if self._has_markup:
            title, body = without_markup(title), without_markup(body)
        is_good_news = all(event.get("state") == "closed" for event in events)
        mood = apprise.NotifyType.INFO if is_good_news else apprise.NotifyType.WARNING
        listener, logger = _Listener(), logging.getLogger("apprise")
        logger.setLevel(logging.INFO)
        logger.addHandler(listener)
        try:
            sent = self._service.notify(body, title, notify_type=mood, body_format=apprise.NotifyFormat.TEXT)
        finally:
            logger.removeHandler(listener)
        if sent:
            return
        if listener.reached_some:  # to try again would send the others the same message for ever
            raise Refused("some of the recipients did not take the message")
        if not listener.status:
            raise Unavailable("the service cannot be reached, or refuses the login or the message")
        failure = failure_of(listener.status)
        raise Forbidden(str(failure)) if isinstance(failure, Refused) else failure  # some say 400 to a wrong address


class _Listener(logging.Handler):
    """Apprise says how it fared only in its log, in words that may hold a token. So none of them is kept."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.status, self.reached_some = 0, False
        _listening.set(self)

    def emit(self, record: logging.LogRecord) -> None:
        if _listening.get() is self:
            text = record.getMessage()
            self.reached_some |= record.levelno == logging.INFO and text.startswith("Sent ")
            if found := re.search(r"error=([345]\d\d)\b", text):
                self.status = int(found[1])


def compose(events: list[Event], wording: Callable[[Event], str]) -> tuple[str, str]:
    """A title of one line, and a body with a line for each event that there is room for."""
    streams = list(dict.fromkeys(event["stream"] for event in events))
    kinds = Counter(f"{event['kind']} {event.get('state', '')}".strip() for event in events)
    summary = ", ".join(kind if count == 1 else f"{kind} ({count:,})" for kind, count in kinds.most_common())
    title = f"rpstream: {streams[0] if len(streams) == 1 else counted(len(streams), 'stream')}: {summary}"
    lines: dict[int, str] = {}
    for index in sorted(range(len(events)), key=lambda index: _rank(events[index])):
        event = events[index]
        line = _one_line(f"{event['stream']}, {event['time'][:19].replace('T', ' ')} UTC: {wording(event)}")
        if lines and sum(map(len, lines.values())) + len(line) > DIGEST_CHARACTERS:
            break
        lines[index] = line[:DIGEST_CHARACTERS]
    body = [lines[index] for index in sorted(lines)]
    if left := len(events) - len(lines):
        body.append(f"And {left:,} more. To see all: rpstream alerts --state-dir FOLDER --since {events[0]['id'] - 1}")
    return _one_line(title), "\n".join(body)


def without_markup(text: str) -> str:
    """Chat services make mentions, links and code of these signs, and Apprise passes some of that on by design.

    >>> without_markup("<!channel> @all [a](b)").isascii()
    False
    """
    return text.translate(LOOKALIKES).replace("](", "] (")


def _rank(event: Event) -> tuple[bool, bool]:
    """Where not all fit, bad news comes before good, and incidents first."""
    return event.get("state") == "closed", event["kind"] != "incident"


def _one_line(text: str) -> str:
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)
