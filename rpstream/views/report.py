"""The report: one HTML file that holds its data, its scripts and the chart library."""

import base64
import json
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rpstream.disk import write_atomically
from rpstream.events.event import Event, iso_time
from rpstream.formats import Block
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import Verdicts
from rpstream.views import assets
from rpstream.views.history.alarm import Alarm
from rpstream.views.history.readings import Readings
from rpstream.views.history.stream import Room, StreamHistory
from rpstream.views.story.recording import Budget, Recording

BUDGET = Budget(
    columns=2048, groups=160, recent_rows=256, findings=300, alerts=300, curve_points=4096, total_points=100_000
)
ROOM, MOST_ALARMS = Room(bytes=2**23, course=640), 40


class RunReport:
    """Gathers the report of one stream as its rows go by."""

    def __init__(self, path: Path, axis_name: str | None = None) -> None:
        self.path, self.axis_name = path, axis_name
        self._recording: Recording | None = None
        self._restarted: list[str] = []
        self._history, self._alarms_left_out = StreamHistory(has_clock=False), 0

    def add(self, monitor: Monitor, first: int, block: Block, verdicts: Verdicts, events: Sequence[Event]) -> None:
        if not (self._recording and self._recording.goes_on_with(monitor, first)):
            self._restarted = [f"The timeline starts at row {first}, where a tag joined."] if self._recording else []
            self._recording = Recording(monitor, first, BUDGET, self.axis_name)
        readings = Readings.of(monitor, first, block.values, verdicts, block.times, math.nan)
        self._recording.add(monitor, first, readings.cells.values, verdicts, events, block.times)
        self._history.add(readings, events, ROOM)
        self._keep_the_worst()

    def note(self, events: Sequence[Event]) -> None:
        """Events from outside a batch."""
        if self._recording:
            self._recording.findings.note(events)
        for event in events:
            if event.get("alarm"):
                self._history.hear(event)

    def write(self, monitor: Monitor, name: str, sentences: Sequence[str]) -> None:
        story = None
        if recording := self._recording:
            recording.look_at(monitor)
            drawn = [kept.to_dict(recording.channels) for kept in map(recording.close_up, recording.close_ups) if kept]
            story = recording.overview() | {"closeUps": drawn} | self._alarms()
        write_report(self.path, name, [*sentences, *self._restarted], story)

    def _worst_first(self) -> list[Alarm]:
        return sorted(self._history.alarms.values(), key=lambda alarm: alarm.severity, reverse=True)

    def _keep_the_worst(self) -> None:
        for alarm in self._worst_first()[MOST_ALARMS:] if len(self._history.alarms) > MOST_ALARMS else ():
            if not alarm.stands:  # or it may yet grow
                self._history.drop(alarm.id)
                self._alarms_left_out += 1

    def _alarms(self) -> dict[str, Any]:
        evidence = self._history.following | self._history.finished
        alarms = [alarm.to_dict() | evidence[alarm.id].to_dict() for alarm in self._worst_first()[:MOST_ALARMS]]
        return {"alarms": alarms, "alarmCount": len(self._history.alarms) + self._alarms_left_out}


def write_report(path: Path, name: str, sentences: Sequence[str], story: dict[str, Any] | None) -> None:
    """The first sentence is the headline. A run that had no rows has no story."""
    script = assets.static(*assets.DRAWING, "scan.js", "report.js")
    allowed = " ".join(map(assets.script_hash, (script.encode(), assets.chart_library())))
    page = assets.render(
        "report.html",
        name=name,
        sentences=sentences,
        story=story,
        written=iso_time(time.time())[:19] + "Z",
        policy=f"{assets.POLICY}; script-src {allowed}",
        script=script,
        packed_story=base64.b64encode(assets.pack(json.dumps(story, separators=(",", ":")).encode())).decode(),
        packed_library=base64.b64encode(assets.packed_chart_library()).decode(),
    )
    write_atomically(path, page)
