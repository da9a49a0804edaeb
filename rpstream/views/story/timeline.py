"""A stream's scores, regimes, residuals and drift in a fixed number of columns."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from rpstream.events.event import iso_time
from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.jit import kernel
from rpstream.monitor.monitor import Reference
from rpstream.monitor.verdict import Verdicts

PEAK, PEAK_ROW, FLAGGED, TESTED, ARRIVED, REGIME = range(6)  # what `Timeline.tallies` holds for each column
FARTHEST = 1000.0  # in units of noise; no colour lies beyond it
SHADES_PER_UNIT = 16  # a map's cell is one byte: this many times the inverse hyperbolic sine of its value
BAND_IN_SPREADS = 3.92
MOST_BASELINES = 17  # the first, and as many regimes as a monitor remembers


class Timeline:
    """Each column stands for `width` rows and remembers the worst of them, so thinning loses no peak.

    When the columns run out, neighbours are merged. With a `horizon`, in seconds, the oldest are dropped instead once
    the rest cover that long. Neighbouring channels are pooled into at most `groups`.
    """

    def __init__(self, start: int, channels: int, columns: int, groups: int, horizon: float | None) -> None:
        self.start, self.end, self.width, self.horizon = start, start, 1, horizon
        self.edges = np.linspace(0, channels, min(groups, channels) + 1).round().astype(np.int64)
        self.tallies = np.zeros((columns, 6))
        self.residuals = np.zeros((columns, len(self.edges) - 1), np.float32)
        self.drift = np.zeros_like(self.residuals)  # summed over the column's tested rows
        self.times: dict[int, str] = {}  # of the rows that begin a column
        # By regime, each channel's centre and the inverse of its spread. The first also serves regimes that have none.
        self.baselines: dict[int, F64] = {}
        self._stacked = np.zeros(1, np.int64), np.zeros((1, 2, channels))

    def measure_drift_from(self, regime: int, reference: Reference) -> None:
        spread = (reference.high - reference.low) / BAND_IN_SPREADS
        gain = 1 / np.maximum(spread, 1e-9 * np.abs(reference.median) + 1e-30)
        if len(self.baselines) >= MOST_BASELINES:
            del self.baselines[list(self.baselines)[1]]
        self.baselines[regime] = np.array([reference.median, gain])
        self._stacked = np.array(list(self.baselines), np.int64), np.array(list(self.baselines.values()))

    def add(
        self, first: int, rows: F64, verdicts: Verdicts, regimes: I64, times: Sequence[Any] | None, now: float
    ) -> None:
        """Rows that have no `times` of their own are given `now`, unless that is 0."""
        done, scores, deviations = 0, verdicts.scores, verdicts.deviations
        while done < len(rows):
            row = first + done
            while row >= self.start + self.width * len(self.tallies):
                self._make_room(row, now)
            part = slice(done, min(len(rows), self.start + self.width * len(self.tallies) - first))
            batch, maps = (rows[part], scores[part], regimes[part], deviations[part]), (self.residuals, self.drift)
            _fold(row, self.start, self.width, now, *batch, *self._stacked, self.edges, self.tallies, *maps)
            for i in range(done + (self.start - row) % self.width, part.stop, self.width):
                if time := times[i] if times else now and iso_time(now):
                    self.times[first + i] = str(time)[:40]
            done, self.end = part.stop, first + part.stop

    def to_dict(self) -> dict[str, Any]:
        used = -(-(self.end - self.start) // self.width)
        tallies, scale = self.tallies[:used], np.maximum(self.tallies[:used, TESTED, None], 1)
        return {
            "start": self.start,
            "end": self.end,
            "width": self.width,
            "peaks": tallies[:, PEAK].round(3).tolist(),
            "peakRows": tallies[:, PEAK_ROW].astype(int).tolist(),
            "flagged": tallies[:, FLAGGED].astype(int).tolist(),
            "regimes": tallies[:, REGIME].astype(int).tolist(),
            "times": [self.times.get(row, "") for row in range(self.start, self.end, self.width)],
            "shadesPerUnit": SHADES_PER_UNIT,
            "residuals": _shades(self.residuals[:used]),
            "drift": _shades(self.drift[:used] / scale),
        }

    def _make_room(self, row: int, now: float) -> None:
        columns = len(self.tallies)
        arrays: list[np.ndarray] = [self.tallies, self.residuals, self.drift]
        if self.horizon is not None and now - self.tallies[columns // 4, ARRIVED] >= self.horizon:
            dropped = max(columns // 4, (row - self.start) // self.width - columns + 1)  # more after a pause
            kept = [array[dropped:] for array in arrays]
            self.start += dropped * self.width
        else:
            worse = np.arange(0, columns, 2) + (self.tallies[1::2, PEAK] > self.tallies[::2, PEAK])
            tallies = self.tallies[worse]
            tallies[:, [FLAGGED, TESTED]] = (self.tallies[::2] + self.tallies[1::2])[:, [FLAGGED, TESTED]]
            kept = [tallies, self.residuals[worse], self.drift[::2] + self.drift[1::2]]
            self.width *= 2
        for array, rest in zip(arrays, kept, strict=True):
            array[: len(rest)], array[len(rest) :] = rest, 0
        starts = range(self.start, self.end, self.width)
        self.times = {row: self.times[row] for row in starts if row in self.times}


def _shades(cells: np.ndarray) -> str:
    shades = np.rint(SHADES_PER_UNIT * np.arcsinh(cells.clip(-FARTHEST, FARTHEST))).astype(np.int8)
    return base64.b64encode(shades.tobytes()).decode()


@kernel
def _fold(
    first: int,
    start: int,
    width: int,
    now: float,
    rows: F64,
    scores: F64,
    regimes: I64,
    deviations: F32,
    measured: I64,
    baselines: F64,
    edges: I64,
    tallies: F64,
    residuals: F32,
    drift: F32,
) -> None:
    for i in range(len(rows)):
        column = (first + i - start) // width
        tallies[column, ARRIVED] = now
        if scores[i] == 0:  # not tested
            continue
        tallies[column, TESTED] += 1
        tallies[column, FLAGGED] += scores[i] > 1
        worst = scores[i] > tallies[column, PEAK]
        if worst:
            tallies[column, PEAK], tallies[column, PEAK_ROW] = scores[i], first + i
            tallies[column, REGIME] = regimes[i]
        baseline = baselines[0]
        for place in range(1, len(measured)):
            if measured[place] == regimes[i]:
                baseline = baselines[place]
        for group in range(len(edges) - 1):
            total, extreme = 0.0, 0.0
            for j in range(edges[group], edges[group + 1]):
                distance = (rows[i, j] - baseline[0, j]) * baseline[1, j]
                if distance == distance:
                    total += min(max(distance, -FARTHEST), FARTHEST)
                if worst and abs(deviations[i, j]) > abs(extreme):
                    extreme = deviations[i, j]
            drift[column, group] += total / (edges[group + 1] - edges[group])
            if worst:
                residuals[column, group] = extreme
