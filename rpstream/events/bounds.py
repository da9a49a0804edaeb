"""The rules `limits` and `valid` as arrays, and the channels that they and a missing reading concern."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.intake.rows import is_axis
from rpstream.monitor.intake.ruling import rules_by_channel
from rpstream.monitor.rules import Rule
from rpstream.monitor.verdict import Channel

NO_BOUNDS = (-math.inf, math.inf)


class Bounds(NamedTuple):
    names: Sequence[Channel]  # all, as they stand in a row
    ruled: I64  # the places of those that have either rule
    limits: F64  # 2 by those: the low ones and the high
    valid: F64
    inner: F64  # the tighter of the two
    is_tested: list[bool]  # for each of those
    counters: frozenset[Channel]
    tags: I64  # the places of the tested channels, unless they make a spectrum, whose dark parts come and go

    @classmethod
    def of(cls, rules: Mapping[Channel, Rule], names: Sequence[Channel], tested: set[Channel]) -> Self:
        merged = rules_by_channel(rules, names) if rules else []
        ruled = {j: rule for j, rule in enumerate(merged) if {"limits", "valid"} & set(rule)}
        limits, valid = (np.array([r.get(name, NO_BOUNDS) for r in ruled.values()]).T for name in ("limits", "valid"))
        tags = np.array([] if is_axis(names) else [j for j, name in enumerate(names) if name in tested], np.int64)
        inner = np.array([np.maximum(limits[0], valid[0]), np.minimum(limits[1], valid[1])]) if ruled else limits
        places, is_tested = np.array(list(ruled), np.int64), [names[j] in tested for j in ruled]
        counters = frozenset(names[j] for j, rule in enumerate(merged) if rule.get("counter"))
        return cls(names, places, limits, valid, inner, is_tested, counters, tags)

    def are_passed(self, rows: F64) -> bool:
        if not len(self.ruled):
            return False
        readings = rows.take(self.ruled, axis=1)
        return bool(np.count_nonzero(readings < self.inner[0]) or np.count_nonzero(readings > self.inner[1]))
