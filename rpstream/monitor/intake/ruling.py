"""Matching rules with channels, and what `valid`, `period` and `counter` do to a reading."""

import fnmatch
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64, Bools
from rpstream.monitor.intake.rows import find_channels
from rpstream.monitor.jit import kernel
from rpstream.monitor.rules import Rule, check_together, nearest
from rpstream.monitor.verdict import Channel

FOLLOW, FURTHEST_FOLLOW = 0.3, 1 / 16  # the share of an angle's move that its bearing takes, and the most, in periods
FURTHEST_TURN = 0.75  # periods from its usual value up to which an angle goes on the way that it was going
USUAL_ROWS = 256  # that an angle's usual value is averaged over


class Ruling(NamedTuple):
    """One entry a tested channel."""

    low: F64
    high: F64
    period: F64  # 0 for none
    counter: Bools
    harmless_rise: F64
    harmless_fall: F64

    @property
    def changes_readings(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any() or self.period.any() or self.counter.any())


class Carried(NamedTuple):
    """What one row leaves for the next. NaN is nothing yet."""

    last: F64  # a counter's reading, or an angle's bearing
    usual: F64  # a counter's last step, or an angle's average
    rows: F64  # since that reading, or in that average
    before: F64  # a counter's reading before it fell, until it rises again


def nothing_carried(d: int) -> Carried:
    return Carried(np.full(d, np.nan), np.full(d, np.nan), np.zeros(d), np.full(d, np.nan))


def rules_by_channel(rules: Mapping[Channel, Rule], names: Sequence[Channel]) -> list[Rule]:
    """A rule for a channel by name or index overrides those for patterns, and a later pattern an earlier one."""
    merged: list[Rule] = [{} for _ in names]
    matches = [(*_places(key, names), rule) for key, rule in rules.items()]
    for _, places, rule in sorted(matches, key=lambda match: match[0]):
        for place in places:
            merged[place] |= rule
    for name, rule in zip(names, merged, strict=True):
        if rule:
            check_together(f"rules for {name!r}", rule)
    return merged


def ruling_for(rules: Mapping[Channel, Rule], names: Sequence[Channel], kept: Bools) -> Ruling:
    merged = [rule for rule, keep in zip(rules_by_channel(rules, names), kept, strict=True) if keep]
    low, high = np.array([rule.get("valid", (-np.inf, np.inf)) for rule in merged]).T.copy()
    rise, fall = (
        np.array([np.inf if rule.get("direction") == other else rule.get("least", 0.0) for rule in merged])
        for other in ("down", "up")
    )
    period, counter = (
        np.array([r.get("period", 0.0) for r in merged]),
        np.array([r.get("counter", False) for r in merged]),
    )
    return Ruling(low, high, period, counter, rise, fall)


def _places(key: Channel, names: Sequence[Channel]) -> tuple[bool, list[int]]:
    """Whether the key names one channel, and the channels that it matches."""
    try:
        return True, find_channels([key], names)
    except InputError:
        if (isinstance(key, int) or (isinstance(key, str) and key.isdecimal())) and 0 <= int(key) < len(names):
            return True, [int(key)]
    if places := [place for place, name in enumerate(names) if fnmatch.fnmatchcase(str(name), str(key))]:
        return False, places
    raise InputError(f"rules: {key!r} matches none of the {len(names):,} channels{nearest(key, names)}")


@kernel
def apply_ruling(rows: F64, ruling: Ruling, carried: Carried, advance: bool, adapt: bool) -> F64:
    """With `advance` each row follows the last and `carried` moves on. Without, each is taken as the next."""
    ruled = np.empty_like(rows)
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            value, period = rows[i, j], ruling.period[j]
            last, usual, count, before = carried.last[j], carried.usual[j], carried.rows[j], carried.before[j]
            if value < ruling.low[j] or value > ruling.high[j]:
                value = np.nan
            if not np.isfinite(value):
                count += ruling.counter[j]
            elif ruling.counter[j]:
                # After a reset or a wrap the step is unknown, and the last one stands in for it.
                if value < last or (value == last and before == before):
                    before, count = last if before != before else before, count + 1
                else:
                    # One that comes back to where it was only dropped out.
                    step = (value - before) / (count + 1) if value >= before else (value - last) / (count + 1)
                    step = value - last if value < before else step
                    usual, before, count = step if step == step else usual, np.nan, 0.0
                value, last = usual, value
            elif period:
                last, usual = (value, value) if np.isnan(usual) else (usual if np.isnan(last) else last, usual)
                value -= period * np.rint((value - last) / period)
                if abs(value - usual) > FURTHEST_TURN * period:
                    turns = period * np.rint((value - usual) / period)
                    value, last = value - turns, last - turns
                last += min(max(FOLLOW * (value - last), -FURTHEST_FOLLOW * period), FURTHEST_FOLLOW * period)
                if adapt or count < USUAL_ROWS:
                    count = min(count + 1, USUAL_ROWS)
                    usual += (value - usual) / count
            ruled[i, j] = value
            if advance:
                carried.last[j], carried.usual[j], carried.rows[j], carried.before[j] = last, usual, count, before
    return ruled
