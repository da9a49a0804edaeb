"""The conditions that need no statistics: a reading past its `limits`, or that stays outside `valid`, or stays away.

They hold whatever has been learned, and during the warm-up.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from rpstream.events.alarms import Fields
from rpstream.events.bounds import Bounds
from rpstream.events.latch import OFF_DELAY, Latch
from rpstream.monitor.arrays import F64, Bools
from rpstream.monitor.verdict import Channel

# Readings. One sentinel is a glitch, which `valid` is there to hide. A missing tag is told before it could be flat.
ON_DELAY = {"limit": 1, "invalid": 8, "missing": 24}
PRIORITY = {"limit": "high", "invalid": "low", "missing": "low"}
MOST_SEPARATE = 8  # alarms of one reason; further channels share one, as a spectrum's must
MOST_NAMED = 5
DEADBAND = 5.0  # standard deviations, which noise all but never covers
LONGER = 4  # times a tag's longest usual hole
FEWEST_READINGS = 8  # before a tag can be missed
COMINGS = 3  # after which the holes that were told of are usual too


@dataclass
class Excursion:
    """One channel's, for one reason."""

    latch: Latch = field(default_factory=Latch)
    condition: str = ""  # while it is on
    worst: dict[str, Any] = field(default_factory=dict)  # as an event lists a channel
    worst_row: int = 0
    excess: float = 0.0
    margins: list[float] = field(default_factory=list)  # of the latest readings from the nearer bound
    readings: int = FEWEST_READINGS  # for a tag that may go missing: how many it has had, up to the fewest
    usual_hole: int = 0
    comings: int = 0

    @property
    def lacks_readings(self) -> bool:
        return self.readings < FEWEST_READINGS

    @property
    def is_busy(self) -> bool:
        return self.latch.on or self.latch.run > 0

    def follow(
        self, reason: str, name: Channel, readings: F64, low: float, high: float, first: int
    ) -> Iterator["_Turn"]:
        latch = self.latch
        for row, value in enumerate(readings.tolist(), first):
            if value < low or value > high:
                bound, self.margins = low if value < low else high, []
                if (excess := min(abs(value - bound), 1e300)) > self.excess or not (latch.on or latch.run):
                    shown = value if math.isfinite(value) else None
                    self.worst = {"channel": name, "deviation": 0.0, "value": shown, "expected": None, "limit": bound}
                    self.worst_row, self.excess = row, excess
                if latch.bad(row, ON_DELAY[reason]):
                    yield _Turn(row, reason, True, latch.first_row, self.worst, self.worst_row, self.excess, self)
            elif value == value and latch.good(row, reason != "limit" or self._has_settled(value, low, high)):
                yield _Turn(row, reason, False, latch.first_row, self.worst, self.worst_row, self.excess, self)

    def follow_holes(self, name: Channel, rows: list[int], missing: list[bool]) -> Iterator["_Turn"]:
        latch, self.worst = self.latch, {"channel": name, "deviation": 0.0}
        for row, is_missing in zip(rows, missing, strict=True):
            if is_missing:
                delay = max(ON_DELAY["missing"], LONGER * self.usual_hole)
                if latch.bad(row, latch.run + 2 if self.lacks_readings else delay):
                    self.comings += 1
                    yield _Turn(row, "missing", True, latch.first_row, self.worst, row, 0.0, self)
                continue
            if not latch.on or (self.comings >= COMINGS and not latch.run):
                self.usual_hole = max(self.usual_hole, row - latch.first_row if latch.on else latch.run)
            self.readings = min(self.readings + 1, FEWEST_READINGS)
            if latch.good(row):
                yield _Turn(row, "missing", False, latch.first_row, self.worst, latch.first_row, 0.0, self)

    def _has_settled(self, value: float, low: float, high: float) -> bool:
        """The deadband: the latest readings keep clear of the bound by several times their own scatter."""
        if not self.latch.on or not math.isfinite(margin := min(value - low, high - value)):
            return True
        self.margins = [*self.margins[1 - OFF_DELAY :], margin]
        if self.latch.run + 1 < self.latch.off_delay:
            return False
        mean = sum(self.margins) / len(self.margins)
        return mean >= DEADBAND * math.hypot(*(margin - mean for margin in self.margins)) / math.sqrt(OFF_DELAY - 1)


class _Turn(NamedTuple):
    row: int
    reason: str
    begins: bool
    first_row: int
    worst: dict[str, Any]
    worst_row: int
    excess: float
    excursion: Excursion


@dataclass
class Excursions:
    by_channel: dict[str, Excursion] = field(default_factory=dict)  # under "reason/channel"
    width: int = 0  # a channel beyond this has just joined, and has had no reading

    def changes(self, bounds: Bounds, rows: F64, judged: Bools, first: int) -> list[Fields]:
        """What these rows bring about, which are numbered from `first`. Only a `judged` row can miss a tag."""
        for name in bounds.names[self.width :] if self.width else ():
            self.by_channel.setdefault(f"missing/{name}", Excursion(readings=0))
        self.width, has_holes = len(bounds.names), len(bounds.tags) and np.count_nonzero(np.isnan(rows))
        is_waiting = any(each.is_busy or each.lacks_readings for each in self.by_channel.values())
        if not (has_holes or is_waiting or bounds.are_passed(rows)):
            return []
        turns, followed = list[_Turn](), set[str]()
        busy = {key for key, each in self.by_channel.items() if each.is_busy}
        for reason, name, readings, (low, high) in self._beyond_bounds(bounds, rows, busy):
            followed.add(key := f"{reason}/{name}")
            turns += self.by_channel.setdefault(key, Excursion()).follow(reason, name, readings, low, high, first)
        numbers = (first + np.flatnonzero(judged)).tolist()
        for name, missing in self._with_holes(bounds, rows[judged], busy):
            followed.add(key := f"missing/{name}")
            each = self.by_channel.setdefault(key, Excursion(readings=min(first, FEWEST_READINGS)))
            turns += each.follow_holes(name, numbers, missing)
        for key in busy - followed:  # its rule or its channel has gone
            each, reason = self.by_channel[key], key.partition("/")[0]
            turns += [_Turn(first, reason, False, 0, each.worst, each.worst_row, 0.0, each)] * each.latch.on
            each.latch = Latch()
        turns.sort(key=lambda turn: (turn[:3], -turn.excess, str(turn.worst["channel"])))
        changes = [change for _, alike in groupby(turns, lambda turn: turn[:3]) for change in self._told(list(alike))]
        self.by_channel = {
            key: each
            for key, each in self.by_channel.items()
            if each.is_busy or each.latch.has_just_ended(first + len(rows)) or key.startswith("missing/")
        }
        return changes

    def end_all(self) -> None:
        """Only what is known of each tag's usual holes stays."""
        self.by_channel = {key: each for key, each in self.by_channel.items() if key.startswith("missing/")}
        for each in self.by_channel.values():
            each.latch, each.condition = Latch(), ""

    def _beyond_bounds(self, bounds: Bounds, rows: F64, busy: set[str]) -> Iterator[tuple[str, Channel, F64, Any]]:
        if not len(bounds.ruled):
            return
        readings, names = rows[:, bounds.ruled], [bounds.names[j] for j in bounds.ruled]
        invalid = (readings < bounds.valid[0]) | (readings > bounds.valid[1])
        usable = np.where(invalid, np.nan, readings)
        beyond = (usable < bounds.limits[0]) | (usable > bounds.limits[1])
        for reason, cells, pairs, outside in (
            ("limit", usable, bounds.limits, np.any(beyond, axis=0)),
            ("invalid", readings, bounds.valid, np.any(invalid, axis=0) & bounds.is_tested),
        ):
            if busy:
                outside |= [f"{reason}/{name}" in busy for name in names]
            for j in np.flatnonzero(outside).tolist():
                yield reason, names[j], cells[:, j], pairs[:, j].tolist()

    def _with_holes(self, bounds: Bounds, rows: F64, busy: set[str]) -> Iterator[tuple[Channel, list[bool]]]:
        missing = np.isnan(rows[:, bounds.tags])
        unsettled = busy | {key for key, each in self.by_channel.items() if each.lacks_readings}
        for at, (j, has_hole) in enumerate(zip(bounds.tags.tolist(), np.any(missing, axis=0).tolist(), strict=True)):
            if has_hole or (unsettled and f"missing/{bounds.names[j]}" in unsettled):
                yield bounds.names[j], missing[:, at].tolist()

    def _told(self, turns: list[_Turn]) -> Iterator[Fields]:
        """For the channels that begin in one row for one reason, or end so."""
        reason = turns[0].reason
        standing = {each.condition for key, each in self.by_channel.items() if key.startswith(reason)} - {""}
        if not turns[0].begins:
            ended = [(turn.excursion.condition, turn) for turn in turns]
            for turn in turns:
                turn.excursion.condition = ""
            left = {each.condition for each in self.by_channel.values()}
            for key in dict.fromkeys(key for key, _ in ended if key not in left):
                yield _change(key, [turn for other, turn in ended if other == key])
        elif len(standing) + len(turns) <= MOST_SEPARATE:
            for turn in turns:
                turn.excursion.condition = f"{reason}/{turn.worst['channel']}"
                yield _change(turn.excursion.condition, [turn])
        else:
            for turn in turns:
                turn.excursion.condition = reason
            if reason not in standing:
                yield _change(reason, turns)


def _change(key: str, turns: list[_Turn]) -> Fields:
    lead = turns[0]
    change = {"condition": key, "row": lead.row, "priority": PRIORITY[lead.reason], "reasons": [lead.reason]}
    change |= {"channels": [dict(turn.worst) for turn in turns[:MOST_NAMED]], "peak_row": lead.worst_row}
    if lead.begins:
        return change | {"state": "raised", "first_row": lead.first_row}
    return change | {"state": "cleared", "cause": "recovered"}
