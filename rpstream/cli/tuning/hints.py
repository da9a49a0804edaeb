"""Channels that plainly look like a counter or an angle, or hold a sentinel. A rule is suggested, never applied."""

import math
import shlex
from collections.abc import Iterator

import numpy as np

from rpstream.formats import Block
from rpstream.monitor.arrays import F64, Bools
from rpstream.monitor.inside import Inside
from rpstream.monitor.intake.rows import axis_of
from rpstream.monitor.intake.ruling import ruling_for
from rpstream.monitor.monitor import Monitor
from rpstream.views import words

WIDEST = 512  # channels; a wider row is a spectrum or an image
MOST_HINTS = 8
FEWEST_RISES = 50
RISES_PER_RESET = 20
FEWEST_WRAPS = 4
PERIODS = np.array([360, 2 * math.pi])
SENTINEL_DISTANCE = 3  # in widths of the range of the other readings
SENTINELS = np.array([*(2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1), 999, 999.25, 999.9, 9999, 99999])
HUGE = 1e30  # a float's largest value, and SCPI's 9.9e37, lie beyond this


class Hints:
    """Tallies each channel's readings and steps, in memory that does not grow."""

    def __init__(self) -> None:
        self._names: list[str] | None = None
        self._last: F64 | None = None

    def _begin(self, names: list[str]) -> None:
        self._names, self._rows = names, 0
        self._low, self._high, self._sentinel = np.full((3, len(names)), np.nan)
        self._rises, self._falls, self._resets, self._zeros = np.zeros((4, len(names)), np.int64)
        self._wraps, self._leaps = np.zeros((2, len(PERIODS), len(names)), np.int64)

    def add(self, block: Block) -> None:
        d = block.values.shape[1]
        if self._names is None:
            is_spectrum = d > WIDEST or (d >= 16 and block.channels and axis_of(block.channels) is not None)
            self._begin([] if is_spectrum else block.channels or list(map(str, range(d))))
        if not self._names or not len(block):
            return
        rows = np.where(np.isinf(block.values), np.nan, block.values)
        if (odd := np.isin(np.abs(rows), SENTINELS) | (np.abs(rows) > HUGE)).any():
            self._sentinel = np.where(odd.any(axis=0), rows[odd.argmax(axis=0), np.arange(d)], self._sentinel)
            rows[odd] = np.nan
        self._low, self._high = np.fmin(self._low, np.fmin.reduce(rows)), np.fmax(self._high, np.fmax.reduce(rows))
        before = np.r_[rows[:1] if self._last is None else self._last, rows[:-1]]
        steps, self._last = rows - before, rows[-1:]
        turns = np.abs(steps) / PERIODS[:, None, None]
        self._rises += (steps > 0).sum(axis=0)
        self._falls += (steps < 0).sum(axis=0)
        self._resets += ((steps < 0) & (rows < before / 2)).sum(axis=0)
        self._zeros += (rows == 0).sum(axis=0)
        self._wraps += (turns > 0.8).sum(axis=1)
        self._leaps += (np.abs(turns - 0.5) < 0.2).sum(axis=1)
        self._rows += len(rows)

    def sentences(self, monitor: Monitor) -> list[str]:
        """For the channels that the monitor tests, and that have no such rule yet."""
        if not self._names:
            return []
        inside, found = Inside(monitor), []
        names = inside.names or list(range(inside.width))
        ruling, tested = ruling_for(inside.options.rules, names, np.ones(len(names), bool)), set(inside.tested)
        has = {
            "counter": ruling.counter,
            "period": ruling.period > 0,
            "valid": np.isfinite(ruling.high) | np.isfinite(ruling.low),
        }
        for j, looks, rule in self._found():
            if names[j] in tested and names[j] not in inside.muted and not has[rule.partition("=")[0]][j]:
                found.append(f"{words.channel(names[j])} {looks}: try --rule {shlex.quote(f'{names[j]}:{rule}')}")
        return found[:MOST_HINTS] + [f"There are {len(found) - MOST_HINTS:,} more such."] * (len(found) > MOST_HINTS)

    def _found(self) -> Iterator[tuple[int, str, str]]:
        rising = self._rises >= np.maximum(FEWEST_RISES, RISES_PER_RESET * self._falls)
        counters = rising & (self._falls == self._resets) & (self._low >= 0)
        for j in np.flatnonzero(counters).tolist():
            yield j, "only rises, as a counter does", "counter"
        for index, period in enumerate(PERIODS):
            for j in np.flatnonzero(self._angles(index, period) & ~counters).tolist():
                yield j, "wraps, as an angle does", f"period={period:.7g}"
        distance = np.fmax(self._sentinel - self._high, self._low - self._sentinel)
        for j in np.flatnonzero(distance > SENTINEL_DISTANCE * (self._high - self._low)).tolist():
            centre = (self._low[j] + self._high[j]) / 2
            reach = min(distance[j] / 2, HUGE**0.5)
            low, high = (round(centre + way * reach, 1 - math.floor(math.log10(reach))) for way in (-1, 1))
            yield j, f"reads {self._sentinel[j]:.10g} at times, as a broken sensor does", f"valid={low:g},{high:g}"

    def _angles(self, index: int, period: float) -> Bools:
        """It fills one turn, from 0 or about 0, and jumps only from end to end. A motor that stops rests on 0."""
        low, high = self._low / period, self._high / period
        one_turn = ((low >= 0) & (high <= 1.001)) | ((low >= -0.501) & (high <= 0.501))
        wraps = self._wraps[index] >= np.maximum(FEWEST_WRAPS, 4 * self._leaps[index])
        return one_turn & (high - low > 0.97) & wraps & (10 * self._zeros < self._rows)
