"""An operator's verdicts on incidents. The monitor holds the lessons, and carries a note of where each came from."""

import time
from typing import Any

from rpstream.errors import InputError
from rpstream.events.event import iso_time
from rpstream.monitor.inside import Inside
from rpstream.monitor.monitor import Monitor
from rpstream.service.replies import Reply
from rpstream.service.store.incidents import Incident
from rpstream.service.streams.stream import Stream


def teach(stream: Stream, number: int) -> Reply:
    monitor = stream.monitor()
    incident = _incident(stream, monitor, number)
    rows, before = stream.shared.store.incident_rows(incident, Inside(monitor).width)
    lesson = Inside(monitor).teach(rows, before if Inside(monitor).has_counters else None)
    return _learned(stream, monitor, lesson, incident.id)


def reject(stream: Stream, number: int | None, regime: int | None) -> Reply:
    monitor = stream.monitor()
    if number is not None:
        incident = _incident(stream, monitor, number)
        if incident.regime is None:
            raise InputError(f"{incident} has led to no regime, so there is nothing to reject: its like is flagged")
        number, regime = incident.id, incident.regime
    for lesson in listed(monitor):
        if lesson["state"] == "rejected" and lesson["regime"] == regime:
            raise InputError(f"regime {regime} is already rejected, by lesson {lesson['lesson']}")
    return _learned(stream, monitor, monitor.reject(regime), number)


def undo(stream: Stream, number: int) -> Reply:
    monitor = stream.monitor()
    lessons = listed(monitor)
    monitor.undo(number)
    _notes(monitor).pop(str(number), None)
    return _tell(stream, next(lesson for lesson in lessons if lesson["lesson"] == number) | {"state": "undone"})


def listed(monitor: Monitor) -> list[dict[str, Any]]:
    return [
        {"lesson": lesson.id, "state": lesson.kind, "rows": lesson.rows, "regime": lesson.regime}
        | _notes(monitor).get(str(lesson.id), {"incident": None, "time": None})
        for lesson in monitor.lessons()
    ]


def _incident(stream: Stream, monitor: Monitor, number: int) -> Incident:
    stream.shared.settle()  # an open incident may have rows on their way to the store, and a reset may have come
    incident = stream.shared.store.incident(number)
    for lesson in listed(monitor):
        if lesson["incident"] == incident.id:
            raise InputError(f"{incident} is already {lesson['state']}; undo lesson {lesson['lesson']} first")
    return incident


def _learned(stream: Stream, monitor: Monitor, number: int, incident: int | None) -> Reply:
    _notes(monitor)[str(number)] = {"incident": incident, "time": iso_time(time.time())}
    return _tell(stream, next(lesson for lesson in listed(monitor) if lesson["lesson"] == number))


def _tell(stream: Stream, lesson: dict[str, Any]) -> Reply:
    fields = {name: value for name, value in lesson.items() if name != "time"}
    stream.adjusted("lesson", **fields)
    return fields


def _notes(monitor: Monitor) -> dict[str, dict[str, Any]]:
    notes: dict[str, dict[str, Any]] = Inside(monitor).attachment.setdefault("lessons", {})
    return notes
