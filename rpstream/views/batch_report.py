"""The report on a stream of batches: each one over the good ones' band, in a page that needs no script."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpstream.batches.course import HEAD_START, PACE
from rpstream.batches.judging import BatchJudge
from rpstream.batches.model import BatchModel
from rpstream.batches.naming import runs_of
from rpstream.batches.reference import described
from rpstream.events.event import Event, iso_time
from rpstream.events.phrases import batch_fault
from rpstream.events.watcher import Watcher, judged_by
from rpstream.monitor.arrays import F64
from rpstream.views import assets, words

BAND = 3.0  # spreads on either side of the good batches' mean
MOST_POINTS, CHANNELS_DRAWN = 512, 3
MOST_DRAWN = {"abnormal": 40, "normal": 12, "running": 1}  # the latest of each
MOST_LISTED = 2000
WIDTH, HEIGHT = 1000, 500  # of a chart's own coordinates


@dataclass
class _Trail:
    """A batch's rows, thinned as they grow many."""

    name: str
    first_row: int
    rows: int = 0
    every: int = 1
    points: list[F64] = field(default_factory=list)  # the row within the batch, its stage, and its values
    alarm_row: int | None = None

    def add(self, stages: np.ndarray, values: F64) -> None:
        for at in range(len(values)):
            if (self.rows + at) % self.every == 0:
                self.points.append(np.r_[self.rows + at, stages[at], values[at]])
            if len(self.points) > MOST_POINTS:
                self.points, self.every = self.points[::2], 2 * self.every
        self.rows += len(values)


class BatchReport:
    def __init__(self, watcher: Watcher) -> None:
        self._watcher, judge = watcher, BatchJudge(watcher.monitor)
        self._model, self._tested, self._batches = judge.model, judge.tested, list[dict[str, Any]]()
        self._trails: list[_Trail] = []
        if running := judge.running:  # it began in an earlier run
            self._trails.append(_Trail(running.name, watcher.tracker.rows - running.rows, running.rows))

    def add(self, events: Sequence[Event]) -> None:
        """After each `update` of the watcher."""
        judged = judged_by(self._watcher)
        assert judged
        first = self._watcher.tracker.rows - len(judged.names)
        for name, rows in runs_of(judged.names):
            if name:
                if rows.start or not self._trails or self._trails[-1].name != name:
                    self._trails.append(_Trail(name, first + rows.start))
                self._trails[-1].add(judged.stages[rows], judged.values[rows])
        self.note(events)

    def note(self, events: Sequence[Event]) -> None:
        for event in events:
            trail = self._trails[0] if self._trails and self._trails[0].name == event.get("batch") else None
            if trail and event["kind"] == "batch":
                self._close(self._trails.pop(0), event)
            elif trail and event["kind"] == "alarm" and event["state"] == "raised" and trail.alarm_row is None:
                trail.alarm_row = event["row"] - trail.first_row

    def page(self, sentences: Sequence[str]) -> bytes:
        """The first sentence is the headline."""
        for trail in self._trails:
            self._close(trail, {"verdict": "running", "rows": trail.rows, "reasons": [], "channels": []})
        self._trails = []
        return assets.render(
            "batches.html",
            name=self._watcher.tracker.stream,
            sentences=[*sentences, described(self._watcher.monitor)],
            batches=self._batches,
            size=(WIDTH, HEIGHT),
            written=iso_time(time.time())[:16].replace("T", " "),
            policy=assets.POLICY,
        )

    def _close(self, trail: _Trail, event: Event) -> None:
        verdict, score = event["verdict"], words.score(event["score"]) if "score" in event else ""
        what = batch_fault(event) if event["reasons"] else ""
        shown = {"name": trail.name, "verdict": verdict, "rows": f"{event['rows']:,}", "score": score, "what": what}
        self._batches.append(shown | {"charts": self._charts(trail, event) if trail.points else []})
        alike = [batch for batch in self._batches if batch["verdict"] == verdict and batch["charts"]]
        for batch in alike[: -MOST_DRAWN[verdict]]:
            batch["charts"] = []
        del self._batches[:-MOST_LISTED]

    def _charts(self, trail: _Trail, event: Event) -> list[dict[str, Any]]:
        points, trajectory = np.array(trail.points), self._model.course.trajectory
        rows, stages, values = points[:, 0], points[:, 1].astype(int), points[:, 2:]
        tested, off = self._tested, np.nan_to_num(trajectory.residuals(values, stages))
        named = [tested.index(part["channel"]) for part in event["channels"]]
        chosen = list(dict.fromkeys(named[:1] + np.argsort(-(off**2).sum(axis=0))[:CHANNELS_DRAWN].tolist()))
        charts = []
        for j in chosen[:CHANNELS_DRAWN]:
            middle, reach = trajectory.mean[stages, j], BAND * trajectory.spread[stages, j]
            band = np.r_[rows, rows[::-1]], np.r_[middle - reach, (middle + reach)[::-1]]
            charts.append(_chart(words.channel(tested[j]), (rows, values[:, j]), (rows, middle), band, trail.alarm_row))
        return [*charts, _progress(self._model, rows, stages, trail.alarm_row)]


def _progress(model: BatchModel, rows: F64, stages: np.ndarray, alarm_row: int | None) -> dict[str, Any]:
    count = model.course.stages
    elapsed, done, head_start = (
        model.course.trajectory.elapsed,
        100 * np.arange(1, count + 1) / count,
        HEAD_START * count,
    )
    early, late = (
        np.maximum((elapsed + head_start) * np.exp(way * model.limits()[PACE]) - head_start, 0) for way in (-1, 1)
    )
    band = model.stride * np.r_[early, late[::-1]], np.r_[done, done[::-1]]
    return _chart("Progress, %", (rows, done[stages]), (model.stride * elapsed, done), band, alarm_row)


def _chart(title: str, own: tuple[F64, F64], usual: tuple[F64, F64], band: tuple[F64, F64], mark: int | None) -> Any:
    every_x, every_y = (np.concatenate(parts) for parts in zip(own, usual, band, strict=True))
    every_y = every_y[np.isfinite(every_y)]
    last, (low, high) = max(every_x.max(), 1), (every_y.min(), every_y.max()) if len(every_y) else (0, 1)

    def drawn(x: F64, y: F64) -> str:
        across, down = x / last * WIDTH, (high - y) / ((high - low) or 1) * HEIGHT
        return " ".join(f"{a:.0f},{d:.0f}" for a, d in zip(across, down, strict=True) if np.isfinite(d))

    digits = int(np.clip(3 + np.log10(max(abs(low), abs(high), 1e-300) / ((high - low) or 1)), 3, 10))
    ends = {name: f"{float(f'{value:.{digits}g}'):,.10g}" for name, value in (("low", low), ("high", high))}
    curves = {"own": drawn(*own), "usual": drawn(*usual), "band": drawn(*band)}
    return {"title": title, "last": f"{last:,.0f}", "mark": mark and round(mark / last * WIDTH), **ends, **curves}
