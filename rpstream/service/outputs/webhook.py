"""Each event as its JSON, in a POST of its own."""

import asyncio
import logging
import ssl
import time
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

import httpx

from rpstream.events.event import Event, to_json
from rpstream.service.config.destinations import Target
from rpstream.service.connection import TIMEOUT_SECONDS, explain
from rpstream.service.outputs.destination import Destination, Forbidden, Refused, Surroundings, Unavailable
from rpstream.service.outputs.proxies import proxy_for

TRY_AGAIN = (408, 421, 423, 425, 429)  # and all from 500
MAYBE_FOR_ALL = (401, 402, 403, 404, 405, 407, 410)  # and all redirections
LONGEST_RETRY_AFTER = 3600.0  # seconds; a slip in that header must not silence the alerts for days
READ_BYTES = 2**16  # of an answer; reading it only lets the connection be used again


class Webhook(Destination):
    """httpx times each read and not the whole request. So the request is a task, which a deadline can cancel."""

    def __init__(self, target: Target, surroundings: Surroundings, memory: dict[str, Any]) -> None:
        super().__init__(target, surroundings, memory)
        for library in ("httpx", "httpcore"):  # they log each URL
            logging.getLogger(library).setLevel(logging.WARNING)
        parts = urlsplit(target.url)
        self.url = parts._replace(netloc=parts.netloc.rpartition("@")[2])
        self._runner = asyncio.Runner()
        self._client: httpx.AsyncClient | None = None

    def send(self, events: list[Event]) -> None:
        [event] = events
        key = {"Idempotency-Key": f'"{self.surroundings.journal}-{event["id"]}"'} if "id" in event else {}
        self.post(to_json(event), key)

    def close(self) -> None:
        if self._client:
            self._runner.run(self._client.aclose())
        self._runner.close()

    def post(self, body: str, headers: dict[str, str]) -> None:
        self._client = self._client or _client_for(self.target)
        try:
            answer = self._runner.run(_exchange(self._client, self.url.geturl(), body, headers))
        except (httpx.ConnectError, httpx.ProxyError) as error:
            raise Unavailable(explain(_first_cause(error))) from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:  # whose text may quote what was sent
            raise Unavailable(f"the exchange failed ({type(error).__name__})") from None
        if not answer.is_success:
            raise failure_of(answer.status_code, retry_after(answer.headers.get("Retry-After", ""), time.time()))


def _client_for(target: Target) -> httpx.AsyncClient:
    server, headers = target.server, {"Content-Type": "application/json", "User-Agent": "rpstream"}
    assert server is not None
    try:
        return httpx.AsyncClient(
            auth=(server.user, server.password or "") if server.user else None,
            headers=headers | ({"Authorization": f"Bearer {target.token}"} if target.token else {}),
            verify=server.tls or True,
            timeout=None,
            proxy=proxy_for(server),
            trust_env=False,
        )
    except ImportError:
        cause = "a SOCKS proxy is set, which needs `pip install socksio`"
    except (ValueError, httpx.InvalidURL):  # whose text may quote the proxy's password
        cause = f"{server.scheme.upper()}_PROXY or ALL_PROXY must look like http://HOST:3128"
    raise Unavailable(f"{cause}; or list this host in NO_PROXY")


async def _exchange(client: httpx.AsyncClient, url: str, body: str, headers: dict[str, str]) -> httpx.Response:
    answer = None
    try:
        async with (
            asyncio.timeout(TIMEOUT_SECONDS),
            client.stream("POST", url, content=body, headers=headers) as answer,
        ):
            async for _ in answer.aiter_raw():
                if answer.num_bytes_downloaded > READ_BYTES:
                    break
    except (TimeoutError, httpx.HTTPError, ssl.SSLError):
        if answer is None:  # or the status has come, which is all that counts
            raise
    return answer


def _first_cause(error: BaseException) -> BaseException:
    """The system's own error, which the libraries wrap in words such as "All connection attempts failed"."""
    cause: BaseException | None = error
    while cause and not getattr(cause, "errno", None):
        cause = cause.exceptions[0] if isinstance(cause, ExceptionGroup) else cause.__cause__ or cause.__context__
    return cause or error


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
