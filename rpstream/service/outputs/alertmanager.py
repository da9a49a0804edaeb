"""Events as alerts for Prometheus Alertmanager, by version 2 of its API.

Alertmanager stores no alert across a restart, and ends each at its `endsAt`. So those that still hold are sent again
and again, and are stored with the position.
"""

import json
import time
from typing import Any

from rpstream.events.event import Event, iso_time
from rpstream.service.config.destinations import ALERTS_PATH, Target
from rpstream.service.outputs.destination import TEST, Surroundings
from rpstream.service.outputs.webhook import Webhook

REFRESH_SECONDS = 15.0
LEASE_SECONDS = 3600.0  # how long an alert outlives a dead daemon, and how long one with no end of its own lasts
TEST_SECONDS = 300.0  # outlasts the usual group_wait of 30 s
LASTING = {"incident": "incident", "silence": "silent"}  # the kinds that hold while their stream is in this state

Alert = dict[str, Any]


class Alertmanager(Webhook):
    def __init__(self, target: Target, surroundings: Surroundings, memory: dict[str, Any]) -> None:
        super().__init__(target, surroundings, memory)
        self.url = self.url._replace(path=self.url.path.rstrip("/").removesuffix(ALERTS_PATH) + ALERTS_PATH)
        self._refresh_at = 0.0

    def send(self, events: list[Event]) -> None:
        [event] = events
        kind, stream = event["kind"], event["stream"]
        key = f"{kind}/{stream}"
        alert: Alert = {
            "labels": {
                "alertname": f"Rpstream{kind.title()}",
                "stream": stream,
                "severity": "critical" if kind == "incident" else "warning",
            },
            "annotations": {"summary": f"{stream}: {self.surroundings.wording(event)}", "id": str(event.get("id", ""))},
            "startsAt": event["time"],
        }
        if event.get("state") == "closed":
            started = self.memory.get(key, alert)["startsAt"]
            self._post([alert | {"startsAt": started, "endsAt": max(event["time"], started)}])
            self.memory.pop(key, None)
            return
        self._post([alert | {"endsAt": iso_time(time.time() + (TEST_SECONDS if kind == TEST else LEASE_SECONDS))}])
        if kind in LASTING:
            self.memory[key] = alert

    def tend(self) -> bool:
        if not self.memory or time.monotonic() < self._refresh_at:
            return False
        now, alerts, over = time.time(), [], []
        for key, alert in self.memory.items():
            kind, _, stream = key.partition("/")
            holds = self.surroundings.state_of(stream) == LASTING[kind]
            alerts.append(alert | {"endsAt": max(iso_time(now + LEASE_SECONDS * holds), alert["startsAt"])})
            over += [] if holds else [key]
        self._post(alerts)
        self._refresh_at = time.monotonic() + REFRESH_SECONDS
        for key in over:
            del self.memory[key]
        return True

    def _post(self, alerts: list[Alert]) -> None:
        self.post(json.dumps(alerts), {})
