"""The live page as a WSGI application. Nothing here changes the daemon."""

import json
import threading
import time
from collections.abc import Callable, Iterable
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from rpstream.service.observer import WebConfig
from rpstream.views import assets
from rpstream.views.web import access, metrics
from rpstream.views.web.board import Board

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


class Reply(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200
    headers: tuple[tuple[str, str], ...] = ()


class Routes:
    def __init__(self, config: WebConfig, board: Board, figures: metrics.Metrics) -> None:
        self._config, self._board = config, board
        self._turn, self._rested_at = threading.Lock(), 0.0
        self._paced: dict[str, Callable[[Query], Reply]] = {
            "/": lambda _: Reply(assets.render("live.html"), "text/html; charset=utf-8"),
            "/metrics": lambda _: Reply(figures.exposition(), metrics.CONTENT_TYPE),
            # The rest are the page's own, and may change with it.
            "/page/live.js": lambda _: Reply(assets.static(*assets.DRAWING, "board.js", "live.js").encode(), SCRIPT),
            "/page/streams": lambda _: _json(board.streams()),
            "/page/stream": lambda query: _json(board.stream(query.get("name", ""))),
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
        if request["REQUEST_METHOD"] not in ("GET", "HEAD"):
            return Reply(b"This server is read-only.\n", status=405, headers=(("Allow", "GET, HEAD"),))
        return None

    def _answer(self, request: dict[str, Any]) -> Reply:
        path = request["PATH_INFO"]
        if path == "/healthz":
            trouble = self._board.trouble()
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

    def _alert(self, query: Query) -> Reply:
        row = query.get("row", "")
        if not (row.isdecimal() and len(row) < 20):
            return Reply(b"row must be a whole number.\n", status=400)
        return _json(self._board.close_up(query.get("name", ""), int(row)))


def _json(content: Any) -> Reply:
    return Reply(json.dumps(content, separators=(",", ":")).encode(), "application/json")
