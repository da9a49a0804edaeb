"""The daemon's parts, put together, started and stopped.

daemon = Daemon(local_config(folder))
with daemon.running(), Client(daemon.endpoints["ingest"]) as client:
    client.send("nir-1", rows)
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Self

from threadpoolctl import threadpool_limits

from rpstream.events.event import Event, to_json
from rpstream.monitor.jit.ahead import Compilation
from rpstream.service import log
from rpstream.service.config import Config
from rpstream.service.config.reloading import Author, Reloads
from rpstream.service.control import command_handler, lessons_open_to, serve_control, wait_for
from rpstream.service.inputs.inlet import Inlet
from rpstream.service.inputs.running import Inputs
from rpstream.service.observer import DaemonView, Health, Observer, RunningDaemon
from rpstream.service.outputs.announcer import Announcer
from rpstream.service.outputs.destination import Surroundings
from rpstream.service.outputs.replay import serve_replay
from rpstream.service.outputs.running import Outputs
from rpstream.service.replies import Reply
from rpstream.service.sockets.inbox import Inbox
from rpstream.service.sockets.loop import Loop
from rpstream.service.sockets.opening import Sockets
from rpstream.service.starting import Start
from rpstream.service.store import database
from rpstream.service.store.journal import Journal
from rpstream.service.store.store import Change, Store
from rpstream.service.streams.dispatch import Streams
from rpstream.service.streams.overview import Overview

STUCK_SECONDS = 60.0


class Daemon:
    def __init__(
        self, config: Config, wording: Callable[[Event], str] = to_json, compilation: Compilation | None = None
    ) -> None:
        """`wording` says what happened, for chat, mail and Alertmanager. It is ready once `compilation` is done."""
        self.config, self._wording = config, wording
        self.endpoints: dict[str, str] = {}  # once running: ingest, alerts, replay and control
        self._overview, self._start = Overview(), Start(compilation)

    @property
    def view(self) -> DaemonView:
        return self._overview

    @property
    def alive(self) -> bool:
        return self._loop.alive

    @contextmanager
    def running(self, observer: Observer | None = None) -> Iterator[Self]:
        """Serve on threads of its own. Leaving the block answers what has been taken in, and saves every stream."""
        config, folder = self.config, self.config.state_dir
        with ExitStack() as stack:
            stack.enter_context(database.locked(folder))
            sockets = stack.enter_context(Sockets(config.binds | config.connects, config.server_keys, config.allowed))
            store, journal = stack.enter_context(Store(folder)), stack.enter_context(Journal(folder))
            self._inbox = stack.enter_context(Inbox())
            self._loop = loop = Loop(sockets, self._inbox)
            # The workers use the cores, and a log replays exactly only with the same number of BLAS threads.
            stack.enter_context(threadpool_limits(1))

            self._announcer = Announcer(loop, store.journal, store.last_id)
            if "alerts.replay" in config.binds:
                serve_replay(loop, journal)
            address = config.web.address if config.web else None
            surroundings = Surroundings(self._wording, store.journal, self._state_of, self._record, address)
            self._outputs = Outputs(folder, surroundings, store.last_id)
            stack.callback(self._outputs.close)
            if observer:
                stack.callback(_harmlessly, lambda: observer.on_stop())
                _harmlessly(lambda: observer.on_start(self._as_observed(store, sockets.endpoints)))
            self._streams = Streams(config, store, self._overview, self._publish, observer)
            loop.each_tick(self._streams.pass_time)
            inlet = Inlet(self._streams, loop, self._start.status)
            self._inputs, self._reloads = Inputs(inlet), Reloads(config, self._apply)
            stack.callback(self._stop)
            self._handle = command_handler(self._streams, self._overview, self._reloads.begin)
            if "control.bind" in config.binds:
                serve_control(loop, self._handle)
            self._outputs.match(config.notify)
            self._inputs.match_config()

            self.endpoints = sockets.endpoints
            self._overview.running_time, self._overview.check = store.running_time, self._health
            self._overview.connections = lambda: self._inputs.statuses() + self._outputs.statuses()
            stack.enter_context(self._start.going_on(then=self._streams.restore_all))
            loop.start(inlet.has_room)
            self._note_old_options()
            yield self

    def reload(self) -> None:
        """Read the configuration again, soon. The log has the outcome."""
        self._loop.post(self._reloads.begin)

    def _as_observed(self, store: Store, endpoints: dict[str, str]) -> RunningDaemon:
        return RunningDaemon(
            self.config.state_dir,
            store.journal,
            last_id=lambda: store.last_id,
            streams=[name for name, *_ in store.records()],
            standing=store.alarms(),
            # The loop runs nothing until the handler is there.
            command=partial(wait_for, self._loop, lambda *request: self._handle(*request)),
            lessons_open_to=partial(lessons_open_to, store, self._overview),
            endpoints=endpoints,
            is_secured=self.config.server_keys is not None,
        )

    def _publish(self, change: Change) -> None:
        self._announcer.publish(change)
        self._outputs.publish(change)

    def _state_of(self, stream: str) -> str | None:
        status = self._overview.stream(stream)
        return status.state if status else None

    def _record(self, event: Event) -> None:
        self._streams.submit(event["stream"], lambda stream: stream.change.events.append(event))

    def _stop(self) -> None:
        self._loop.stop()
        self._reloads.close()
        self._inputs.stop()
        self._streams.drain()
        self._inbox.run()
        self._streams.close()

    def _apply(self, config: Config, author: Author) -> Reply:
        self.config, self._loop.sockets.allowed = config, config.allowed
        self._outputs.match(config.notify)
        outcome = self._streams.reconfigure(config, author)
        self._inputs.match_config()
        log.write("info", "reloaded the configuration")
        return {"old_options": self._note_old_options(), **outcome}

    def _note_old_options(self) -> list[str]:
        if names := self._streams.with_old_options():
            message = "streams keep the options they started with until `rpstream ctl reset`"
            log.write("warning", message, count=len(names), streams=names[:10])
        return names

    def _health(self) -> Health:
        starts = [self._loop.last_turn, self._streams.writer.busy_since, *self._streams.workers.busy_since]
        waited = time.monotonic() - min(start for start in starts if start is not None)
        starting = self._start.status()
        stuck = (waited > STUCK_SECONDS and not starting) or not self.alive
        return Health(stuck=stuck, store_error=self._streams.writer.error, starting=starting)


def _harmlessly(call: Callable[[], None]) -> None:
    try:
        call()
    except Exception:
        log.write("exception", "error in the live page or the metrics")
