"""Channels over time in a bounded number of buckets, which are narrow near chosen rows and widen away from them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.jit import kernel
from rpstream.views.history.readings import Cells

# What a bucket holds of a channel, beside the sum of its readings. RESIDUAL and BAND are sums over the TESTED rows.
LOW, HIGH, READINGS, RESIDUAL, BAND, TESTED = range(6)
CELL_BYTES = 8 + 6 * 4
LARGEST = 1e30  # so that sums stay finite in single precision
ARRAYS = ("rows", "seconds", "totals", "tallies")


class Means(NamedTuple):
    """Buckets by channels, with NaN where a bucket has nothing."""

    values: F64
    low: F64
    high: F64
    expected: F64
    tolerance: F64


class Series:
    """A bucket keeps each channel's mean, extremes, expected value and band, so thinning loses no peak."""

    def __init__(self, channels: int) -> None:
        self.used = 0
        self.rows, self.seconds = np.zeros((0, 2), np.int64), np.zeros((0, 2))  # each bucket's first and last
        self.totals, self.tallies = np.zeros((0, channels)), np.zeros((0, 6, channels), np.float32)
        self._fineness = 1.0  # a bucket is about this many times narrower than its distance from an anchor

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        series, (used, channels) = cls(0), arrays["totals"].shape
        shapes = (used, 2), (used, 2), (used, channels), (used, 6, channels)
        for name, shape in zip(ARRAYS, shapes, strict=True):
            setattr(series, name, np.array(arrays[name], getattr(series, name).dtype, order="C").reshape(shape))
        series.used = used
        return series

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name)[: self.used] for name in ARRAYS}

    @property
    def end(self) -> int:
        return self.rows.item(self.used - 1, 1) + 1 if self.used else 0

    def add(self, cells: Cells, buckets: int, anchors: Sequence[int] = ()) -> None:
        """Keep at most `buckets`. The latest row is always an anchor."""
        count, used = len(cells.seconds), self.used
        if used + count <= buckets:
            moved, targets = np.empty(0, np.int64), np.arange(used, used + count)
        else:
            starts = np.concatenate([self.rows[:used, 0], np.arange(cells.first, cells.end)])
            places = self._thinned(starts, [*anchors, cells.end], buckets * 3 // 4)
            moved, targets = places[:used], places[used:]
        if (needed := targets.item(-1) + 1) > len(self.rows):
            self._reserve(min(2 * needed, buckets))
        new = (np.ascontiguousarray(array) for array in cells[1:])
        _pour(self.rows, self.seconds, self.totals, self.tallies, used, moved, targets, cells.first, *new)
        self.used = needed
        if len(self.rows) > buckets:
            self._reserve(buckets)

    def time_of(self, row: int) -> float | None:
        """Interpolated inside a bucket."""
        rows, seconds = self.rows[: self.used].ravel(), self.seconds[: self.used].ravel()
        known = np.isfinite(seconds)
        return float(np.interp(row, rows[known], seconds[known])) if known.any() else None

    def means(self) -> Means:
        tallies = self.tallies[: self.used].astype(np.float64)
        with np.errstate(invalid="ignore", divide="ignore"):
            values = self.totals[: self.used] / tallies[:, READINGS]
            residual, band = tallies[:, RESIDUAL] / tallies[:, TESTED], tallies[:, BAND] / tallies[:, TESTED]
            # The extremes have seven digits, which on a large offset may be none of the variation.
            told_apart = tallies[:, HIGH] - tallies[:, LOW] > 1e-6 * np.abs(values)
        low, high = (np.where(told_apart, tallies[:, side], values) for side in (LOW, HIGH))
        return Means(values, low, high, values - residual, band)

    def pooled(self, channels: slice, since: int) -> "Series":
        """The mean of these neighbours, from about that row on. The extremes of a mean of several are not known."""
        kept = slice(int(self.rows[: self.used, 1].searchsorted(since)), self.used)
        totals = self.totals[kept, channels].mean(axis=1, keepdims=True)
        tallies = self.tallies[kept, :, channels].mean(axis=2, keepdims=True)
        if channels.stop - channels.start > 1:
            has_any = tallies[:, READINGS] > 0
            mean = totals / np.where(has_any, tallies[:, READINGS], 1)
            tallies[:, LOW], tallies[:, HIGH] = np.where(has_any, mean, np.inf), np.where(has_any, mean, -np.inf)
        arrays = self.rows[kept], self.seconds[kept], totals, tallies
        return Series.from_arrays(dict(zip(ARRAYS, arrays, strict=True)))

    def rearranged(self, sources: I64) -> "Series":
        """With channel `sources[j]` in place `j`, or an empty one where that is -1."""
        arrays = self.to_arrays()
        totals, tallies = arrays["totals"][:, sources], arrays["tallies"][:, :, sources]
        totals[:, sources < 0], tallies[:, :, sources < 0] = 0, np.array([np.inf, -np.inf, 0, 0, 0, 0])[:, None]
        return Series.from_arrays(arrays | {"totals": totals, "tallies": tallies})

    def _thinned(self, starts: I64, anchors: Sequence[int], most: int) -> I64:
        """The bucket of each. Widths are powers of two and buckets begin at their multiples, so they nest."""
        distances = np.abs(starts - np.array(anchors)[:, None]).min(axis=0)
        distances = np.minimum(distances[1:], distances[:-1]) + 1.0
        self._fineness = most / 2 if self._fineness == 1 else 1.1 * self._fineness
        while True:
            powers = np.log2(np.maximum(distances / self._fineness, 1)).astype(np.int64)
            cuts = starts[1:] >> powers != starts[:-1] >> powers
            if np.count_nonzero(cuts) < most:
                self._fineness = min(self._fineness, most)
                return np.concatenate([[0], np.cumsum(cuts)])
            self._fineness *= 0.85

    def _reserve(self, buckets: int) -> None:
        for name in ARRAYS:
            old = getattr(self, name)
            new = np.zeros((max(buckets, self.used), *old.shape[1:]), old.dtype)
            new[: self.used] = old[: self.used]
            setattr(self, name, new)


@kernel
def _pour(
    rows: I64,
    seconds: F64,
    totals: F64,
    tallies: F32,
    used: int,
    moved: I64,
    targets: I64,
    first: int,
    times: F64,
    values: F64,
    expected: F64,
    tolerance: F64,
) -> None:
    """Merge old bucket `i` into `moved[i]`, if any are given, and add new row `i` to `targets[i]`."""
    width, last = totals.shape[1], -1 if len(moved) else used - 1
    for i in range(len(moved) + len(targets)):
        new = i - len(moved)
        to = moved[i] if new < 0 else targets[new]
        if to == i and new < 0:
            last = to
            continue
        if to > last:
            last, rows[to, 0] = to, rows[i, 0] if new < 0 else first + new
            seconds[to, 0] = seconds[to, 1] = np.nan
            for j in range(width):
                totals[to, j], tallies[to, LOW, j], tallies[to, HIGH, j] = 0.0, np.inf, -np.inf
            for layer in range(READINGS, TESTED + 1):
                for j in range(width):
                    tallies[to, layer, j] = 0.0
        rows[to, 1] = rows[i, 1] if new < 0 else first + new
        begins, ends = (seconds[i, 0], seconds[i, 1]) if new < 0 else (times[new], times[new])
        if ends == ends:
            seconds[to, 0], seconds[to, 1] = seconds[to, 0] if seconds[to, 0] == seconds[to, 0] else begins, ends
        if new < 0:
            for j in range(width):
                totals[to, j] += totals[i, j]
                tallies[to, LOW, j] = min(tallies[to, LOW, j], tallies[i, LOW, j])
                tallies[to, HIGH, j] = max(tallies[to, HIGH, j], tallies[i, HIGH, j])
            for layer in range(READINGS, TESTED + 1):
                for j in range(width):
                    tallies[to, layer, j] += tallies[i, layer, j]
            continue
        for j in range(width):
            if not abs(values[new, j]) < np.inf:
                continue
            value = min(max(values[new, j], -LARGEST), LARGEST)
            totals[to, j] += value
            tallies[to, LOW, j], tallies[to, HIGH, j] = (
                min(tallies[to, LOW, j], value),
                max(tallies[to, HIGH, j], value),
            )
            tallies[to, READINGS, j] += 1
            if abs(expected[new, j]) < LARGEST and tolerance[new, j] < LARGEST:
                tallies[to, RESIDUAL, j] += value - expected[new, j]
                tallies[to, BAND, j] += tolerance[new, j]
                tallies[to, TESTED, j] += 1
