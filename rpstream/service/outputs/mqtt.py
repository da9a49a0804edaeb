"""Each event as its JSON, published with QoS 1."""

import re
import secrets
from urllib.parse import quote

from rpstream.events.event import Event, to_json
from rpstream.service.broker import Broker, Denied
from rpstream.service.outputs.destination import Destination, Forbidden


class MqttOutput(Destination):
    _broker: Broker | None = None

    def send(self, events: list[Event]) -> None:
        [event] = events
        broker = self._connected()
        try:
            broker.publish(topic_of(event, self.target.topic), to_json(event).encode())
        except OSError as error:
            self.close()
            raise Forbidden(str(error)) if isinstance(error, Denied) else error from None

    def tend(self) -> bool:
        try:
            self._connected().receive(0)
        except OSError:
            self.close()
            raise
        return True

    def close(self) -> None:
        if self._broker:
            self._broker.close()
        self._broker = None

    def _connected(self) -> Broker:
        assert self.target.server is not None
        self._broker = self._broker or Broker(self.target.server, f"rpstream{secrets.token_hex(7)}", lasting=False)
        return self._broker


def topic_of(event: Event, pattern: str) -> str:
    """A broker hangs up on a topic with a wildcard, and keeps those that start with a dollar for itself.

    >>> topic_of({"kind": "flat", "stream": "tank #2"}, "alerts/{kind}/{stream}")
    'alerts/flat/tank %232'
    """
    stream = re.sub(r"[+#%]|^\$", lambda sign: quote(sign[0]), event["stream"])
    return pattern.format(kind=event["kind"], stream=stream)
