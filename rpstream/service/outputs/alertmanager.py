"""Events as alerts for Prometheus Alertmanager, by version 2 of its API.

Alertmanager knows an alert by its labels alone, tells nobody of one that ends before its group is next looked at, and
forgets them all when it restarts. So each alert has its event's id as a label, fires for some minutes at least, and is
stored with the position and sent again and again.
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
SHORTEST_SECONDS = 360.0  # outlasts the default group_wait of 30 s and group_interval of 5 min
MOST_PASSING = 1000  # alerts with no end of their own that are remembered; older ones fire on, but are not sent again
# The kinds that hold until they are over, and the states that their stream can be in meanwhile.
LASTING = {"incident": {"incident"}, "silence": {"silent"}, "alarm": {"alarm", "incident", "silent", "failed"}}

Alert = dict[str, Any]
# An `alert`; the time `until` which it fires in any case; and the `condition` that keeps it firing after that, or None.
Entry = dict[str, Any]


class Alertmanager(Webhook):
    def __init__(self, target: Target, surroundings: Surroundings, memory: dict[str, Any]) -> None:
        super().__init__(target, surroundings, memory)
        self.url = self.url._replace(path=self.url.path.rstrip("/").removesuffix(ALERTS_PATH) + ALERTS_PATH)
        self._refresh_at, self._was_away = 0.0, False
        for key, entry in memory.items():
            if "alert" not in entry:  # version 1 had the bare alert under its condition
                memory[key] = {"alert": entry, "until": 0.0, "condition": key}

    def send(self, events: list[Event]) -> None:
        [event] = events
        kind = event["kind"]
        if event.get("state") == "acknowledged":  # Alertmanager has silences of its own for that
            return
        number = f"/{event['alarm']}" if kind == "alarm" else ""
        condition = f"{kind}/{event['stream']}{number}" if kind in LASTING else None
        earlier = {key: entry for key, entry in self.memory.items() if condition and entry["condition"] == condition}
        changed = {key: entry | {"condition": None} for key, entry in earlier.items()}
        if event.get("state") not in ("closed", "cleared"):
            seconds = SHORTEST_SECONDS if condition or kind == TEST else LEASE_SECONDS
            entry = {"alert": self._alert(event), "until": time.time() + seconds, "condition": condition}
            changed[str(event.get("id", kind))] = entry
        self._update(changed)

    def tend(self) -> bool:
        if not self.memory or time.monotonic() < self._refresh_at:
            return False
        self._update({})
        return True

    def _alert(self, event: Event) -> Alert:
        kind, stream, number = event["kind"], event["stream"], str(event.get("id", event["time"]))
        severity = "critical" if kind == "incident" or event.get("priority") == "high" else "warning"
        facts = {"summary": f"{stream}: {self.surroundings.wording(event)}", "id": number}
        return {
            "labels": {"alertname": f"Rpstream{kind.title()}", "stream": stream, "severity": severity, "id": number},
            "annotations": facts | _facts_of(event) if kind == "alarm" else facts,
            "startsAt": event["time"],
            **({"generatorURL": event["link"]} if "link" in event else {}),
        }

    def _update(self, changed: dict[str, Entry]) -> None:
        """Send these, and all the others if they are due. The memory changes only once they are taken."""
        now, is_due = time.time(), self._was_away or time.monotonic() >= self._refresh_at
        entries = {key: self._checked(entry) for key, entry in self.memory.items() if is_due} | changed
        if self._was_away:  # it may have gone down before it told anybody
            entries = {key: _renewed(entry, now) for key, entry in entries.items()}
        self._was_away = True
        if entries:
            self.post(json.dumps([_as_sent(entry, now) for entry in entries.values()]), {})
        self._was_away = False
        if is_due:
            self._refresh_at = time.monotonic() + REFRESH_SECONDS
        self.memory.update(entries)
        passing = [key for key, entry in self.memory.items() if not entry["condition"]]
        for index, key in enumerate(reversed(passing)):
            if index >= MOST_PASSING or self.memory[key]["until"] <= now:
                del self.memory[key]

    def _checked(self, entry: Entry) -> Entry:
        """A silence has no closing event, and another kind's may have left the journal."""
        kind, stream, *_ = (entry["condition"] or "/").split("/")
        is_over = kind in LASTING and self.surroundings.state_of(stream) not in LASTING[kind]
        return entry | {"condition": None} if is_over else entry


def _facts_of(alarm: Event) -> dict[str, str]:
    known = next(iter(alarm["channels"]), {}) | alarm
    keys = ("alarm", "channel", "value", "expected", "limit", "unit", "since", "link")
    return {key: f"{v:.7g}" if isinstance(v, float) else str(v) for key in keys if (v := known.get(key)) is not None}


def _renewed(entry: Entry, now: float) -> Entry:
    return entry | {"until": max(entry["until"], now + SHORTEST_SECONDS)}


def _as_sent(entry: Entry, now: float) -> Alert:
    end = iso_time(now + LEASE_SECONDS if entry["condition"] else max(entry["until"], now))
    return dict(entry["alert"], endsAt=max(end, entry["alert"]["startsAt"]))
