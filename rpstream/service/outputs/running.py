"""Every kind of destination, and keeping a courier running for each that the configuration asks for."""

import time
from collections.abc import Iterator
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import Any

from rpstream.events.event import make_event
from rpstream.service.config.destinations import Target
from rpstream.service.connection import explain
from rpstream.service.outputs.courier import Courier, Depot
from rpstream.service.outputs.destination import TEST, Destination, Surroundings
from rpstream.service.outputs.positions import Positions
from rpstream.service.store.store import Change

# Each is imported when it is first used, as its library may be an extra.
KINDS = {
    "webhook": "webhook.Webhook",
    "alertmanager": "alertmanager.Alertmanager",
    "mqtt": "mqtt.MqttOutput",
    "apprise": "chat.Chat",
}
STOPPING_SECONDS = 2.0  # for all together; a request that takes longer is made again after the next start


def make_destination(target: Target, surroundings: Surroundings, memory: dict[str, Any]) -> Destination:
    module, name = KINDS[target.kind].split(".")
    kind: type[Destination] = getattr(import_module(f"{__package__}.{module}"), name)
    return kind(target, surroundings, memory)


def send_tests(targets: list[Target], surroundings: Surroundings) -> Iterator[tuple[Target, str | None]]:
    """Each destination, and why it did not take a test event, if it did not."""
    for target in targets:
        try:
            with closing(make_destination(target, surroundings, {})) as destination:
                destination.send([make_event(TEST, "test", time.time())])
        except OSError as error:
            yield target, explain(error, target.secrets)
        else:
            yield target, None


class Outputs:
    def __init__(self, state_dir: Path, surroundings: Surroundings, latest: int) -> None:
        self._depot = Depot(state_dir, Positions(state_dir, surroundings.journal), surroundings, latest)
        self._couriers: list[Courier] = []

    def match(self, targets: list[Target]) -> None:
        """It waits for no destination."""
        before, couriers = {courier.position: courier for courier in self._couriers}, []
        for target, position in zip(targets, self._depot.positions.assign(targets, self._depot.latest), strict=True):
            if (old := before.pop(position, None)) and old.target == target:
                couriers.append(old)
                continue
            if old:
                old.stop()
            couriers.append(Courier(target, position, self._depot, make_destination, after=old))
        for old in before.values():
            old.stop()
        self._couriers = couriers

    def publish(self, change: Change) -> None:
        """From the writer's thread, once the change is committed."""
        self._depot.latest = change.events[-1]["id"]
        for courier in self._couriers:
            if any(map(courier.target.wants, change.events)):
                courier.wake()

    def statuses(self) -> list[dict[str, Any]]:
        return [courier.status() for courier in self._couriers]

    def close(self) -> None:
        deadline = time.monotonic() + STOPPING_SECONDS
        for courier in self._couriers:
            courier.stop()
        for courier in self._couriers:
            courier.wait(max(deadline - time.monotonic(), 0))
        self._depot.positions.close()
