"""An operator's verdicts on alarms and incidents. The monitor holds the lessons, and a note of each one's origin."""

import time
from typing import Any

from rpstream.errors import InputError
from rpstream.events.event import iso_time
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.service.replies import Reply
from rpstream.service.store.alarms import Alarm
from rpstream.service.store.incidents import Incident
from rpstream.service.streams.stream import Stream


def teach(stream: Stream, number: int) -> Reply:
    monitor = stream.monitor()
    incident = _incident(stream, monitor, number)
    rows, before = stream.shared.store.incident_rows(incident, Internal(monitor).width)
    lesson = Internal(monitor).teach(rows, before if Internal(monitor).has_counters else None)
    return _learned(stream, monitor, lesson, incident)


def reject(stream: Stream, number: int | None, regime: int | None) -> Reply:
    monitor, incident = stream.monitor(), None
    if number is not None:
        incident = _incident(stream, monitor, number)
        if incident.regime is None:
            raise InputError(f"{incident} has led to no regime, so there is nothing to reject: its like is flagged")
        regime = incident.regime
    for lesson in listed(monitor):
        if lesson["state"] == "rejected" and lesson["regime"] == regime:
            raise InputError(f"regime {regime} is already rejected, by lesson {lesson['lesson']}")
    return _learned(stream, monitor, monitor.reject(regime), incident)


def undo(stream: Stream, number: int) -> Reply:
    monitor = stream.monitor()
    lessons = listed(monitor)
    monitor.undo(number)
    _notes(monitor).pop(str(number), None)
    return _tell(stream, next(lesson for lesson in lessons if lesson["lesson"] == number) | {"state": "undone"})


def listed(monitor: Monitor) -> list[dict[str, Any]]:
    return [
        {"lesson": lesson.id, "state": lesson.kind, "rows": lesson.rows, "regime": lesson.regime}
        | {"alarm": None, "incident": None, "time": None}
        | _notes(monitor).get(str(lesson.id), {})
        for lesson in monitor.lessons()
    ]


def _incident(stream: Stream, monitor: Monitor, number: int) -> Incident | Alarm:
    stream.shared.settle()  # an open incident may have rows on their way to the store, and a reset may have come
    incident = stream.shared.store.incident(number)
    if isinstance(incident, Alarm) and not incident.is_learned:
        raise InputError(f"{incident} owes nothing to what was learned; change its rule, or shelve its channel")
    for lesson in listed(monitor):
        if incident.id in (lesson["incident"], lesson["alarm"]):
            raise InputError(f"{incident} is already {lesson['state']}; undo lesson {lesson['lesson']} first")
    return incident


def _learned(stream: Stream, monitor: Monitor, number: int, source: Incident | Alarm | None) -> Reply:
    origin = {"alarm" if isinstance(source, Alarm) else "incident": source.id} if source else {}
    _notes(monitor)[str(number)] = {**origin, "time": iso_time(time.time())}
    return _tell(stream, next(lesson for lesson in listed(monitor) if lesson["lesson"] == number))


def _tell(stream: Stream, lesson: dict[str, Any]) -> Reply:
    fields = {name: value for name, value in lesson.items() if name != "time"}
    stream.adjusted("lesson", **fields)
    return fields


def _notes(monitor: Monitor) -> dict[str, dict[str, Any]]:
    notes: dict[str, dict[str, Any]] = Internal(monitor).attachment.setdefault("lessons", {})
    return notes
