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
    is_tested: list[bool]  # for each of those
    tags: I64  # the places of the tested channels, unless they make a spectrum, whose dark parts come and go

    @classmethod
    def of(cls, rules: Mapping[Channel, Rule], names: Sequence[Channel], tested: set[Channel]) -> Self:
        merged = rules_by_channel(rules, names) if rules else []
        ruled = {j: rule for j, rule in enumerate(merged) if {"limits", "valid"} & set(rule)}
        limits, valid = (np.array([r.get(name, NO_BOUNDS) for r in ruled.values()]).T for name in ("limits", "valid"))
        tags = np.array([] if is_axis(names) else [j for j, name in enumerate(names) if name in tested], np.int64)
        return cls(names, np.array(list(ruled), np.int64), limits, valid, [names[j] in tested for j in ruled], tags)
