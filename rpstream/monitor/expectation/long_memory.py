"""The long memory as the monitor uses it: rows go in, and expected values and the changes of excursions come out."""

from dataclasses import dataclass

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, copy_channels, widened
from rpstream.monitor.change import ACCEPTED, ADOPTED, Change
from rpstream.monitor.expectation import residuals as r
from rpstream.monitor.expectation.drift import Drift
from rpstream.monitor.expectation.excursions import TOLD, Excursions
from rpstream.monitor.expectation.guilt import largest_errors
from rpstream.monitor.expectation.limits import BAND
from rpstream.monitor.expectation.model import in_units, no_tracks, room_for
from rpstream.monitor.expectation.residuals import Foreseen
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.policy import LONG_STAY, Policy
from rpstream.monitor.switches import ON

FLAGGED = 3  # rows at the start of an offset, which are enough for an incident
WIDEST_EXACT = 64  # channels up to which `expected` masks each in turn; a wider row masks only its worst
DRIFT_EVERY = 256  # rows between looks


@dataclass(eq=False)
class LongMemory(Excursions):
    unflagged: int = 0  # rows at the start of the latest excursion that are yet to be flagged
    drift: Drift | None = None

    def test(self, rows: F64) -> Foreseen:
        out = room_for(*rows.shape)
        self.follow(rows, out, False)
        if self.any_counter:
            out.expected[:, self.counters] = np.nan
        return out

    def update(self, rows: F64, policy: Policy, changes: list[Change], news: News) -> Foreseen:
        whole, done, count = room_for(*rows.shape), 0, len(rows)
        if self.unmet:
            self.meet(rows)
        while done < count:
            rest, out = (rows[done:], whole.since(done)) if done else (rows, whole)
            taken, attend = self.follow(rest if count == 1 else rest[: self._rows_until_due()], out, True)
            if self.any_counter:
                whole.expected[done : done + taken, self.counters] = np.nan
            self.seen, done = self.seen + taken, done + taken
            if attend:
                self._attend(rows[done - 1], done - 1, policy, changes)
            if self.unflagged:
                self._flag(whole.summary[done - 1])
            if self.seen % DRIFT_EVERY == 0:
                self._look_for_drift(done - 1, news)
            if not self.fixed:
                self._count(taken)
        return whole

    def learn_reference(self, rows: F64) -> None:
        """Take rows that are known to be normal: each is measured before it is learned, and none raises an alarm."""
        out = room_for(min(len(rows), LONG_STAY), rows.shape[1])
        self.meet(rows)
        unlimited = self.tracks._replace(limits=np.full_like(self.tracks.limits, np.inf))
        while len(rows):
            taken, _ = self.follow(rows[: min(self.next_fit - self.seen, self.maxima.rows_left)], out, True, unlimited)
            self.seen, rows = self.seen + taken, rows[taken:]
            self._count(taken)
        self.refit(wait=False)
        self.set_limits()
        self.break_order()
        self.tracks.statistics[:] = 0

    def freeze(self, fixed: bool) -> None:
        if fixed != self.fixed:
            self.fixed = fixed
            self.refit(wait=not fixed)
            self.set_limits()

    def break_order(self) -> None:
        self.forget_last(r.LAST_RESIDUALS)
        self.forget_last(r.LAST_READINGS)

    def expected(self, row: F64) -> F64:
        """With no channel having a say in its own expected value, and the worst none in the others'."""
        scaled, noise = in_units(row, self.origin, self.unit), np.maximum(self.noise, 1e-9)
        mask, stand_in = self.tracks.alarmed | np.isnan(row), np.where(np.isnan(row), self.origin, row)

        def without(j: int) -> F32:
            return self.masked(stand_in, mask | (np.arange(len(row)) == j))

        def unexplained(j: int) -> float:
            return float(np.nansum(np.delete(np.log1p(((scaled - without(j)) / noise) ** 2) * ~mask, j)))

        errors = np.nan_to_num(scaled - without(-1)) * ~mask
        worst = min(largest_errors(self.fit, errors, ~self.setting.inputs), key=unexplained)
        mask[worst] |= abs(errors[worst]) > BAND * noise[worst]
        expected = without(-1)
        for j in np.flatnonzero(~mask).tolist() if len(row) <= WIDEST_EXACT else ():
            expected[j] = without(j)[j]
        return self.origin + self.unit * np.where(self.fit.gain > 0, expected, self.tracks.series[r.READING])

    def accept(self) -> None:
        """The present is normal."""
        if self.standing:
            self.adopt(np.flatnonzero(self.tracks.alarmed), 0, ACCEPTED, [])

    def is_among(self, rows: F64) -> bool:
        """Whether there are excursions, and each of their channels now reads as these rows do."""
        channels = self.tracks.alarmed
        given, slack = in_units(rows, self.origin, self.unit)[:, channels], BAND * self.noise[channels]
        now = self.tracks.series[r.LAST_READINGS, channels]
        return self.standing and not (np.fmin.reduce(np.abs(given - now), axis=0) > slack).any()

    def relearn(self, channels: I64) -> None:
        self.start_relearning(channels)
        self.drift, self.other_level[channels] = None, np.nan  # so that the old one is not remembered

    def release(self, channels: list[int]) -> None:
        """These channels are no longer tested."""
        self.end(np.array(channels)[self.tracks.alarmed[channels]], 0, ADOPTED, [], False)
        self.drift, self.tracks.statistics[:, channels] = None, 0

    def widen(self, d: int) -> None:
        """More channels, of which nothing is known yet."""
        blank, sample = no_tracks(d), self.sample
        copy_channels(blank, self.tracks)
        self.origin, self.unit = widened(self.origin, d, np.nan), widened(self.unit, d, 1)
        self.counters, self.other_level = widened(self.counters, d), widened(self.other_level, d)
        self.tracks, self.maxima, self.drift = blank, self.maxima.widened(d), None
        sample.rows = widened(sample.rows, d, np.nan)
        sample.queue = sample.queue._replace(rows=widened(sample.queue.rows, d, np.nan))
        self.sample_changed()

    def _rows_until_due(self) -> int:
        ahead = 1 if self.unflagged else DRIFT_EVERY - self.seen % DRIFT_EVERY
        return ahead if self.fixed else min(ahead, self.next_fit - self.seen, self.maxima.rows_left)

    def _count(self, rows: int) -> None:
        self.maxima.filled += rows
        if self.maxima.filled == self.maxima.length:
            self.close_block()
        if self.seen >= self.next_fit:
            self.refit()

    def _attend(self, row: F64, at: int, policy: Policy, changes: list[Change]) -> None:
        if self.standing:
            self.review(at, policy, changes)
        first, new, table = not self.standing, self.begin(row, policy), self.tracks.excursions
        self.tell(new, at, changes)
        if len(new) and first and table[r.KIND, new[0]] >= r.RESIDUAL_MEAN:
            self.unflagged = FLAGGED * ON.unfamiliar
        if (table[r.KIND, new] < r.RESIDUAL_MEAN).any():
            self.drift = None  # what follows a jump is no creep

    def _look_for_drift(self, at: int, news: News) -> None:
        if not self.drift:
            self.drift = None if self.standing else Drift.of(self)
        elif (moved := self.drift.told_of(self)) is not None:
            news.append(("drift", {"deviations": moved, "at": at}))

    def _flag(self, summary: F64) -> None:
        """The first rows of an offset are outliers, since the window may have followed it."""
        self.unflagged -= 1
        table = self.tracks.excursions
        if (sizes := table[r.SIZE] * self.tracks.alarmed * (table[r.ROLE] == TOLD)).any():
            j = sizes.argmax()
            summary[[r.EXCESS, r.CHANNEL, r.DEVIATION]] = sizes[j], j, table[r.PEAK_ERROR, j] / max(self.noise[j], 1e-9)
