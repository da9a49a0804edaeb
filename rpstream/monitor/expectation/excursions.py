"""A channel that passes a limit starts an *excursion*: how that begins, is told of, grows and ends.

While any lasts, no row enters the memory. It ends when the channel's statistics have been well under their limits for
`HOLD` rows, or when its change is adopted.
"""

from dataclasses import dataclass, field

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.change import ADOPTED, HIGH, JUMP, OFFSET, RECOVERED, Change, Stage
from rpstream.monitor.expectation import residuals as r
from rpstream.monitor.expectation.block_maxima import UNMEASURED
from rpstream.monitor.expectation.guilt import find_guilty
from rpstream.monitor.expectation.model import BAND, Model
from rpstream.monitor.expectation.sample import DROPPED, NORMAL
from rpstream.monitor.policy import LONG_STAY, Policy

MARGINAL_STAY = 384  # rows after which a change is adopted that has not become plain
ALLOWANCE = 0.25  # of an adopted change: what the memory may still get wrong of it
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
        channels, kinds, sizes = find_guilty(self.fit, tracks)
        if not len(channels):
            return channels
        ages = np.where(kinds < r.RESIDUAL_MEAN, 1, tracks.series[r.AGE, channels])
        self.start(channels, self.seen - 1 - ages)
        reading, error, jump = self._onsets(row, channels, kinds)
        table = tracks.excursions
        table[r.KIND, channels], table[r.SIZE, channels], table[r.NEXT_SIZE, channels] = kinds, sizes, _doubled(sizes)
        table[r.PEAK_READING, channels], table[r.PEAK_ERROR, channels] = reading, error
        table[r.BASE, channels], table[r.JUMP, channels] = reading - jump, jump
        # Each coming counts once toward making its like routine.
        present = self.maxima.present
        counted = np.fmax(present[:, channels], np.abs(tracks.statistics[:, channels]))
        present[:, channels] = counted if policy.adopts else UNMEASURED
        self.forget_last(r.LAST_RESIDUALS)
        return channels

    def start(self, channels: I64, began: F64) -> None:
        tracks, table = self.tracks, self.tracks.excursions
        if not self.standing:
            self.standing, tracks.since[0] = True, self.seen
        self.sample.withhold_since(int(began.min()))
        tracks.alarmed[channels], table[:, channels] = True, 0
        table[r.BEGAN, channels] = table[r.PEAK_AT, channels] = began
        table[r.LAST_HIGH, channels] = self.seen - 1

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
            table[r.ROLE, channels], table[r.DUE, channels] = TOLD, table[r.BEGAN, channels] + MARGINAL_STAY
            changes += self._changes(channels, Stage.BEGAN, at)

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
            self.end(channels[calm & known], at, ADOPTED, changes, policy.adopts)
        ages, left = now - table[r.BEGAN], tracks.alarmed[channels]
        stays = np.where(sizes >= HIGH, LONG_STAY, MARGINAL_STAY)
        tracks.excursions[r.DUE, channels] = (table[r.BEGAN] + stays) * (table[r.ROLE] == TOLD)
        if (due := relearning & (ages >= r.KEPT)).any():
            self.adopt(channels[due], at, ADOPTED, changes)
        elif policy.adopts and (left & (ages >= stays)).any():
            same_change = (ages >= MARGINAL_STAY) | ((table[r.ROLE] == UNTOLD) & (sizes < HIGH))
            self.adopt(channels[left & same_change], at, ADOPTED, changes)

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
        tracks.alarmed[channels], tracks.limits[:, channels[self.counters[channels]]] = False, np.inf
        if not tracks.alarmed.any():
            self.standing = False
            self.sample.settle(DROPPED)
        self.forget_last(r.LAST_RESIDUALS)

    def adopt(self, channels: I64, at: int, cause: str, changes: list[Change]) -> None:
        """Some of the latest rows enter the memory at once, and it moves by what they leave unexplained of the rest."""
        tracks, rows = self.tracks, self.tracks.recent[: self.seen - self.tracks.since[0]]
        relearned = channels[tracks.excursions[r.ROLE, channels] == RELEARNING]
        if changed := len(relearned) < len(channels):
            self.sample.settle(NORMAL)
            moved = ALLOWANCE * np.abs(tracks.series[r.ERROR, channels])
            self.allowance[channels] = np.fmax(self.allowance[channels], moved)
        self.end(channels, at, cause, changes)
        self.refit(wait=False)
        if len(rows) >= 2:
            if changed:
                self.sample.admit(rows[::2].repeat(2, axis=0), np.arange(len(rows[::2]) * 2), self.seen)
            others, mask = rows[1::2], tracks.alarmed.copy()
            mask[relearned] = True
            errors = (others - self.masked(self.origin + self.unit * others, mask))[:, channels]
            self.sample.rows[:, channels] += np.nansum(errors, axis=0) / np.maximum((errors == errors).sum(axis=0), 1)
        tracks.statistics[:, channels] = 0
        self.sample_changed()
        self.set_limits()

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
        values, errors = self.origin[channels] + unit * table[r.PEAK_READING], table[r.PEAK_ERROR]
        deviations = errors / np.where(noise > 0, noise, np.inf)
        ages = self.seen - 1 - table[r.PEAK_AT if stage is Stage.ENDED else r.BEGAN]
        columns = np.array([table[r.KIND], self._sizes(channels), values, values - unit * errors, deviations, ages])
        return [
            Change(at, stage, JUMP if kind < r.RESIDUAL_MEAN else OFFSET, j, *figures, int(age), cause)  # type: ignore
            for j, (kind, *figures, age) in zip(channels.tolist(), columns.T.tolist(), strict=True)
        ]


def _doubled(sizes: F64) -> F64:
    """The next power of two."""
    return 2 ** np.ceil(np.log2(sizes))
