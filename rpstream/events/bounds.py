"""The conditions of the rules `limits` and `valid`. They hold whatever has been learned, and during the warm-up."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np

from rpstream.events.alarms import Fields
from rpstream.events.latch import OFF_DELAY, Latch
from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.intake.ruling import rules_by_channel
from rpstream.monitor.rules import Rule
from rpstream.monitor.verdict import Channel

ON_DELAY = {"limit": 1, "invalid": 8}  # readings; one sentinel is a glitch, which `valid` is there to hide
PRIORITY = {"limit": "high", "invalid": "low"}
MOST_SEPARATE = 8  # alarms of one reason; further channels share one, as a spectrum's must
MOST_NAMED = 5
DEADBAND = 5.0  # standard deviations, which noise all but never covers
NO_BOUNDS = (-math.inf, math.inf)


class Bounds(NamedTuple):
    """The channels that have either rule."""

    names: list[Channel]
    places: I64  # in a row as it comes
    limits: F64  # 2 by channels: the low ones and the high
    valid: F64
    is_tested: list[bool]

    @classmethod
    def of(cls, rules: Mapping[Channel, Rule], names: Sequence[Channel], tested: set[Channel]) -> Self | None:
        if not any("limits" in rule or "valid" in rule for rule in rules.values()):
            return None
        ruled = {j: rule for j, rule in enumerate(rules_by_channel(rules, names)) if {"limits", "valid"} & set(rule)}
        limits, valid = (np.array([r.get(name, NO_BOUNDS) for r in ruled.values()]).T for name in ("limits", "valid"))
        return cls([names[j] for j in ruled], np.array(list(ruled)), limits, valid, [names[j] in tested for j in ruled])


@dataclass
class Excursion:
    """One channel's, beyond one pair of bounds."""

    latch: Latch = field(default_factory=Latch)
    condition: str = ""  # while it is on
    worst: dict[str, Any] = field(default_factory=dict)  # as an event lists a channel
    worst_row: int = 0
    excess: float = 0.0
    margins: list[float] = field(default_factory=list)  # of the latest readings from the nearer bound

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

    def changes(self, bounds: Bounds | None, rows: F64, first: int) -> list[Fields]:
        """The changes of conditions that these rows bring, which are numbered from `first`."""
        turns, ruled = list[_Turn](), set[str]()
        for reason, name, readings, (low, high) in self._to_follow(bounds, rows) if bounds else ():
            ruled.add(key := f"{reason}/{name}")
            turns += self.by_channel.setdefault(key, Excursion()).follow(reason, name, readings, low, high, first)
        for key, each in self.by_channel.items():
            if each.latch.on and key not in ruled:  # its rule or its channel has gone
                each.latch, reason = Latch(first_row=each.latch.first_row), key.partition("/")[0]
                turns.append(_Turn(first, reason, False, each.latch.first_row, each.worst, each.worst_row, 0, each))
        turns.sort(key=lambda turn: (turn[:3], -turn.excess, str(turn.worst["channel"])))
        changes = [change for _, alike in groupby(turns, lambda turn: turn[:3]) for change in self._told(list(alike))]
        self.by_channel = {
            key: each
            for key, each in self.by_channel.items()
            if each.latch.on or each.latch.run or each.latch.has_just_ended(first + len(rows))
        }
        return changes

    def _to_follow(self, bounds: Bounds, rows: F64) -> Iterator[tuple[str, Channel, F64, list[float]]]:
        readings = rows[:, bounds.places]
        invalid = (readings < bounds.valid[0]) | (readings > bounds.valid[1])
        usable = np.where(invalid, np.nan, readings)
        beyond = (usable < bounds.limits[0]) | (usable > bounds.limits[1])
        busy = {key for key, each in self.by_channel.items() if each.latch.on or each.latch.run}
        for reason, cells, pairs, outside in (
            ("limit", usable, bounds.limits, beyond.any(axis=0)),
            ("invalid", readings, bounds.valid, invalid.any(axis=0) & bounds.is_tested),
        ):
            if busy:
                outside |= [f"{reason}/{name}" in busy for name in bounds.names]
            for j in np.flatnonzero(outside).tolist():
                yield reason, bounds.names[j], cells[:, j], pairs[:, j].tolist()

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
