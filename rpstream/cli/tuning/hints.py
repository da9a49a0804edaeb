"""Channels that plainly are a counter, a command, a code or an angle. Rules are suggested, and never applied."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from rpstream.cli.tuning.toml_text import as_toml
from rpstream.formats import Block
from rpstream.monitor.arrays import F64, Bools
from rpstream.monitor.intake.rows import axis_of
from rpstream.monitor.intake.ruling import rules_by_channel
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.rules import Rule

WIDEST = 512  # channels; a wider row is a spectrum or an image
FEWEST_RISES = 50
RISES_PER_RESET = 20
RISES_PER_SLIP = 500  # a controller that restarts goes on from the count that it last stored
NEARLY_ALWAYS = 0.2  # of a meter's rises, which may miss its command at either end of a run
FEWEST_WRAPS = 4
PERIODS = np.array([360, 2 * math.pi])
SENTINEL_DISTANCE = 3  # in widths of the range of the other readings
SENTINELS = np.array([*(2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1), 999, 999.25, 999.9, 9999, 99999])
HUGE = 1e30  # a float's largest value, and SCPI's 9.9e37, lie beyond this
MOST_CODES = 12
FEWEST_SWITCHES = 12  # a bit that is set more seldom may be a trip, which must be blamed
ROWS_PER_SWITCH = 8  # a code or a command holds for this long, on average, and a coarse sensor flickers faster
DATES = ((19_900_101, 21_001_231), (1e9, 4e9), (1e12, 4e12))  # as digits, and in epoch seconds and milliseconds
INPUT_NAME = re.compile(r"set.?point|sollwert|command|(?<![a-z])(sp|cmd|pwm)(?![a-z])|ambient|outdoor", re.IGNORECASE)

Found = tuple[int, str, Rule | None]  # a channel, what it looks like, and its rule, or None to leave it out


class Hints:
    """Tallies each channel's readings and steps, in memory that does not grow."""

    def __init__(self) -> None:
        self._names: list[str] | None = None
        self._last: F64 | None = None

    def _begin(self, names: list[str]) -> None:
        self._names, self._rows = names, 0
        self._low, self._high, self._sentinel = np.full((3, len(names)), np.nan)
        self._rises, self._falls, self._resets, self._zeros, self._hundreds = np.zeros((5, len(names)), np.int64)
        self._wraps, self._leaps = np.zeros((2, len(PERIODS), len(names)), np.int64)
        self._apart = np.zeros(
            (len(names), len(names))
        )  # rows in which one channel rose or another was on, but not both
        self._codes = {j: set[float]() for j in range(len(names))}  # only while a channel has few, all whole

    def add(self, block: Block) -> None:
        """Channels that join later are passed over."""
        if self._names is None:
            d = block.values.shape[1]
            is_spectrum = d > WIDEST or (d >= 16 and block.channels and axis_of(block.channels) is not None)
            self._begin([] if is_spectrum else block.channels or list(map(str, range(d))))
        if not self._names or not len(block):
            return
        d = len(self._names)
        rows = np.where(np.isinf(block.values), np.nan, block.values)[:, :d]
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
        self._hundreds += (rows == 100).sum(axis=0)
        self._wraps += (turns > 0.8).sum(axis=1)
        self._leaps += (np.abs(turns - 0.5) < 0.2).sum(axis=1)
        rose, on = (steps > 0).astype(np.float32), (rows > 0).astype(np.float32)
        self._apart += rose.T @ (1 - on) + (1 - rose).T @ on
        self._rows += len(rows)
        for j, codes in list(self._codes.items()):
            codes.update(value for value in rows[:, j].tolist() if value == value)
            if len(codes) > MOST_CODES or not all(map(float.is_integer, codes)):
                del self._codes[j]

    def lines(self, monitor: Monitor) -> list[str]:
        """A configuration with the monitor's own rules and these, or nothing if the rows suggest no more."""
        if not self._names:
            return []
        inside, remarks = Internal(monitor), dict[Any, str]()
        names, options = inside.names or list(range(inside.width)), inside.options
        has, tested = rules_by_channel(options.rules, names), set(inside.tested).difference(inside.muted)
        rules, exclude = dict(options.rules), list(options.exclude)
        for j, looks, rule in self._found():
            name, is_ruled = names[j], has[j].keys() - {"limits", "valid", "least", "direction"}
            if name not in tested or (("valid" in has[j]) if rule and "valid" in rule else is_ruled):
                continue
            if rule is None:
                exclude.append(name)
                remarks["exclude"] = "dates"
            elif "valid" in rule or not (options.snv or options.derivative):
                key = next((key for key in rules if str(key) == str(name)), name)
                rules[key], remarks[key] = rules.get(key, {}) | rule, looks
        if not remarks:
            return []
        advice = "# The rows suggest these options. Check them, save them to a file, and give that as --config."
        return [advice, *as_toml(exclude, rules, remarks)]

    def _found(self) -> Iterator[Found]:
        few_falls = (self._falls - self._resets <= self._rises / RISES_PER_SLIP) & (self._low >= 0)
        counters = few_falls & (self._rises >= np.maximum(FEWEST_RISES, RISES_PER_RESET * self._falls))
        dated = np.any([(low <= self._low) & (self._high <= high) for low, high in DATES], axis=0)
        angles = [self._angles(index, period) for index, period in enumerate(PERIODS)]
        inputs = [j for j, name in enumerate(self._names or ()) if self._as_an_input(j, name)]
        for j, name in enumerate(self._names or ()):
            turn = next((period for period, found in zip(PERIODS.tolist(), angles, strict=True) if found[j]), None)
            if dated[j] and few_falls[j] and self._rises[j] and not self._resets[j] and _is_a_date(name, self._low[j]):
                yield j, "", None
            elif counters[j] and (self._apart[j, inputs] < NEARLY_ALWAYS * self._rises[j]).any():
                yield j, "counts a command's running time", {"counter": True, "input": True}
            elif counters[j]:
                yield j, "only rises, as a counter does", {"counter": True}
            elif turn:
                yield j, "wraps, as an angle does", {"period": round(turn, 6)}
            elif looks := self._as_an_input(j, name):
                yield j, looks, {"input": True}
            elif self._has_codes(j):
                yield j, f"holds one of {len(self._codes[j])} whole numbers, as a code does", {"states": True}
        yield from self._sentinels()

    def _as_an_input(self, j: int, name: str) -> str:
        switches, codes = self._rises[j] + self._falls[j], self._codes.get(j, ())
        if switches < FEWEST_SWITCHES:
            return ""
        if len(codes) == 2 and 0 in codes and ROWS_PER_SWITCH * switches <= self._rows:
            is_even = min(self._zeros[j], self._rows - self._zeros[j]) >= self._rows / 20
            return "switches on and off, as a command does" if is_even else ""
        if (self._low[j], self._high[j]) == (0, 100) and min(self._zeros[j], self._hundreds[j]) >= self._rows / 100:
            return "rests at 0 and at 100, as a command does"
        return "is named like a command or the weather" * bool(INPUT_NAME.search(name))

    def _has_codes(self, j: int) -> bool:
        """A coarse sensor also holds its value, but only ever moves to the next one, as often up as down."""
        codes, switches = sorted(self._codes.get(j, ())), self._rises[j] + self._falls[j]
        if len(codes) < 3 or not FEWEST_SWITCHES <= switches <= self._rows / ROWS_PER_SWITCH:
            return False
        is_scale = len(set(np.diff(codes))) == 1 and abs(self._rises[j] - self._falls[j]) < len(codes)
        return not is_scale

    def _sentinels(self) -> Iterator[Found]:
        distance = np.fmax(self._sentinel - self._high, self._low - self._sentinel)
        for j in np.flatnonzero(distance > SENTINEL_DISTANCE * (self._high - self._low)).tolist():
            centre, reach = float(self._low[j] + self._high[j]) / 2, float(min(distance[j] / 2, HUGE**0.5))
            bounds = [round(centre + way * reach, 1 - math.floor(math.log10(reach))) for way in (-1, 1)]
            yield j, f"reads {self._sentinel[j]:.10g} at times, as a broken sensor does", {"valid": bounds}

    def _angles(self, index: int, period: float) -> Bools:
        """It fills one turn, from 0 or about 0, and jumps only from end to end. A motor that stops rests on 0."""
        low, high = self._low / period, self._high / period
        one_turn = ((low >= 0) & (high <= 1.001)) | ((low >= -0.501) & (high <= 0.501))
        wraps = self._wraps[index] >= np.maximum(FEWEST_WRAPS, 4 * self._leaps[index])
        return one_turn & (high - low > 0.97) & wraps & (10 * self._zeros < self._rows)


def _is_a_date(name: str, first: float) -> bool:
    """A meter may pass through the same numbers, so the digits must make a date, or the name must say so."""
    has_digits = re.fullmatch(r"\d{4}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", f"{first:.12g}")
    return bool(has_digits or re.search("time|date|datum|zeit|epoch|stamp", name, re.IGNORECASE))
