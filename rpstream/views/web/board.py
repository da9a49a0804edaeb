"""What the live page holds in memory of every stream's latest rows: scores, incidents and close-ups."""

import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from rpstream.events.event import Event
from rpstream.monitor.internal import Internal
from rpstream.service.observer import TestedBatch
from rpstream.views import words
from rpstream.views.history.readings import Readings
from rpstream.views.story.recording import Budget, Recording
from rpstream.views.story.sight import Sight

HOUR = 3600.0
# A few streams can afford fine pictures. A thousand cannot.
ROOMY_STREAMS = 16
ROOMY = Budget(512, 128, recent_rows=256, findings=20, alerts=40, curve_points=2048, total_points=40_000, horizon=HOUR)
LEAN = Budget(96, 64, recent_rows=64, findings=4, alerts=6, curve_points=512, total_points=4_000, horizon=HOUR)
TRACE_ROWS = 48  # on a tile
LOOK_ROWS, LOOK_SECONDS = 256, 60.0  # detection limits change slowly, and are read again after either
NEWS = ("regime", "dull", "flat", "alarm")  # and after these


@dataclass
class Watched:
    recording: Recording
    scores: deque[float] = field(default_factory=lambda: deque(maxlen=TRACE_ROWS))
    regime: int | None = None
    is_idle: bool = False
    untested: list[str] = field(default_factory=list)
    gone: list[str] = field(default_factory=list)
    look_by: tuple[int, float] = (0, 0.0)  # a row, and a time
    lock: threading.Lock = field(default_factory=threading.Lock)  # a reader holds it to copy, never while it sends

    def add(self, batch: TestedBatch, readings: Readings, gone: Callable[[], list[str]]) -> None:
        recording, regime, end = self.recording, Internal(batch.monitor).regime, batch.first_row + len(batch.rows)
        found = readings.cells.values, batch.verdicts, _dated(batch.events)
        recording.add(batch.monitor, batch.first_row, *found, batch.times, batch.time)
        self.scores.extend(batch.verdicts.scores[-TRACE_ROWS:].tolist())
        self.is_idle = batch.verdicts[-1].status == "idle"
        has_news = regime != self.regime or any(event["kind"] in NEWS for event in batch.events)
        if has_news or end >= self.look_by[0] or batch.time >= self.look_by[1]:
            recording.look_at(batch.monitor)
            inside, self.gone = Internal(batch.monitor), gone()
            untested = map(words.channel, [*inside.untested, *inside.muted] if batch.monitor.ready else [])
            self.untested = [name for name in untested if name not in self.gone]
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
    def __init__(self) -> None:
        self._watched: dict[str, Watched] = {}
        self._roomy: set[str] = set()
        self.axis_names: dict[str, str] = {}  # by stream, for a caller who knows them

    def add(self, batch: TestedBatch, readings: Readings, gone: Callable[[], list[str]]) -> None:
        """`gone` names the channels whose readings have stopped."""
        watched = self._watched.get(batch.stream)
        if watched is None or not watched.recording.goes_on_with(batch.monitor, batch.first_row):
            watched = self._begin(batch)
        with watched.lock:
            watched.add(batch, readings, gone)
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

    def watched(self, stream: str) -> Watched | None:
        return self._watched.get(stream)

    def _begin(self, batch: TestedBatch) -> Watched:
        if len(self._roomy) < ROOMY_STREAMS:
            self._roomy.add(batch.stream)
        budget = ROOMY if batch.stream in self._roomy else LEAN
        return Watched(Recording(batch.monitor, batch.first_row, budget, self.axis_names.get(batch.stream)))


def _dated(events: Sequence[Event]) -> list[Event]:
    """A row that came with no time is shown with the time of its test."""
    return [{"row_time": event["time"]} | event for event in events]
