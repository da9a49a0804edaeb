"""The daemon's parts, put together, started and stopped.

daemon = Daemon(local_config(folder))
with daemon.running(), Client(daemon.endpoints["ingest"]) as client:
    client.send("nir-1", rows)
"""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Self

from threadpoolctl import threadpool_limits

from rpstream.errors import InputError
from rpstream.service import database, log
from rpstream.service.announcer import Announcer
from rpstream.service.board import Board
from rpstream.service.config import Config, load_config
from rpstream.service.follower import Follower
from rpstream.service.inbox import Inbox
from rpstream.service.journal import Journal
from rpstream.service.loop import Loop
from rpstream.service.observer import DaemonView, Health, Observer
from rpstream.service.sockets import Sockets
from rpstream.service.store import Change, Store
from rpstream.service.streams import Streams
from rpstream.service.wire import Reply

STUCK_SECONDS = 60.0


class Daemon:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.endpoints: dict[str, str] = {}  # once running: ingest, alerts, replay and control
        self._board = Board()
        self._followers: list[Follower] = []

    @property
    def view(self) -> DaemonView:
        return self._board

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

    @contextmanager
    def running(self, observer: Observer | None = None) -> Iterator[Self]:
        """Serve on threads of its own. Leaving the block answers what has been taken in, and saves every stream."""
        folder = self.config.state_dir
        with ExitStack() as stack:
            stack.enter_context(database.locked(folder))
            self._sockets = sockets = stack.enter_context(Sockets(self.config))
            store, journal = stack.enter_context(Store(folder)), stack.enter_context(Journal(folder))
            self._inbox = inbox = stack.enter_context(Inbox())
            # The workers use the cores, and a log replays exactly only with the same number of BLAS threads.
            stack.enter_context(threadpool_limits(1))
            announcer = Announcer(sockets, store.journal, store.last_id)

            def publish(change: Change) -> None:
                inbox.post(partial(announcer.publish, change))

            self._streams = Streams(self.config, store, self._board, publish, observer)
            self._loop = Loop(sockets, inbox, announcer, self._streams, journal, self._board, self._reload)
            self._thread = threading.Thread(target=self._loop.run, name="sockets", daemon=True)
            self.endpoints = sockets.endpoints
            self._board.running_time, self._board.check = store.running_time, self._health
            self._follow()
            self._thread.start()
            stack.callback(self._stop)
            self._note_old_options()
            yield self

    def reload(self) -> None:
        """Read the configuration again, soon. The log has the outcome."""

        def reload() -> None:
            with suppress(InputError):
                self._reload()

        self._inbox.post(reload)

    def _stop(self) -> None:
        self._inbox.post(self._loop.stop)
        self._thread.join()
        self._stop_following()
        self._streams.drain()
        self._inbox.run()
        self._streams.close()

    def _reload(self) -> Reply:
        try:
            config = self._changed_config()
        except InputError as error:
            log.write("error", "the configuration is not reloaded; the old one stays", cause=str(error))
            raise InputError(f"{error}; the old configuration stays") from None
        self._stop_following()
        self.config, self._sockets.allowed = config, config.allowed
        self._streams.reconfigure(config)
        self._follow()
        log.write("info", "reloaded the configuration")
        return {"old_options": self._note_old_options()}

    def _changed_config(self) -> Config:
        if self.config.path is None:
            raise InputError("this daemon was started without a configuration file")
        config = load_config(self.config.path)
        before, after = self.config.fixed_while_running(), config.fixed_while_running()
        if changed := [key for key in before | after if before.get(key) != after.get(key)]:
            raise InputError(f"{self.config.path}: a change to {', '.join(changed)} needs a restart")
        return config

    def _note_old_options(self) -> list[str]:
        if names := self._streams.with_old_options():
            message = "streams keep the options they started with until `rpstream ctl reset`"
            log.write("warning", message, count=len(names), streams=names[:10])
        return names

    def _follow(self) -> None:
        self._followers = [Follower(follow, self._streams) for follow in self.config.settings.follow]

    def _stop_following(self) -> None:
        for follower in self._followers:
            follower.stop()

    def _health(self) -> Health:
        starts = [self._loop.last_turn, self._streams.writer.busy_since, *self._streams.workers.busy_since]
        waited = time.monotonic() - min(start for start in starts if start is not None)
        return Health(stuck=waited > STUCK_SECONDS or not self.alive, store_error=self._streams.writer.error)
