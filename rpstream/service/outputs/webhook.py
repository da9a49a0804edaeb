"""Each event as its JSON, in a POST of its own."""

import logging
import time
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

import httpx

from rpstream.events.event import Event, to_json
from rpstream.service.config.destinations import Target
from rpstream.service.connection import TIMEOUT_SECONDS
from rpstream.service.outputs.destination import Destination, Forbidden, Refused, Surroundings, Unavailable
from rpstream.service.sockets.endpoints import is_loopback

TRY_AGAIN = (408, 421, 423, 425, 429)  # and all from 500
MAYBE_FOR_ALL = (401, 402, 403, 404, 405, 407, 410)  # and all redirections
LONGEST_RETRY_AFTER = 3600.0  # seconds; a slip in that header must not silence the alerts for days
READ_BYTES = 2**16  # of an answer; reading it only lets the connection be used again


class Webhook(Destination):
    def __init__(self, target: Target, surroundings: Surroundings, memory: dict[str, Any]) -> None:
        super().__init__(target, surroundings, memory)
        server = target.server
        assert server is not None
        for library in ("httpx", "httpcore"):  # they log each URL
            logging.getLogger(library).setLevel(logging.WARNING)
        parts = urlsplit(target.url)
        self.url = parts._replace(netloc=parts.netloc.rpartition("@")[2])
        headers = {"Content-Type": "application/json", "User-Agent": "rpstream"}
        self._client = httpx.Client(
            auth=(server.user, server.password or "") if server.user else None,
            headers=headers | ({"Authorization": f"Bearer {target.token}"} if target.token else {}),
            verify=server.tls or True,
            timeout=TIMEOUT_SECONDS,
            trust_env=not is_loopback(server.host),  # a proxy has a loopback of its own
        )

    def send(self, events: list[Event]) -> None:
        [event] = events
        key = {"Idempotency-Key": f'"{self.surroundings.journal}-{event["id"]}"'} if "id" in event else {}
        self.post(to_json(event), key)

    def close(self) -> None:
        self._client.close()

    def post(self, body: str, headers: dict[str, str]) -> None:
        try:
            with self._client.stream("POST", self.url.geturl(), content=body, headers=headers) as answer:
                _read_some(answer)
        except httpx.TimeoutException:
            raise TimeoutError from None
        except (httpx.ConnectError, httpx.ProxyError) as error:
            hint = "; see ca_file" if "CERTIFICATE_VERIFY_FAILED" in str(error) else ""
            raise Unavailable(f"{error}{hint}") from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:  # whose text may quote what was sent
            raise Unavailable(f"the exchange failed ({type(error).__name__})") from None
        if not answer.is_success:
            raise failure_of(answer.status_code, retry_after(answer.headers.get("Retry-After", ""), time.time()))


def failure_of(status: int, seconds: float = 0.0) -> ConnectionError:
    phrase = next((known.phrase for known in HTTPStatus if known == status), "")
    cause = f"the answer is {status} {phrase}".strip()
    if status >= 500 or status in TRY_AGAIN:
        return Unavailable(cause, seconds)
    if status < 400:
        return Forbidden(f"{cause}; no redirection is followed, so give the final url")
    return Forbidden(cause) if status in MAYBE_FOR_ALL else Refused(cause)


def retry_after(header: str, now: float) -> float:
    """The seconds that the header asks for, as a number or a date; 0 if it is neither."""
    try:
        seconds = mktime_tz(date) - now if (date := parsedate_tz(header)) else float(header)
    except (ValueError, OverflowError):
        return 0.0
    return min(seconds, LONGEST_RETRY_AFTER) if seconds > 0 else 0.0


def _read_some(answer: httpx.Response) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    try:
        for _ in answer.iter_raw():
            if answer.num_bytes_downloaded > READ_BYTES or time.monotonic() > deadline:
                return
    except httpx.HTTPError:
        return  # the status is all that counts
