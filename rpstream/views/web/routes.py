"""The live page as a WSGI application. One route changes the daemon, and needs the operator's token."""

import json
import re
import threading
import time
from collections.abc import Callable, Iterable
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from rpstream.errors import InputError
from rpstream.service.observer import WebConfig
from rpstream.views import assets
from rpstream.views.history.ranking import PERIODS
from rpstream.views.web import access, acting, metrics
from rpstream.views.web.answers import Answers

Query = dict[str, str]

SCRIPT = "text/javascript; charset=utf-8"
HEADERS = {
    "Content-Security-Policy": f"{assets.POLICY}; script-src 'self'; connect-src 'self'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
REST_PER_WORK = 4  # so readers, however many, hold the interpreter for about a fifth of the time at most
LONGEST_REST = 1.0  # seconds
ACTING = "/page/act"
ALARM = re.compile(r"/alarms/([0-9]{1,18})")
MOST_LISTED = 10_000


class Reply(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200
    headers: tuple[tuple[str, str], ...] = ()


class Routes:
    def __init__(self, config: WebConfig, answers: Answers, figures: metrics.Metrics) -> None:
        self._config, self._answers = config, answers
        self._turn, self._rested_at = threading.Lock(), 0.0
        self._paced: dict[str, Callable[[Query], Reply]] = {
            "/": lambda _: self._page("./"),
            "/metrics": lambda _: Reply(figures.exposition(), metrics.CONTENT_TYPE),
            # The rest are the page's own, and may change with it.
            "/page/live.js": lambda _: Reply(assets.static(*assets.DRAWING, *assets.LIVE).encode(), SCRIPT),
            "/page/streams": lambda query: _json(answers.streams(*_listing(query))),
            "/page/stream": self._stream,
            "/page/alarm": lambda query: _json(answers.alarm(_whole(query, "id") or 0)),
            "/page/alert": self._alert,
        }

    def __call__(self, request: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        reply = self._refusal(request) or self._answer(request)
        headers = HEADERS | {"Content-Type": reply.content_type, "Content-Length": str(len(reply.body))}
        start_response(f"{reply.status} {HTTPStatus(reply.status).phrase}", [*(headers | dict(reply.headers)).items()])
        return [] if request["REQUEST_METHOD"] == "HEAD" else [reply.body]

    def _refusal(self, request: dict[str, Any]) -> Reply | None:
        if not access.host_is_allowed(request.get("HTTP_HOST", ""), self._config):
            return Reply(b"This host name is not allowed. Add it to hosts under [web].\n", status=403)
        if self._config.token and not access.token_matches(request.get("HTTP_AUTHORIZATION", ""), self._config.token):
            asking = (("WWW-Authenticate", 'Basic realm="rpstream: any user name, and the token as password"'),)
            return Reply(b"Give the token, as a bearer token or as the password.\n", status=401, headers=asking)
        if request["PATH_INFO"] == ACTING and request["REQUEST_METHOD"] == "POST" and self._config.operator_token:
            return self._refusal_to_act(request)
        if request["REQUEST_METHOD"] not in ("GET", "HEAD"):
            return Reply(b"This address is read-only.\n", status=405, headers=(("Allow", "GET, HEAD"),))
        return None

    def _refusal_to_act(self, request: dict[str, Any]) -> Reply | None:
        """The token has a header of its own, which a browser never adds unasked and another site cannot send."""
        sender = request.get("HTTP_ORIGIN"), request.get("HTTP_SEC_FETCH_SITE"), request["HTTP_HOST"]
        if not access.is_from_own_page(*sender, self._config):
            return Reply(b"A request from another site's page is refused.\n", status=403)
        if not access.is_operator(request.get("HTTP_X_OPERATOR_TOKEN", ""), self._config):
            return Reply(b"That is not the operator's token.\n", status=403)
        return None

    def _answer(self, request: dict[str, Any]) -> Reply:
        path = request["PATH_INFO"]
        if request["REQUEST_METHOD"] == "POST":
            return self._act(request["wsgi.input"].read())
        if alarm := ALARM.fullmatch(path):
            return self._page("../")._replace(status=200 if self._answers.has_alarm(int(alarm[1])) else 404)
        if path == "/healthz":
            trouble = self._answers.trouble()
            return Reply(f"{trouble or 'ok'}\n".encode(errors="replace"), status=503 if trouble else 200)
        if path == "/page/plotly.js":
            lasting = ("Cache-Control", "private, max-age=3600")
            if "gzip" in request.get("HTTP_ACCEPT_ENCODING", ""):
                return Reply(assets.packed_chart_library(), SCRIPT, headers=(lasting, ("Content-Encoding", "gzip")))
            return Reply(assets.chart_library(), SCRIPT)
        if path not in self._paced:
            return Reply(b"There is no such page.\n", status=404)
        with self._turn:
            time.sleep(max(self._rested_at - time.monotonic(), 0))
            began = time.thread_time()
            reply = self._paced[path](dict(parse_qsl(request.get("QUERY_STRING", ""))))
            self._rested_at = time.monotonic() + min(REST_PER_WORK * (time.thread_time() - began), LONGEST_REST)
        return reply

    def _page(self, root: str) -> Reply:
        page = assets.render("live.html", root=root, may_act=self._config.operator_token is not None)
        return Reply(page, "text/html; charset=utf-8")

    def _act(self, request: bytes) -> Reply:
        if (daemon := self._answers.daemon) is None:
            return Reply(b"The daemon is starting or stopping.\n", status=503)
        try:
            return Reply(f"{acting.carry_out(daemon, request)}\n".encode(errors="replace"))
        except InputError as error:
            return Reply(f"Not done: {error}.\n".encode(errors="replace"), status=400)
        except TimeoutError:
            return Reply(b"The daemon is busy, and may yet do this. Look before you try again.\n", status=504)

    def _stream(self, query: Query) -> Reply:
        period = query["period"] if query.get("period") in PERIODS else "day"
        return _json(self._answers.stream(query.get("name", ""), *_listing(query), period, _whole(query, "channel")))

    def _alert(self, query: Query) -> Reply:
        if (row := _whole(query, "row")) is None:
            return Reply(b"row must be a whole number.\n", status=400)
        return _json(self._answers.close_up(query.get("name", ""), row))


def _whole(query: Query, key: str) -> int | None:
    text = query.get(key, "")
    return int(text) if text.isdecimal() and len(text) < 19 else None


def _listing(query: Query) -> tuple[bool, dict[str, int]]:
    most = {kind: min(_whole(query, kind) or 5, MOST_LISTED) for kind in ("standing", "past")}
    return query.get("order") == "worst", most


def _json(content: Any) -> Reply:
    return Reply(json.dumps(content, separators=(",", ":")).encode(), "application/json")
