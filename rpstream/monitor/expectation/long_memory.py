"""Following each channel against its expected value: which one is guilty, for how long, and when that is adopted.

A channel that passes a limit starts an *excursion*. While any lasts, no row enters the memory. It ends when the
channel's statistics have been well under their limits for `HOLD` rows, or when its change is adopted.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.change import ADOPTED, HIGH, JUMP, OFFSET, RECOVERED, Change, Stage
from rpstream.monitor.expectation import residuals as r
from rpstream.monitor.expectation.block_maxima import UNMEASURED
from rpstream.monitor.expectation.drift import Drift
from rpstream.monitor.expectation.model import BAND, Model, in_units, no_tracks, room_for
from rpstream.monitor.expectation.residuals import Foreseen
from rpstream.monitor.expectation.sample import DROPPED, NORMAL
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.policy import LONG_STAY, Policy
from rpstream.monitor.switches import ON

CS=True
HOLD = 32  # rows of calm that end an excursion
MARGINAL_STAY = 384  # rows after which a change is adopted that has not become plain
SUSPECTS, NEARLY = 16, 0.85  # channels that are weighed for guilt, and the share of the best's case that names a second
MOST_GUILTY = 4  # channels whose share in the others' residuals is taken out, one after another
FLAGGED = 3  # rows
KEPT, KEPT_EVERY = 64, 4  # rows of an excursion that stand for it if it is adopted, and their spacing after the first
ALLOWANCE = 0.25  # of an adopted change
WIDEST_EXACT = 64  # channels up to which `expected` masks each in turn; a wider row masks only its worst
DRIFT_EVERY = 256  # rows between looks


@dataclass
class Excursion:
    channel: int
    statistic: int
    began: int
    size: float  # at its start, over its limit
    base: float  # the series before a jump
    jump: float
    value: float  # with `expected`, at its start
    expected: float
    told: bool  # a harmless one is not, and only masks its channel
    relearning: bool = False


@dataclass(eq=False)
class LongMemory(Model):
    excursions: list[Excursion] = field(default_factory=list)
    recent: F32 | None = None  # a ring of rows since the first of them began
    since: int = 0
    unflagged: int = 0  # rows at the start of the latest that are yet to be flagged
    drift: Drift | None = None

    def test(self, rows: F64) -> Foreseen:
        out = room_for(*rows.shape)
        self.follow(np.ascontiguousarray(rows), out, False)
        if self.any_counter:
            out.expected[:, self.counters] = np.nan
        return out

    def update(self, rows: F64, policy: Policy, changes: list[Change], news: News) -> Foreseen:
        whole, done, rows = room_for(*rows.shape), 0, np.ascontiguousarray(rows)
        if self.unmet:
            self.meet(rows)
        while done < len(rows):
            end = len(rows) if self.fixed else done + min(self.next_fit - self.seen, self.maxima.rows_left)
            end = done + 1 if self.unflagged else end
            if self.drift:
                end = min(end, done + DRIFT_EVERY - self.seen % DRIFT_EVERY)
            count, attend = self.follow(rows[done:end], whole.since(done), True)
            if self.any_counter:
                whole.expected[done : done + count, self.counters] = np.nan
            if self.excursions:
                self._keep_recent(rows[done : done + count])
            self.seen, done = self.seen + count, done + count
            if attend:
                self._review(done - 1, policy, changes)
                self._begin(rows[done - 1], done - 1, policy, changes)
            if self.unflagged:
                self._flag(whole.summary[done - 1])
            if self.drift and self.seen % DRIFT_EVERY == 0 and (moved := self.drift.told_of(self)) is not None:
                news.append(("drift", {"deviations": moved, "at": done - 1}))
            if not self.fixed:
                self.maxima.filled += count
                if not self.maxima.rows_left:
                    self.close_block()
                if self.seen >= self.next_fit:
                    self.refit()
        return whole

    def learn_reference(self, rows: F64) -> None:
        """Take rows that are known to be normal: each is measured before it is learned, and none raises an alarm."""
        rows, out = np.ascontiguousarray(rows), room_for(min(len(rows), LONG_STAY), rows.shape[1])
        self.meet(rows)
        unlimited = self.tracks._replace(limits=np.full_like(self.tracks.limits, np.inf))
        while len(rows):
            count, _ = self.follow(rows[: min(self.next_fit - self.seen, self.maxima.rows_left)], out, True, unlimited)
            self.seen, self.maxima.filled, rows = self.seen + count, self.maxima.filled + count, rows[count:]
            if not self.maxima.rows_left:
                self.close_block()
            if self.seen >= self.next_fit:
                self.refit()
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
        mask, plain = self.tracks.alarmed.copy(), self._masked(row, self.tracks.alarmed)
        errors = np.nan_to_num(in_units(row, self.origin, self.unit) - plain) * ~mask
        worst = self._likeliest(row, errors)
        mask[worst] |= abs(errors[worst]) > BAND * self.noise[worst]
        stand_in = np.where(np.isnan(row), self.origin, row)
        expected = self._masked(stand_in, mask | np.isnan(row))
        for j in np.flatnonzero(~mask) if len(row) <= WIDEST_EXACT else ():
            expected[j] = self._masked(stand_in, mask | np.isnan(row) | (np.arange(len(row)) == j))[j]
        return self.origin + self.unit * np.where(self.fit.gain > 0, expected, self.tracks.series[r.READING])

    def adopt(self, excursions: list[Excursion], at: int, cause: str, changes: list[Change]) -> None:
        """Some of the latest rows enter the memory at once, and it moves by what they leave unexplained of the rest."""
        channels, rows = [excursion.channel for excursion in excursions], self._recent_rows()
        relearned = all(excursion.relearning for excursion in excursions)
        if not relearned:
            self.sample.settle(NORMAL)
        moved = np.nan_to_num(np.abs(self.tracks.series[r.ERROR, channels]))
        self.allowance[channels] = np.maximum(self.allowance[channels], ALLOWANCE * moved * (not relearned))
        for excursion in excursions:
            self._end(excursion, at, cause, changes)
        self.refit(wait=False)
        if len(rows) >= 2:
            if not relearned:
                self.sample.admit(rows[::2].repeat(2, axis=0), np.arange(len(rows[::2]) * 2), self.seen)
                self.sample_changed()
            others, mask = rows[1::2], self.tracks.alarmed.copy()
            mask[[excursion.channel for excursion in excursions if excursion.relearning]] = True
            errors = (others - self._masked(self.origin + self.unit * others, mask))[:, channels]
            self.sample.rows[:, channels] += np.nansum(errors, axis=0) / np.maximum((errors == errors).sum(axis=0), 1)
        self.tracks.statistics[:, channels] = 0
        self.sample_changed()
        self.set_limits()

    def is_among(self, rows: F64) -> bool:
        """Whether there are excursions, and each of their channels now reads as these rows do."""
        channels = [excursion.channel for excursion in self.excursions]
        given, slack = in_units(rows, self.origin, self.unit)[:, channels], BAND * self.noise[channels]
        now = self.tracks.series[r.LAST_READINGS, channels]
        return bool(channels and not (np.fmin.reduce(np.abs(given - now), axis=0) > slack).any())

    def relearn(self, channels: I64) -> None:
        """They are masked and untold for `KEPT` rows, and then their new level is adopted."""
        for j in channels.tolist():
            self.excursions = [excursion for excursion in self.excursions if excursion.channel != j]
            self._start(Excursion(j, r.RESIDUAL_MEAN, self.seen, 0.0, 0.0, 0.0, 0.0, 0.0, False, True), LONG_STAY)
            self.tracks.excursions[[r.DUE, r.NEXT_SIZE], j] = self.seen + KEPT, np.inf
        self.since = self.seen

    def release(self, channels: list[int]) -> None:
        """These channels are no longer tested."""
        for excursion in [excursion for excursion in self.excursions if excursion.channel in channels]:
            self._end(excursion, 0, ADOPTED, [], False)
        self.tracks.statistics[:, channels] = 0

    def widen(self, d: int) -> None:
        """More channels, of which nothing is known yet."""
        more, blank = d - len(self.unit), no_tracks(d)

        def padded(array: np.ndarray, value: float) -> np.ndarray:
            return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, more)], constant_values=value)

        for new, old in zip(blank, self.tracks, strict=True):
            new[..., : old.shape[-1]] = old
        self.origin, self.unit, self.counters = (
            padded(self.origin, np.nan),
            padded(self.unit, 1),
            padded(self.counters, 0),
        )
        self.allowance = padded(self.allowance, 0)
        self.tracks, self.maxima, sample = blank, self.maxima.widened(d), self.sample
        sample.rows, sample.queue = (
            padded(sample.rows, np.nan),
            sample.queue._replace(rows=padded(sample.queue.rows, np.nan)),
        )
        self.recent = None if self.recent is None else padded(self.recent, np.nan)
        self.drift = None
        self.sample_changed()

    def _flag(self, summary: F64) -> None:
        """The first rows of an offset are outliers, enough for an incident: the window may have followed it."""
        self.unflagged -= 1
        if excursion := next((e for e in self.excursions if e.told), None):
            j, error = excursion.channel, excursion.value - excursion.expected
            summary[[r.EXCESS, r.CHANNEL, r.DEVIATION]] = excursion.size, j, error / max(self.noise[j], 1e-9)

    def _masked(self, rows: F64, mask: np.ndarray) -> F32:
        """Expected values, in the frame's units, without the `mask`ed channels."""
        out = room_for(*np.atleast_2d(rows).shape)
        self.follow(np.ascontiguousarray(np.atleast_2d(rows)), out, False, self.tracks._replace(alarmed=mask))
        return out.expected.reshape(rows.shape)

    def _keep_recent(self, rows: F64) -> None:
        ages = np.arange(len(rows)) + self.seen - self.since
        chosen = (ages < KEPT) | (ages % KEPT_EVERY == 0)
        if self.recent is not None and chosen.any():
            slots = np.where(ages < KEPT, ages, ages // KEPT_EVERY % KEPT)[chosen]
            self.recent[slots] = in_units(rows[chosen], self.origin, self.unit)

    def _recent_rows(self) -> F32:
        return self.sample.rows[:0] if self.recent is None else self.recent[: self.seen - self.since].copy()

    def _likeliest(self, row: F64, errors: F32) -> int:
        """Of the channels with the largest errors, the one without which the others are nearest to what is expected."""
        noise, scaled = np.maximum(self.noise, 1e-9), in_units(row, self.origin, self.unit)
        sizes = np.abs(errors) * self.fit.gain * np.sqrt(self.fit.freedom) * ~self.setting.inputs

        def left_without(j: int) -> float:
            mask = self.tracks.alarmed | (np.arange(len(row)) == j)
            return np.nansum(np.log1p(((scaled - self._masked(row, mask)) / noise) ** 2), where=~mask)

        return min(np.argsort(-sizes, kind="stable")[:MOST_GUILTY].tolist(), key=left_without)

    def _begin(self, row: F64, at: int, policy: Policy, changes: list[Change]) -> None:
        """Start an excursion for each channel that is over a limit, unless another's fault explains that."""
        tracks, found = self.tracks, dict[int, tuple[int, float]]()
        statistics, taken = tracks.statistics, tracks.alarmed.copy()
        while (ratios := np.nan_to_num(np.abs(statistics) / tracks.limits) * ~taken).max() > 1:
            if len(found) >= MOST_GUILTY:
                rest = np.flatnonzero(ratios.max(axis=0) > 1).tolist()
                found |= {j: (int(ratios[:, j].argmax()), float(ratios[:, j].max())) for j in rest}
                break
            statistic, j = divmod(int(ratios.argmax()), len(taken))
            size = float(ratios[statistic, j])
            guilty = self._guilty(statistic, j, taken) if statistic in (r.RESIDUAL_JUMP, r.RESIDUAL_MEAN) else [j]
            found |= dict.fromkeys(guilty, (statistic, size))
            taken[guilty] = True
            response = self._responses(guilty[:1])[0] * ~taken
            for each in (r.RESIDUAL_JUMP, r.RESIDUAL_MEAN):
                statistics[each] -= np.nan_to_num(statistics[each, guilty[0]]) * response
        if found:
            expected, noise = self._masked(row, taken), self.noise
            for j, (statistic, size) in found.items():
                self._raise(j, statistic, size, row[j], float(expected[j]), float(noise[j]), at, policy, changes)
            self.forget_last(r.LAST_RESIDUALS)

    def _guilty(self, statistic: int, over: int, taken: Bools) -> list[int]:
        """The channel whose fault alone best explains all the residuals, and any other that does nearly as well.

        This is a reconstruction-based contribution (Alcala and Qin, 2009), with each residual in units of its limit.
        """
        weights = ~taken / self.tracks.limits[statistic].astype(np.float64)
        ratios = np.nan_to_num(self.tracks.statistics[statistic]) * weights
        suspects = np.argsort(-np.abs(ratios), kind="stable")[:SUSPECTS]
        patterns = self._responses(suspects) * weights
        amounts = patterns @ ratios / np.maximum((patterns**2).sum(axis=1), 1e-300)
        accounts = (2 * np.abs(ratios[over] - amounts * patterns[:, over]) < abs(ratios[over])) | (suspects == over)
        explained = amounts * (patterns @ ratios) * (accounts & (weights[suspects] > 0))
        best = np.argsort(-explained, kind="stable")[:2]
        return [int(suspects[k]) for k in best if explained[k] >= NEARLY * explained[best[0]] > 0] or [over]

    def _responses(self, channels: Any) -> F32:
        """For each of these channels, every channel's residual when that one alone is off by one."""
        fit = self.fit
        shared = -(fit.loadings[channels] @ fit.transposed) * fit.gain[channels, None]
        responses = np.divide(shared, fit.freedom * fit.gain, out=np.zeros_like(shared), where=fit.gain > 0)
        responses[np.arange(len(channels)), channels] = 1
        return responses

    def _raise(
        self,
        j: int,
        statistic: int,
        size: float,
        value: float,
        expected: float,
        noise: float,
        at: int,
        policy: Policy,
        changes: list[Change],
    ) -> None:
        series, statistics, now = self.tracks.series, self.tracks.statistics, self.seen - 1
        reading = float((value - self.origin[j]) / self.unit[j])
        jump = base = 0.0
        if statistic < r.RESIDUAL_MEAN:
            age, median = 1, series[r.LAST_READINGS + 2, j]
            moved = np.nan_to_num(statistics[r.READING_JUMP, j])
            reading, jump, base = median if median == median else reading, float(moved), float(median - moved)
            if statistic == r.READING_JUMP and not (abs(reading - expected) > abs(jump) / 2 and self.fit.gain[j]):
                expected = base  # the others moved with it, so its own past says more
        else:
            age, error = int(series[r.AGE, j]), reading - expected
            # One row may hide a small offset in its noise, and then the last few speak instead.
            if not error * np.sign(statistics[statistic, j]) > BAND * noise:
                reading, error = float(series[r.READING, j]), float(series[r.ERROR, j])
                error = error if statistic == r.RESIDUAL_MEAN else float(statistics[statistic, j])
                error = max(error / statistics[statistic, j], 1) * statistics[statistic, j]
            expected = reading - error
        excursion = Excursion(j, statistic, now - age, size, base, jump, float(reading), float(expected), False)
        if statistic >= r.RESIDUAL_MEAN and abs(series[r.ERROR, j]) < 2 * max(abs(statistics[statistic, j]), noise):
            self.drift = self.drift or Drift.of(self)
            self.drift.watch(j, noise)
        table = self.tracks.excursions
        self._start(excursion, HOLD)
        table[r.NEXT_SIZE, j] = 2 ** math.ceil(math.log2(size))
        table[r.DUE, j] = now + MARGINAL_STAY
        # Each coming counts once toward making its like routine.
        present = self.maxima.present[:, j]
        present[:] = np.fmax(present, np.abs(statistics[:, j])) if policy.adopts else UNMEASURED
        self._tell_unless_harmless(excursion, excursion.value - excursion.expected, at, changes)

    def _start(self, excursion: Excursion, hold: float) -> None:
        if not self.excursions:
            self.recent, self.since = np.full((KEPT, len(self.unit)), np.nan, np.float32), self.seen
            self.unflagged = FLAGGED * (ON.unfamiliar and excursion.statistic >= r.RESIDUAL_MEAN)
        self.excursions.append(excursion)
        self.sample.withhold_since(excursion.began)
        j = excursion.channel
        self.tracks.alarmed[j], self.tracks.excursions[:, j] = True, 0
        self.tracks.excursions[[r.LAST_HIGH, r.HOLD], j] = self.seen - 1, hold

    def _tell_unless_harmless(self, excursion: Excursion, error: float, at: int, changes: list[Change]) -> None:
        j, setting = excursion.channel, self.setting
        harmless = setting.harmless_rise[j] if error > 0 else setting.harmless_fall[j]
        if abs(error) * self.unit[j] >= harmless:
            excursion.told = True
            changes.append(self._change(excursion, Stage.BEGAN, at, self.seen - 1 - excursion.began))
        else:
            self.tracks.excursions[r.DUE, j] = self.seen + r.SHORT_SPAN

    def _review(self, at: int, policy: Policy, changes: list[Change]) -> None:
        table, series, now, due = self.tracks.excursions, self.tracks.series, self.seen - 1, []
        standing = len(self.excursions)
        for excursion in list(self.excursions):
            j = excursion.channel
            if (size := self._size_of(excursion)) > table[r.NEXT_SIZE, j]:
                table[r.NEXT_SIZE, j] = 2 ** math.ceil(math.log2(size))
                if excursion.told:
                    changes.append(self._change(excursion, Stage.GREW, at, now - excursion.began))
            if now - table[r.LAST_HIGH, j] >= table[r.HOLD, j]:
                reading, (low, high) = series[r.READING, j], self.fit.span[:, j]
                back = abs(reading - excursion.base) <= abs(excursion.jump) / 2 or not excursion.jump
                if back or low - abs(excursion.jump) / 2 <= reading <= high + abs(excursion.jump) / 2:
                    self._end(excursion, at, RECOVERED if back else ADOPTED, changes, policy.adopts)
                    continue
                table[r.LAST_HIGH, j] = now  # it has jumped to where it has never been, and is still there
            if now >= table[r.DUE, j]:
                stay = LONG_STAY if self._size_of(excursion) >= HIGH else MARGINAL_STAY
                table[r.DUE, j] = now + (r.SPAN if excursion.told else r.SHORT_SPAN)
                if excursion.relearning or (policy.adopts and now - excursion.began >= stay):
                    due.append(excursion)
                elif not excursion.told:
                    error, excursion.value = float(series[r.ERROR, j]), float(series[r.READING, j])
                    excursion.expected = excursion.value - error
                    self._tell_unless_harmless(excursion, error, at, changes)
        if any(not excursion.relearning for excursion in due):  # those that began soon after are the same change
            due += [e for e in self.excursions if e not in due and now - e.began >= MARGINAL_STAY]
        if due:
            self.adopt(due, at, ADOPTED, changes)
        elif len(self.excursions) < standing:
            self.set_limits()

    def _end(self, excursion: Excursion, at: int, cause: str, changes: list[Change], teach: bool = True) -> None:
        j, tracks = excursion.channel, self.tracks
        if excursion.told:
            age = self.seen - 1 - int(tracks.excursions[r.PEAK_AT, j] if self._peaked(excursion) else excursion.began)
            changes.append(self._change(excursion, Stage.ENDED, at, age)._replace(cause=cause))
        present = self.maxima.present[:, j]
        present[r.RESIDUAL_MEAN :] = np.maximum(present[r.RESIDUAL_MEAN :], tracks.excursions[r.WORST :, j])
        if not teach or excursion.relearning:
            present[:] = UNMEASURED
        elif CS and cause == ADOPTED and self.seen - excursion.began >= MARGINAL_STAY:
            self.maxima.count_since(self.seen - excursion.began, j)
        self.excursions.remove(excursion)
        tracks.alarmed[j] = False
        if not self.excursions:
            self.sample.settle(DROPPED)
            self.recent, self.unflagged = None, 0
        self.forget_last(r.LAST_RESIDUALS)

    def _size_of(self, excursion: Excursion) -> float:
        """The most that it has been over a limit."""
        tracks, j = self.tracks, excursion.channel
        return max(excursion.size, *(tracks.excursions[r.WORST :, j] / tracks.limits[r.RESIDUAL_MEAN :, j]))

    def _peaked(self, excursion: Excursion) -> bool:
        return bool(self.tracks.excursions[r.PEAK, excursion.channel] > abs(excursion.value - excursion.expected))

    def _change(self, excursion: Excursion, stage: Stage, at: int, age: int) -> Change:
        j, value, error = excursion.channel, excursion.value, excursion.value - excursion.expected
        if self._peaked(excursion):
            value, error = self.tracks.excursions[[r.PEAK_READING, r.PEAK_ERROR], j]
        value, error = self.origin[j] + self.unit[j] * value, self.unit[j] * error
        deviation = error / (noise * self.unit[j]) if (noise := self.noise[j]) > 0 else 0.0
        reason = JUMP if excursion.statistic < r.RESIDUAL_MEAN else OFFSET
        return Change(at, stage, reason, j, self._size_of(excursion), value, value - error, deviation, age)
