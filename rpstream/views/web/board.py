"""What the live page knows of every stream, and the JSON that it sends of them."""

import math
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from rpstream.events.event import Event
from rpstream.monitor.inside import Inside
from rpstream.service.observer import DaemonView, StreamStatus, TestedBatch
from rpstream.views import words
from rpstream.views.story.recording import Budget, Recording
from rpstream.views.story.sight import Sight

HOUR = 3600.0
# A few streams can afford fine pictures. A thousand cannot.
ROOMY_STREAMS = 16
ROOMY = Budget(512, 128, recent_rows=256, findings=20, alerts=40, curve_points=2048, total_points=40_000, horizon=HOUR)
LEAN = Budget(96, 64, recent_rows=64, findings=4, alerts=6, curve_points=512, total_points=4_000, horizon=HOUR)
TRACE_ROWS = 48  # on a tile
LOOK_ROWS, LOOK_SECONDS = 256, 60.0  # detection limits change slowly, and are read again after either


@dataclass
class Watched:
    recording: Recording
    scores: deque[float] = field(default_factory=lambda: deque(maxlen=TRACE_ROWS))
    regime: int | None = None
    look_by: tuple[int, float] = (0, 0.0)  # a row, and a time
    lock: threading.Lock = field(default_factory=threading.Lock)  # a reader holds it to copy, never while it sends

    def add(self, batch: TestedBatch) -> None:
        recording, regime, end = self.recording, Inside(batch.monitor).regime, batch.first_row + len(batch.rows)
        found = batch.rows, batch.verdicts, _dated(batch.events)
        recording.add(batch.monitor, batch.first_row, *found, batch.times, batch.time)
        self.scores.extend(batch.verdicts.scores[-TRACE_ROWS:].tolist())
        has_news = regime != self.regime or any(event["kind"] in ("regime", "dull", "flat") for event in batch.events)
        if has_news or end >= self.look_by[0] or batch.time >= self.look_by[1]:
            recording.look_at(batch.monitor)
            self.regime, self.look_by = regime, (end + LOOK_ROWS, batch.time + LOOK_SECONDS)

    @property
    def regime_words(self) -> str:
        standing = self.recording.standings.get(self.regime or 0)
        return "" if standing is None else f"regime {self.regime}" + f", {standing}" * (standing != "routine")

    @property
    def trace(self) -> str:
        """A digit a row: the score in sixths up to the limit, then 7, 8 or 9 from 1, 4 and 16 times the limit."""
        with self.lock:
            scores = list(self.scores)
        return "".join(str(int(6 * s) if s <= 1 else 7 + int(math.log(min(s, 17), 4))) for s in scores if s > 0)


class Board:
    def __init__(self, daemon: DaemonView) -> None:
        self._daemon = daemon
        self._watched: dict[str, Watched] = {}
        self._roomy: set[str] = set()
        self.axis_names: dict[str, str] = {}  # by stream, for a caller who knows them

    def add(self, batch: TestedBatch) -> None:
        watched = self._watched.get(batch.stream)
        if watched is None or not watched.recording.goes_on_with(batch.monitor, batch.first_row):
            watched = self._begin(batch)
        with watched.lock:
            watched.add(batch)
        self._watched[batch.stream] = watched  # only now has it something to draw

    def note(self, stream: str, events: Sequence[Event]) -> None:
        if watched := self._watched.get(stream):
            with watched.lock:
                watched.recording.findings.note(_dated(events))
                watched.look_by = 0, 0.0  # a command may have changed the monitor

    def forget(self, stream: str) -> None:
        self._watched.pop(stream, None)
        self._roomy.discard(stream)

    def last_score(self, stream: str) -> float | None:
        watched = self._watched.get(stream)
        return watched.scores[-1] if watched else None

    def sight(self, stream: str) -> Sight | None:
        watched = self._watched.get(stream)
        return watched.recording.sight if watched else None

    def trouble(self) -> str | None:
        health = self._daemon.health()
        if health.store_error is not None:
            return f"the store cannot be written: {health.store_error}"
        return "the loop is stuck" if health.stuck else None

    def streams(self) -> dict[str, Any]:
        tiles = [self._tile(status) for status in self._daemon.streams()]
        connections = [_connection(each) for each in self._daemon.connections()]
        return {"streams": tiles, "connections": connections, "trouble": self.trouble()}

    def stream(self, name: str) -> dict[str, Any]:
        status, story, regime = self._daemon.stream(name), None, ""
        if status is None:
            return {"state": None, "trouble": self.trouble()}
        if watched := self._watched.get(name):
            with watched.lock:
                story, regime = watched.recording.overview(), watched.regime_words
        sentences = _sentences(status, regime)
        return {"state": status.state, "sentences": sentences, "story": story, "trouble": self.trouble()}

    def close_up(self, name: str, row: int) -> dict[str, Any] | None:
        if (watched := self._watched.get(name)) is None:
            return None
        with watched.lock:
            close_up = watched.recording.close_up(row)
        return close_up.to_dict(watched.recording.channels) if close_up else None

    def _begin(self, batch: TestedBatch) -> Watched:
        if len(self._roomy) < ROOMY_STREAMS:
            self._roomy.add(batch.stream)
        budget = ROOMY if batch.stream in self._roomy else LEAN
        return Watched(Recording(batch.monitor, batch.first_row, budget, self.axis_names.get(batch.stream)))

    def _tile(self, status: StreamStatus) -> list[str]:
        watched = self._watched.get(status.stream)
        drawn = [watched.regime_words, watched.trace] if watched else ["", ""]
        return [status.stream, status.state, self._remark(status), *drawn]

    def _remark(self, status: StreamStatus) -> str:
        watched = self._watched.get(status.stream)
        if status.state == "incident" and watched and (incident := watched.recording.findings.open):
            return f"{words.culprits(incident, most=1)} ({words.counted(incident['outliers'], 'outlier')})"
        if status.state == "warming_up":
            return f"{words.counted(status.n, 'row')} so far"
        return _interruption(status) or f"{status.outliers:,} of {status.tested:,} flagged"


def _dated(events: Sequence[Event]) -> list[Event]:
    """A row that came with no time is shown with the time of its test."""
    return [{"row_time": event["time"]} | event for event in events]


def _connection(status: dict[str, Any]) -> dict[str, str]:
    way = (
        f"to {status['address']}"
        if status["direction"] == "out"
        else f"from {status['address']} into {status['stream']}"
    )
    counts = [f"{status['passed']:,} passed", f"{status['backlog']:,} waiting", f"{status['dropped']:,} dropped"]
    what = ", ".join(counts) + (f": {status['error']}" if status["error"] else "")
    return {"state": status["state"], "name": status["name"], "way": f"{status['kind']} {way}", "what": what}


def _interruption(status: StreamStatus) -> str:
    if status.state == "silent":
        return f"nothing to test; last row {_duration(status.last_row_age)} ago"
    if status.pause_left is not None:
        return f"resumes in {_duration(status.pause_left)}"
    return status.failure or ""


def _sentences(status: StreamStatus, regime: str) -> list[str]:
    tested = words.against_chance(status.outliers, status.tested, status.false_alarm_rate)
    about = f"{words.counted(status.rows, 'row')} of {words.counted(status.channels, 'channel')}, "
    about += f"the last {_duration(status.last_row_age)} ago. The window holds {status.n:,} of {status.window:,} rows."
    about += f" It is in {regime}." if regime else ""
    return [tested if status.tested else "No row has been tested yet.", about, _interruption(status)]


def _duration(seconds: float) -> str:
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * length:
            return words.counted(int(seconds // length), unit)
    return words.counted(int(seconds), "second")
