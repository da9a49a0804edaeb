"""The daemon's live page, /metrics and /healthz."""

import logging
import os
import socket
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

from waitress import wasyncore
from waitress.server import create_server

from rpstream.errors import InputError
from rpstream.events.event import Event
from rpstream.service.observer import Cause, DaemonView, RunningDaemon, TestedBatch, WebConfig
from rpstream.views.history.archive import Archive
from rpstream.views.history.keeper import Keeper
from rpstream.views.history.readings import Readings
from rpstream.views.web.answers import Answers
from rpstream.views.web.board import Board
from rpstream.views.web.metrics import Metrics
from rpstream.views.web.routes import Routes

LIMITS = {"threads": 4, "max_request_body_size": 16_384, "max_request_header_size": 32_768, "channel_timeout": 30}


class LivePage:
    """The daemon's observer. Inside a `with` block it serves what it has observed, at `url`, from its own threads."""

    def __init__(self, web_config: WebConfig, daemon_view: DaemonView) -> None:
        self._config = web_config
        self.board, self._archive = Board(), Archive()
        self._keeper = Keeper(self._archive)
        self._answers = Answers(daemon_view, self.board, self._archive, self._keeper)
        self._metrics = Metrics(daemon_view, self.board)

    def __enter__(self) -> Self:
        listener = _listen(self._config)
        self.url = f"http://{self._config.bind.rpartition(':')[0]}:{listener.getsockname()[1]}/"
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # readers are meant to queue
        self._channels: dict[int, Any] = {}
        routes = Routes(self._config, self._answers, self._metrics)
        # A daemon with many files open may get descriptors past what select() can watch.
        self._server = create_server(
            routes, self._channels, sockets=[listener], ident="rpstream", asyncore_use_poll=True, **LIMITS
        )
        self._thread = threading.Thread(target=self._server.run, name="live page", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.task_dispatcher.shutdown()
        self._server.trigger.pull_trigger(lambda: wasyncore.close_all(self._channels))  # runs in the server's thread
        self._thread.join(timeout=5)

    def on_start(self, daemon: RunningDaemon) -> None:
        self._answers.daemon = daemon
        self._keeper.start(daemon)

    def on_stop(self) -> None:
        if daemon := self._answers.daemon:
            self._answers.daemon = None
            self._keeper.stop(daemon.last_id())

    def on_batch(self, batch: TestedBatch) -> None:
        self._metrics.count_batch(batch.latency)
        try:
            if len(batch.rows):
                readings = Readings.of(
                    batch.monitor, batch.first_row, batch.rows, batch.verdicts, batch.times, batch.time
                )
                self._archive.add(batch.stream, readings, batch.events)
                self.board.add(batch, readings, partial(self._archive.gone, batch.stream))
        finally:
            self._archive.note(batch.stream, batch.events)  # an alarm is listed even if its picture fails

    def on_events(self, stream: str, events: Sequence[Event]) -> None:
        self._archive.note(stream, events)
        self.board.note(stream, events)

    def on_refusal(self, stream: str | None, cause: Cause) -> None:
        self._metrics.count_refusal(cause)

    def on_reset(self, stream: str) -> None:
        self.board.forget(stream)
        self._archive.start_afresh(stream)

    def on_remove(self, stream: str) -> None:
        self.on_reset(stream)


def _listen(config: WebConfig) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in config.host else socket.AF_INET
        return socket.create_server((config.host, config.port), family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        raise InputError(f"[web] cannot bind {config.bind}: {cause}") from None
