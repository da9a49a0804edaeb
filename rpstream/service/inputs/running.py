"""Every kind of input, and keeping those running that the configuration asks for."""

import time
from typing import Any

from rpstream.service.inputs.follower import Follower
from rpstream.service.inputs.inlet import Inlet, Input
from rpstream.service.inputs.mqtt.subscriber import MqttInput
from rpstream.service.inputs.opcua import OpcuaInput
from rpstream.service.inputs.unheard import Unheard
from rpstream.service.inputs.zeromq import FeedSocket, IngestSocket

# Those that may fail to bind come first.
KINDS: list[type[Input]] = [IngestSocket, FeedSocket, Follower, MqttInput, OpcuaInput]
STOPPING_SECONDS = 5.0  # for all together; a read from a dead network share may never return


class Inputs:
    def __init__(self, inlet: Inlet) -> None:
        self._inlet, self._unheard = inlet, Unheard(inlet.streams)
        inlet.loop.each_tick(self._unheard.pass_time)
        self._running: list[tuple[Any, Input]] = []

    def match_config(self) -> None:
        wanted = [(kind, table) for kind in KINDS for table in kind.tables(self._inlet.config)]
        kept = []
        for table, source in self._running:
            if not source.restarts_on_reload and (type(source), table) in wanted:
                wanted.remove((type(source), table))
                kept.append((table, source))
        self._stop_all_but(kept)
        for kind, table in wanted:
            self._running.append((table, kind(table, self._inlet)))
        self._unheard.match(self._inlet.config)

    def statuses(self) -> list[dict[str, Any]]:
        """From any thread."""
        found = [source.connection.status() for _, source in self._running.copy() if source.connection]
        return sorted(found, key=lambda status: (status["kind"], len(status["name"]), status["name"]))

    def stop(self) -> None:
        self._stop_all_but([])

    def _stop_all_but(self, kept: list[tuple[Any, Input]]) -> None:
        ending = [source for table, source in self._running if (table, source) not in kept]
        self._running, deadline = kept, time.monotonic() + STOPPING_SECONDS
        for source in ending:
            source.stop()
        for source in ending:
            source.wait(max(deadline - time.monotonic(), 0))
