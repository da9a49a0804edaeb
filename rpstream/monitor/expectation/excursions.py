"""A channel that passes a limit starts an *excursion*: how that begins, is told of, grows and ends.

While any lasts, no row enters the memory. It ends when the channel's statistics have been well under their limits for
`HOLD` rows, or when its change is adopted.
"""

from dataclasses import dataclass, field

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.blame import band_around
from rpstream.monitor.change import ADOPTED, HIGH, JUMP, OFFSET, RECOVERED, Change, Stage
from rpstream.monitor.expectation import residuals as r
from rpstream.monitor.expectation.block_maxima import UNMEASURED
from rpstream.monitor.expectation.guilt import find_guilty
from rpstream.monitor.expectation.limits import BAND
from rpstream.monitor.expectation.model import Model, from_units
from rpstream.monitor.expectation.prediction import WIDE
from rpstream.monitor.expectation.sample import DROPPED, NORMAL
from rpstream.monitor.policy import LONG_STAY, Policy
from rpstream.monitor.switches import ON

MARGINAL_STAY = 384  # rows after which a change is adopted that has not become plain
FEW, STEADY = 0.25, 3.0  # a step's share of the channels, and its size over the spread about it
MOST_TOLD = 12  # at a time; of a band's further channels only a plain one is
UNTOLD, TOLD, RELEARNING = range(3)  # an excursion's role


@dataclass(eq=False)
class Excursions(Model):
    standing: bool = field(default=False, init=False)  # any

    def __post_init__(self) -> None:
        self.standing = bool(self.tracks.alarmed.any())

    def begin(self, row: F64, policy: Policy) -> I64:
        """Start an excursion for each channel that is over a limit, unless another's fault explains that."""
        tracks = self.tracks

        def deviations(mask: Bools) -> F64:
            return (tracks.series[r.LAST_READINGS] - self.masked(row, mask)) / np.maximum(self.noise, 1e-9)

        channels, kinds, sizes = find_guilty(self.fit, tracks, deviations)
        if not len(channels):
            return channels
        ages = np.where(kinds < r.RESIDUAL_MEAN, 1, tracks.series[r.AGE, channels])
        self.start(channels, self.seen - 1 - ages)
        reading, error, jump = self._onsets(row, channels, kinds)
        # Now that it has no say in its own neighbours, a jump shows its full size.
        sizes = np.fmax(sizes, np.minimum(np.abs(error), np.abs(jump)) / tracks.limits[r.RESIDUAL_JUMP, channels])
        table = tracks.excursions
        table[r.KIND, channels], table[r.SIZE, channels], table[r.NEXT_SIZE, channels] = kinds, sizes, _doubled(sizes)
        table[r.PEAK_READING, channels], table[r.PEAK_ERROR, channels] = reading, error
        table[r.BASE, channels], table[r.JUMP, channels] = reading - jump, jump
        # Each coming counts once toward making its like routine.
        present = self.maxima.present
        counted = np.fmax(present[:, channels], np.abs(tracks.statistics[:, channels]))
        present[:, channels] = counted if policy.adopts else UNMEASURED
        self.forget_last(r.LAST_RESIDUALS)
        other = self.other_level[channels]
        if (returned := 3 * np.abs(error - other) < np.abs(other)).any():
            self.start_relearning(channels[returned])
        return channels[~returned]

    def start_relearning(self, channels: I64) -> None:
        """They are masked and untold for `KEPT` rows, and then their new level is adopted."""
        self.start(channels, np.full(len(channels), self.seen))
        self.tracks.excursions[r.ROLE, channels], self.tracks.since[0] = RELEARNING, self.seen

    def start(self, channels: I64, began: F64) -> None:
        tracks, table = self.tracks, self.tracks.excursions
        if not self.standing:
            self.standing, tracks.since[0] = True, self.seen
        self.sample.withhold_since(int(began.min()))
        tracks.alarmed[channels], table[:, channels] = True, 0
        table[r.BEGAN, channels] = table[r.PEAK_AT, channels] = began
        table[r.LAST_HIGH, channels] = table[r.FOUND, channels] = self.seen - 1

    def tell(self, new: I64, at: int, changes: list[Change]) -> None:
        """Of the `new` excursions in their order, and then of older ones that have become harmful or have room."""
        table, setting = self.tracks.excursions, self.setting
        untold = self.tracks.alarmed & (table[r.ROLE] == UNTOLD)
        room = MOST_TOLD - np.count_nonzero(self.tracks.alarmed & (table[r.ROLE] == TOLD))
        untold[new] = False
        channels = np.concatenate([new, np.flatnonzero(untold)]) if 2 * room > MOST_TOLD else new[:1]
        errors = table[r.PEAK_ERROR, channels] * self.unit[channels]
        channels = channels[(errors >= setting.harmless_rise[channels]) | (-errors >= setting.harmless_fall[channels])]
        if len(channels) and (room > 0 or table[r.SIZE, channels[0]] >= HIGH):
            channels = channels[: max(room, 1)]
            table[r.ROLE, channels], table[r.DUE, channels] = TOLD, table[r.FOUND, channels] + MARGINAL_STAY
            first, *others = self._changes(channels, Stage.BEGAN, at)
            profile = self.tracks.statistics[int(table[r.KIND, first.channel])]
            changes += [first._replace(band=band_around(profile, first.channel)), *others]

    def review(self, at: int, policy: Policy, changes: list[Change]) -> None:
        tracks, now, channels = self.tracks, self.seen - 1, np.flatnonzero(self.tracks.alarmed)
        table, sizes = tracks.excursions[:, channels], self._sizes(channels)
        if (grown := sizes > table[r.NEXT_SIZE]).any():
            tracks.excursions[r.NEXT_SIZE, channels[grown]] = _doubled(sizes[grown])
            changes += self._changes(channels[grown], Stage.GREW, at)
        relearning = table[r.ROLE] == RELEARNING
        if (calm := (now - table[r.LAST_HIGH] >= r.HOLD) & ~relearning).any():
            reading, (low, high) = tracks.series[r.READING, channels], self.fit.span[:, channels]
            half = np.abs(table[r.JUMP]) / 2
            back = (np.abs(reading - table[r.BASE]) <= half) | (half == 0)
            # One that has jumped to where it has never been, and is still there, goes on.
            known = ~back & (low - half <= reading) & (reading <= high + half)
            self.end(channels[calm & back], at, RECOVERED, changes, policy.adopts)
            self.end(channels[calm & known], at, ADOPTED if policy.adopts else RECOVERED, changes, policy.adopts)
        ages, left = now - table[r.FOUND], tracks.alarmed[channels]
        stays = np.where(sizes >= HIGH, LONG_STAY, MARGINAL_STAY)
        ends = table[r.FOUND] + stays if policy.adopts else np.inf
        tracks.excursions[r.DUE, channels] = np.where(table[r.ROLE] == TOLD, ends, 0)
        if (due := relearning & (ages >= r.KEPT)).any():
            self.adopt(channels[due], at, ADOPTED, changes)
        elif policy.adopts and (left & (ages >= stays)).any():
            same_change = (ages >= MARGINAL_STAY) | ((table[r.ROLE] == UNTOLD) & (sizes < HIGH))
            self.adopt(channels[left & same_change], at, ADOPTED, changes)

    def as_if_ended(self) -> list[Change]:
        """Each standing excursion at its peak so far. Otherwise that is told only when it doubles."""
        return self._changes(np.flatnonzero(self.tracks.alarmed), Stage.ENDED, 0)

    def review_soon(self) -> None:
        """The policy may have changed, and with it when an excursion is adopted."""
        self.tracks.excursions[r.DUE] = 0

    def end(self, channels: I64, at: int, cause: str, changes: list[Change], teach: bool = True) -> None:
        if not len(channels):
            return
        tracks, table, present = self.tracks, self.tracks.excursions[:, channels], self.maxima.present
        changes += self._changes(channels, Stage.ENDED, at, cause)
        present[r.RESIDUAL_MEAN :, channels] = np.maximum(present[r.RESIDUAL_MEAN :, channels], table[r.WORST :])
        taught = teach & (table[r.ROLE] != RELEARNING)
        present[:, channels[~taught]] = UNMEASURED
        if cause == ADOPTED:
            ages = self.seen - table[r.BEGAN]
            self.maxima.count_since(ages[lasting := taught & (ages >= MARGINAL_STAY)], channels[lasting])
        tracks.alarmed[channels], tracks.statistics[:, channels] = False, 0
        tracks.limits[:, channels[self.counters[channels]]] = np.inf
        if not tracks.alarmed.any():
            self.standing = False
            self.sample.settle(DROPPED)
        self.forget_last(r.LAST_RESIDUALS)

    def adopt(self, channels: I64, at: int, cause: str, changes: list[Change]) -> None:
        """Either some of the latest rows join the old ones, or these channels' old readings move to their new level."""
        rows = self.tracks.recent[: self.seen - self.tracks.since[0]]
        step = self._step_in(rows, channels)
        joins = step is None
        self.sample.settle(NORMAL if joins else DROPPED)
        self.end(channels, at, cause, changes, joins)
        self.refit(wait=False)
        shifts = self._join(rows, channels) if step is None else step
        self.sample.rows[:, channels] += shifts
        self.other_level[channels] = np.where(np.isnan(self.other_level[channels]) | joins, 0, -shifts)
        self.sample_changed()
        self.set_limits()

    def _step_in(self, rows: F32, channels: I64) -> F64 | None:
        """How far these channels have moved, if they are being relearned, or are few and hold a steady new level.

        A search among many channels cannot tell two levels of a few apart, so such rows must not join the old ones.
        """
        relearning = (self.tracks.excursions[r.ROLE, channels] == RELEARNING).all()
        if not relearning and len(channels) > min(FEW * len(self.unit), MOST_TOLD) * ON.moving_memory:
            return None
        shifts, spreads = self._errors(rows, channels)
        return shifts if relearning or (np.abs(shifts) > STEADY * spreads).all() else None

    def _join(self, rows: F32, channels: I64) -> F64:
        """Half of the rows join the old ones. Returns what these channels then leave unexplained in the other half."""
        self.sample.admit(rows[::2].repeat(2, axis=0), np.arange(len(rows[::2]) * 2), self.seen)
        self.sample_changed()
        if len(self.unit) > WIDE:  # measuring it would cost a second fit
            return np.zeros(len(channels))
        return self._errors(rows[1::2], channels)[0]

    def _errors(self, rows: F32, channels: I64) -> tuple[F64, F64]:
        """The mean and the standard deviation of these channels' errors, or zeros where they have no values."""
        errors = (rows - self.masked(self.origin + self.unit * rows, self.tracks.alarmed))[:, channels]
        counts = np.maximum((errors == errors).sum(axis=0), 1)
        means = np.nansum(errors, axis=0) / counts
        return means, np.sqrt(np.nansum((errors - means) ** 2, axis=0) / counts)

    def _onsets(self, row: F64, channels: I64, kinds: I64) -> tuple[F32, F32, F32]:
        """What to say of these channels as their excursions begin: the reading, its error, and any jump."""
        series, statistics = self.tracks.series[:, channels], self.tracks.statistics[:, channels]
        jumped, median, jump = kinds < r.RESIDUAL_MEAN, series[r.LAST_READINGS + 2], statistics[r.READING_JUMP]
        jump = np.where(jumped & (jump == jump), jump, 0)
        reading = np.where(jumped & (median == median), median, series[r.LAST_READINGS])
        error = reading - self.masked(row, self.tracks.alarmed)[channels]
        # Where the others moved with it, or it has always stood still, its own past says more.
        predicted = (np.abs(error) > np.abs(jump) / 2) & (self.fit.gain[channels] > 0)
        error = np.where((kinds == r.READING_JUMP) & ~predicted, jump, error)
        # One row may hide a small offset in its noise, and then the last few speak instead.
        mean = statistics[kinds, np.arange(len(kinds))]
        sign = np.sign(mean)
        hidden = ~(jumped | (sign * error > BAND * self.noise[channels]))
        lately = sign * np.fmax(sign * series[r.ERROR] * (kinds == r.RESIDUAL_MEAN), np.abs(mean))
        return np.where(hidden, series[r.READING], reading), np.where(hidden, lately, error), jump

    def _sizes(self, channels: I64) -> F64:
        """The most that each has been over a limit."""
        table, limits = self.tracks.excursions, self.tracks.limits[r.RESIDUAL_MEAN :, channels]
        return np.maximum(table[r.SIZE, channels], (table[r.WORST :, channels] / limits).max(axis=0))

    def _changes(self, channels: I64, stage: Stage, at: int, cause: str = RECOVERED) -> list[Change]:
        """For those that are told."""
        if not len(channels := channels[self.tracks.excursions[r.ROLE, channels] == TOLD]):
            return []
        table, unit, noise = self.tracks.excursions[:, channels], self.unit[channels], self.noise[channels]
        values, errors, (low, high) = table[r.PEAK_READING], table[r.PEAK_ERROR], self.fit.span[:, channels]
        deviations, reach = errors / np.where(noise > 0, noise, np.inf), (high - low) / 4
        # With most channels masked, the rest can imply a value that nobody would expect.
        expected = np.clip(values - errors, np.minimum(low, values) - reach, np.maximum(high, values) + reach)
        expected = np.where(self.fit.gain[channels] > 0, expected, values - errors)
        values, expected = from_units(np.array([values, expected]), self.origin[channels], unit)
        ages = self.seen - 1 - table[r.PEAK_AT if stage is Stage.ENDED else r.BEGAN]
        columns = np.array([table[r.KIND], self._sizes(channels), values, expected, deviations, ages])
        return [
            Change(at, stage, JUMP if kind < r.RESIDUAL_MEAN else OFFSET, j, *figures, int(age), cause)  # type: ignore
            for j, (kind, *figures, age) in zip(channels.tolist(), columns.T.tolist(), strict=True)
        ]


def _doubled(sizes: F64) -> F64:
    """The next power of two."""
    return 2 ** np.ceil(np.log2(sizes))
