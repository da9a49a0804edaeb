"""Daily and weekly patterns, where the rows have dates and a channel shows one.

Rows are averaged over slots of the clock. Each slot of the day, and of the week, keeps an EWMA of its means and of
their errors. A channel has a pattern once that explains over half of its variance. It is off schedule when two slots
in a row are far from their usual, by a limit from its own past. A pattern that moves by an hour in spring or autumn is
taken for summer time.
"""

from dataclasses import dataclass
from datetime import date, timedelta
from operator import attrgetter
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, copy_channels
from rpstream.monitor.change import RECOVERED, SCHEDULE, Change, Stage
from rpstream.monitor.expectation.block_maxima import BlockMaxima
from rpstream.monitor.intake.gaps import SUMMER_TIME_MONTHS
from rpstream.monitor.intake.times import DAY, HOUR
from rpstream.monitor.policy import Policy

# Each cycle's slot in seconds, its slots, and the turns before it is tested: past a weekend, and past a fortnight.
CYCLES = (900, 96, 8), (HOUR, 168, 3)
WIDEST = 256  # channels; spectra keep no timetable, and a profile of each would outweigh the rest of the monitor
MEMORY = 16  # turns
MULTIPLE, LEAST_LIMIT = 2.5, 5.0  # of the usual maximum, and in units of a slot's usual error
CALM = 4  # slots in a row within half the limit, which end an alarm
SEASON = 60 * DAY  # between two changes of the clocks, at least


@dataclass(eq=False)
class Cycle:
    seconds: int
    turns_needed: int
    means: F32  # slots by channels
    errors: F32  # mean squares
    visits: F32
    maxima: BlockMaxima
    pooled: F32  # the mean of `errors`
    limits: F32
    last: F32  # the last slot's deviations
    calm: F32  # slots since a channel under an alarm was last off schedule, and -1 for the others
    sums: F64  # of the open slot: the values, and their count
    slot: int = -1  # the open one, counted from 1970

    @classmethod
    def of(cls, seconds: int, slots: int, turns: int, d: int) -> Self:
        means, errors, visits = np.zeros((3, slots, d), np.float32)
        limits, last, calm = (np.full(d, value, np.float32) for value in (np.inf, 0, -1))
        maxima = BlockMaxima.of(1, d)
        return cls(
            seconds, turns, means, errors, visits, maxima, np.zeros(d, np.float32), limits, last, calm, np.zeros((2, d))
        )

    def deviations(self, values: F64, slot: int) -> F64:
        place = slot % len(self.visits)
        deviations = (values - self.means[place]) / self._error(place)
        return np.where((self.visits[place] >= self.turns_needed) & (values == values), deviations, 0)

    def learn(self, values: F64, slot: int, lasting: F64, margin: float) -> None:
        place, given, present = slot % len(self.visits), values == values, self.maxima.present[0]
        tested = self.visits[place] >= self.turns_needed
        np.maximum(present, np.minimum(lasting, self.limits), out=present, where=tested, casting="unsafe")
        visits = self.visits[place] = np.minimum(self.visits[place] + given, MEMORY)
        miss = np.where(given, values - self.means[place], 0)
        if self.calm.max() >= 0:  # a fault moves a slot only a little, and a new timetable does so in the end
            reach = np.where(self.calm < 0, np.inf, LEAST_LIMIT / 2 * self._error(place))
            miss = np.clip(miss, -reach, reach)
        self.means[place] += miss / np.maximum(visits, 1)
        self.errors[place] += given * (visits > 1) * (miss**2 - self.errors[place]) / np.maximum(visits - 1, 1)
        self.maxima.filled += bool(tested.any())
        if not self.maxima.rows_left:
            self.maxima.close_block()
            (usual, rows), known = self.maxima.usual(), self.visits >= self.turns_needed
            slots = np.maximum(known.sum(axis=0), 1)
            centre, self.pooled[:] = (self.means * known).sum(axis=0) / slots, (self.errors * known).sum(axis=0) / slots
            patterned = (((self.means - centre) ** 2 * known).sum(axis=0) > slots * self.pooled) & (
                rows[0] >= 2 * slots
            )
            limits = np.where(patterned, margin * np.maximum(MULTIPLE * usual[0], LEAST_LIMIT), np.inf)
            np.copyto(self.limits, limits, where=self.calm < 0, casting="unsafe")

    def _error(self, place: int) -> F32:
        """A slot's own rests on few turns, so it is never taken to be under that of all slots."""
        return np.sqrt(np.maximum(self.errors[place], self.pooled) + 1e-12)


@dataclass(eq=False)
class Calendar:
    cycles: list[Cycle]
    shift: int = 0  # seconds by which the plant's clock is taken to be ahead of the rows'
    shifted_at: float = 0.0
    shift_before: int = 0

    @classmethod
    def of(cls, d: int) -> Self:
        return cls([Cycle.of(*cycle, d) for cycle in CYCLES])

    def advance(self, rows: F32, times: F64, policy: Policy, margin: float, learn: bool) -> list[Change]:
        """`times` are by the clock on the wall. Values and expected values are in the units of `rows`."""
        changes, finest = list[Change](), (times // CYCLES[0][0]).astype(np.int64)
        starts = [0, *(np.flatnonzero(finest[1:] != finest[:-1]) + 1).tolist()]
        present = rows == rows
        sums = np.stack(
            [np.add.reduceat(part, starts, dtype=float) for part in (np.where(present, rows, 0), present)], 1
        )
        for at, total in zip(starts, sums, strict=True):
            for cycle in self.cycles:
                slot = int(times[at] // cycle.seconds)
                if slot != cycle.slot:
                    if cycle.slot >= 0:
                        self._close(cycle, at, policy, margin, learn, changes)
                    cycle.slot, cycle.sums[:] = slot, 0
                cycle.sums += total
        return changes

    def widen(self, d: int) -> None:
        for place, old in enumerate(self.cycles):
            new = self.cycles[place] = Cycle.of(old.seconds, len(old.visits), old.turns_needed, d)
            arrays = attrgetter("means", "errors", "visits", "pooled", "limits", "last", "calm", "sums")
            copy_channels(arrays(new), arrays(old))
            new.maxima, new.slot = old.maxima.widened(d), old.slot
        self.forget(list(range(len(old.limits), d)))

    def forget(self, channels: list[int]) -> None:
        for cycle in self.cycles:
            cycle.visits[:, channels] = cycle.means[:, channels] = cycle.errors[:, channels] = 0
            cycle.limits[channels], cycle.calm[channels] = np.inf, -1

    def accept(self) -> None:
        for cycle in self.cycles:
            cycle.limits[cycle.calm >= 0], cycle.calm[:], cycle.last[:] = np.inf, -1, 0

    def _close(self, cycle: Cycle, at: int, policy: Policy, margin: float, learn: bool, changes: list[Change]) -> None:
        with np.errstate(invalid="ignore"):
            values, now = cycle.sums[0] / cycle.sums[1], float(cycle.slot * cycle.seconds)
        slot = cycle.slot + self.shift // cycle.seconds
        deviations = cycle.deviations(values, slot)
        lasting = np.minimum(np.abs(deviations), np.abs(cycle.last)) * (deviations * cycle.last > 0)
        if (over := (lasting > cycle.limits) & (cycle.calm < 0)).any():
            if self._follow_summer_time(cycle, values, now):
                cycle.last[:] = 0
                return
            for j in np.flatnonzero(over).tolist():
                usual, size = float(cycle.means[slot % len(cycle.visits), j]), float(lasting[j] / cycle.limits[j])
                age = 2 * int(cycle.sums[1, j])
                changes.append(Change(at, Stage.BEGAN, SCHEDULE, j, size, values[j], usual, deviations[j], age))
            cycle.calm[over] = 0
        if (alarmed := cycle.calm >= 0).any():
            cycle.calm[alarmed] = np.where(2 * np.abs(deviations) > cycle.limits, 0, cycle.calm + 1)[alarmed]
            for j in np.flatnonzero(cycle.calm >= CALM).tolist():
                changes.append(Change(at, Stage.ENDED, SCHEDULE, j, 0.0, cause=RECOVERED))
                cycle.calm[j] = -1
        cycle.last[:] = deviations
        if learn:
            cycle.learn(values if policy.adopts else np.where(alarmed, np.nan, values), slot, lasting, margin)

    def _follow_summer_time(self, cycle: Cycle, values: F64, now: float) -> bool:
        """Move the clock by an hour if that explains this slot. If the next day does not bear it out, move it back."""
        if now - self.shifted_at < SEASON:
            if now - self.shifted_at < DAY and self.shift != self.shift_before:
                self.shift = self.shift_before
            return False
        if not 0 < now < 5e9 or (date(1970, 1, 1) + timedelta(now // DAY)).month not in SUMMER_TIME_MONTHS:
            return False
        for shift in (shift for shift in (self.shift + HOUR, self.shift - HOUR) if abs(shift) <= HOUR):
            if (np.abs(cycle.deviations(values, cycle.slot + shift // cycle.seconds)) <= cycle.limits / 2).all():
                self.shift_before, self.shift, self.shifted_at = self.shift, shift, now
                return True
        return False
