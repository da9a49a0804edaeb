"""Holes in a stream's own times, and clocks that step back. No clock is read: the rows bring their times."""

import math
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from rpstream.monitor.intake.times import DAY, HOUR, KINDS, Times

AHEAD = 10  # usual steps; a weekend in daily rows, or a few lost rows, stays well under it
BACK = 2  # usual steps; jitter, or two rows that swap places, goes back by one at most
SHORTEST = 1.0  # seconds; a busy computer stamps rows this late
FEWEST_STEPS = 8  # before the usual step is trusted
RISE, FALL = 1 / 4, 1 / 32  # the usual step follows long steps faster than short ones, so it is on the long side
ALIKE = 3  # two holes within this factor are of one size
SAME_HOLE = 16  # rows; a hole so soon after its like is a new pace, or the way back from one wrong stamp
HABIT, HABIT_ROWS = 3, 256  # after this many like holes, each so few rows from the last, rows just come in bursts
MANY_ROWS = 16  # from here, testing all steps at once beats a loop

SUMMER_TIME_MONTHS = (3, 4, 9, 10, 11)
_SUMMER_TIME_HOURS = (23, 0, 1, 2, 3, 4)


class Gap(NamedTuple):
    at: int  # the first row after it, in its batch
    seconds: float  # negative for a step back
    news: bool  # False for one of a stream's habitual pauses, which raises no notice


@dataclass
class Gaps:
    """Follows one stream's times. Batching does not change what it finds."""

    kind: str = ""  # of the last time that could be read; times of two kinds are not compared
    last: float = 0.0
    untimed: int = 0  # rows since then
    pace: float = 0.0  # the usual step
    first_steps: list[float] = field(default_factory=list)  # until there is one
    hole: float = 0.0  # the size of the last hole
    since: int = 0  # rows since that
    alike: int = 0  # holes of that size in a row

    def find(self, times: Times) -> list[Gap]:
        """Take the times of the next rows, and return the gaps before any of them.

        >>> Gaps().find(Times.of([f"2026-01-05T08:{minute:02}:00" for minute in (*range(10), 54, 55)]))
        [Gap(at=10, seconds=2700.0, news=True)]
        """
        if len(times.seconds) > MANY_ROWS and self._keeps_pace(times):
            self.last, self.since = times.seconds.item(-1), self.since + len(times.seconds)
            return []
        found = []
        for at, (seconds, code) in enumerate(zip(times.seconds.tolist(), times.kinds.tolist(), strict=True)):
            if not (kind := KINDS[code]):
                self.untimed += 1
                continue
            if kind == self.kind and seconds != self.last and (hole := self._step_to(seconds)):
                found.append(Gap(at, round(hole, 3), self.alike <= HABIT))
            self.kind, self.last, self.untimed, self.since = kind, seconds, 0, self.since + 1
        return found

    def forget_last(self) -> None:
        """Rows have been left out on purpose, so the step to the next is no gap."""
        self.kind = ""

    def _keeps_pace(self, times: Times) -> bool:
        """Every step is the usual one, which teaches nothing."""
        step = times.seconds.item(0) - self.last
        if self.untimed or not self.kind or not self.pace or self.pace + FALL * (step - self.pace) != self.pace:
            return False
        steady = step <= self.pace and (np.diff(times.seconds) == step).all()
        return bool(steady and (times.kinds == KINDS.index(self.kind)).all())

    def _step_to(self, seconds: float) -> float:
        """Learn from one step, and return it if it is a new hole."""
        step = seconds - self.last
        if self.kind == "clock" and step < -DAY / 2:
            step += DAY
        size, least = abs(step), 0.0 if self.kind == "number" else SHORTEST
        usual = self.pace * (1 + self.untimed)
        if not self.pace or size <= max(least, usual * (AHEAD if step > 0 else BACK)):
            self._learn(size / (1 + self.untimed))
            return 0.0
        if self._is_summer_time(seconds, step):
            return 0.0
        alike, since = self.hole / ALIKE < size < self.hole * ALIKE, self.since
        self.hole, self.since = size, 0
        if alike and since < SAME_HOLE:
            self._learn(min(size, AHEAD * self.pace))
            return 0.0
        self.alike = self.alike + 1 if alike and since <= HABIT_ROWS else 1
        return step

    def _learn(self, size: float) -> None:
        if self.pace:
            self.pace += (RISE if size > self.pace else FALL) * (size - self.pace)
            return
        self.first_steps.append(size)
        if len(self.first_steps) == FEWEST_STEPS:  # the longest may itself be a hole
            self.pace, self.first_steps = sorted(self.first_steps)[-2], []

    def _is_summer_time(self, seconds: float, step: float) -> bool:
        """Local time that jumps by an hour, on the hour, on a night in spring or autumn."""
        slack = BACK * self.pace + SHORTEST
        if self.kind not in ("local", "clock") or abs(step - math.copysign(HOUR, step) - self.pace) > slack:
            return False
        hour, past = divmod(seconds + self.pace, HOUR)
        month = (datetime(1970, 1, 1) + timedelta(seconds // DAY)).month
        in_season = self.kind == "clock" or month in SUMMER_TIME_MONTHS
        return in_season and past <= slack + self.pace and hour % 24 in _SUMMER_TIME_HOURS
