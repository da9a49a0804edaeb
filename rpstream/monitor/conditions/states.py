"""Channels of codes. No model sees them: a code is known or it is not."""

from dataclasses import dataclass, field

import numpy as np

from rpstream.monitor.arrays import F64, I64, Bools
from rpstream.monitor.change import ADOPTED, RECOVERED, STATE, Change, Stage
from rpstream.monitor.checks.runs import RUN
from rpstream.monitor.policy import Policy

MOST_CODES = 1024  # of a channel; past this the oldest is forgotten


@dataclass(eq=False)
class Codes:
    """Of one channel. Under `adapt` a new code is known once it has gone again, or has stayed for `RUN` rows."""

    known: list[float] = field(default_factory=list)
    new: list[float] = field(default_factory=list)  # each row's, since the first that was not known

    def unknown(self, values: F64) -> Bools:
        return ~np.isin(values, self.known) & (values == values)

    def learn(self, values: F64) -> None:
        self.known = list(dict.fromkeys([*self.known, *values[values == values].tolist()]))[-MOST_CODES:]

    def advance(self, values: F64, j: int, policy: Policy, changes: list[Change]) -> Bools:
        """Which of these rows have a code that is new."""
        unknown = self.unknown(values)
        for at in range(len(values)) if self.new or unknown.any() else ():
            value = values.item(at)
            if value != value:
                continue
            if self.new and (value in self.known or (policy.adopts and len(self.new) >= RUN)):
                changes.append(Change(at, Stage.ENDED, STATE, j, cause=RECOVERED if value in self.known else ADOPTED))
                self.learn(np.array(self.new if policy.adopts else []))
                self.new = []
            unknown[at] = value not in self.known
            if unknown[at]:
                changes += [] if self.new else [Change(at, Stage.BEGAN, STATE, j, value=value)]
                self.new = [*self.new[1 - MOST_CODES :], value]
        return unknown

    def accept(self) -> None:
        self.learn(np.array(self.new))
        self.new = []


def without_codes(rows: F64, places: I64) -> F64:
    rows = rows.copy()
    rows[:, places] = np.nan
    return rows
