"""Events as sentences for a person, sent through Apprise. Those that come together make one digest."""

import logging
import re
import threading
from concurrent.futures import Future
from contextvars import ContextVar
from typing import Any

import apprise

from rpstream.events.event import Event
from rpstream.service import log
from rpstream.service.config.destinations import Target
from rpstream.service.outputs.destination import Destination, Forbidden, Refused, Surroundings, Unavailable
from rpstream.service.outputs.digest import Room, compose, is_good_news, without_markup
from rpstream.service.outputs.webhook import failure_of

DIGEST_SECONDS = 30.0
GATHERING_SECONDS = 2.0  # one fault often raises several events, in several streams
SENDING_SECONDS = 60.0  # Apprise paces its requests, and makes one for each recipient
MOST_HUNG = 16  # a thread that hangs cannot be ended, so their number is bounded
TITLE_OVERHEAD = 16  # characters that Apprise keeps for itself where the title shares the body's room
WITHOUT_MARKUP = ("mailto", "json", "xml", "form")  # schemes that show text as it is, with or without a closing s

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
        self._service = self._new_service()
        self._room = room_of(self._service[0])
        self._threads: list[threading.Thread] = []

    def send(self, events: list[Event]) -> None:
        """On another thread, since Apprise times each read and not the whole exchange."""
        title, body = compose(events, self.surroundings.wording, self._room)
        if self._has_markup:
            title, body = without_markup(title), without_markup(body)
        mood = apprise.NotifyType.INFO if all(map(is_good_news, events)) else apprise.NotifyType.WARNING
        service, outcome = self._service, Future[None]()

        def notify() -> None:
            try:
                _notify(service, title, body, mood)
            except Exception as error:
                outcome.set_exception(error)
            else:
                outcome.set_result(None)

        self._threads = [thread for thread in self._threads if thread.is_alive()]
        if len(self._threads) >= MOST_HUNG:
            raise Unavailable(f"the service has yet to finish its answer to {MOST_HUNG} earlier tries")
        self._threads.append(thread := threading.Thread(target=notify, name="apprise", daemon=True))
        thread.start()
        thread.join(SENDING_SECONDS)
        if not outcome.done():
            self._service = self._new_service()  # the thread keeps the old one
            raise Unavailable(f"no whole answer within {SENDING_SECONDS:g} seconds")
        outcome.result()

    def _new_service(self) -> apprise.Apprise:
        service = apprise.Apprise(asset=apprise.AppriseAsset(async_mode=False))
        service.add([self.target.url])
        if service[0].overflow_mode == apprise.OverflowMode.UPSTREAM:  # its escaping may lengthen what did fit
            service[0].overflow_mode = apprise.OverflowMode.TRUNCATE
        return service


def room_of(plugin: Any) -> Room:
    is_shared = plugin.overflow_amalgamate_title and plugin.title_maxlen > 0
    room = Room(plugin.body_maxlen - TITLE_OVERHEAD * is_shared, max(plugin.title_maxlen, 0), is_shared=is_shared)
    return room._replace(lines=plugin.body_max_line_count or room.lines)


def _notify(service: apprise.Apprise, title: str, body: str, mood: Any) -> None:
    listener, logger = _Listener(), logging.getLogger("apprise")
    logger.setLevel(logging.INFO)
    logger.addHandler(listener)
    try:
        sent = service.notify(body, title, notify_type=mood, body_format=apprise.NotifyFormat.TEXT)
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
