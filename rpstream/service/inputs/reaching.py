"""An input that reaches out to a server, on a thread of its own, and tries again for as long as it runs."""

import threading
from abc import abstractmethod

from rpstream.service import log
from rpstream.service.config.sources import MqttSource, OpcuaSource
from rpstream.service.connection import Backoff, Connection, explain
from rpstream.service.inputs.inlet import Inlet, Input
from rpstream.service.inputs.intake import Intake, Stopped

LONGEST_RETRY_SECONDS = 5.0  # short, since a server that keeps no history loses rows meanwhile
FAREWELL_SECONDS = 0.5  # to sign off; a server that takes longer must not hold up a reload


class Reaching(Input):
    connection: Connection

    def __init__(self, source: MqttSource | OpcuaSource, inlet: Inlet, kind: str, key: str = "") -> None:
        self.connection = Connection(source.name, kind, "in", source.server.address, source.table.stream)
        self._inlet, self._secrets, self._stopping = inlet, [source.server.password], threading.Event()
        self._intake = Intake(inlet, self.connection, self._stopping, key)
        self._backoff = Backoff(LONGEST_RETRY_SECONDS)
        self._thread = threading.Thread(target=self._run, name=kind, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()

    def wait(self, seconds: float) -> None:
        if self.connection.state == "up":
            self._thread.join(min(seconds, FAREWELL_SECONDS))

    @abstractmethod
    def _attend(self) -> None:
        """Connect, and take rows until told to stop. Raises `OSError` if the connection fails."""

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._attend()
            except Stopped:
                return
            except OSError as error:
                self.connection.down(explain(error, self._secrets))
            except Exception as error:
                log.seldom("exception", "internal error in an input", connection=self.connection.name)
                self.connection.down(f"internal error: {explain(error, self._secrets)}")
            self._stopping.wait(self._backoff.seconds())
