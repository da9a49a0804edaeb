"""The long memory's model: its sample, its regression and its limits, and when each is renewed."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, Bools
from rpstream.monitor.expectation import residuals as r
from rpstream.monitor.expectation.block_maxima import SHORTEST, UNMEASURED, BlockMaxima
from rpstream.monitor.expectation.limits import BAND, Setting, limit_of_novelty, limits_of
from rpstream.monitor.expectation.prediction import no_masking, work_for
from rpstream.monitor.expectation.regression import SEARCHED, Regression, fit_regression
from rpstream.monitor.expectation.residuals import Foreseen, Frame, Tracks
from rpstream.monitor.expectation.sample import Sample
from rpstream.monitor.jit import lean_kernel
from rpstream.monitor.switches import ON
from rpstream.monitor.verdict import Scale
from rpstream.monitor.window.rows import robust_spread

REFIT_EVERY = 1024  # rows, or half the stream while that is less
ONE_WAY = 0.1  # a channel that turns back in fewer of its moves is a counter or a clock


@dataclass(eq=False)
class Model:
    origin: F64
    unit: F64
    sample: Sample
    counters: Bools  # as of the last fit
    maxima: BlockMaxima
    most_novel: BlockMaxima
    tracks: Tracks
    seen: int
    next_fit: int
    other_level: F32  # from each channel's memory to where that was before it moved; a return there is no fault
    fixed: bool = False  # frozen
    setting: Setting = field(init=False)
    frame: Frame = field(init=False)
    unmet: bool = field(default=False, init=False)
    any_counter: bool = field(default=False, init=False)
    _fit: Regression | None = field(default=None, init=False)  # it follows from the sample, so it is not stored
    _scale: Scale | None = field(default=None, init=False)
    _scratch: Any = field(default=None, init=False)

    @classmethod
    def of(cls, rows: F64, setting: Setting) -> Self:
        """From the first rows of a stream."""
        (origin, spread), d = robust_spread(rows), rows.shape[1]
        unit = np.where(spread > 0, spread, np.where(origin == 0, 1, np.abs(origin)))
        origin[np.isnan(rows).all(axis=0)] = np.nan
        sample = Sample.of(in_units(rows, origin, unit))
        maxima = BlockMaxima.of(r.STATISTICS, d), BlockMaxima.of(1, 1)
        model = cls(origin, unit, sample, np.zeros(d, bool), *maxima, no_tracks(d), 0, 0, np.zeros(d, np.float32))
        steps = np.diff(rows, axis=0)
        model.tracks.series[[r.MOVES, r.FALLS]] = (np.abs(steps) > 0).sum(axis=0), (steps < 0).sum(axis=0)
        model.seen = len(rows)
        model.take_setting(setting)
        model.refit()
        return model

    def meet(self, rows: F64) -> None:
        """A channel that has had no value takes its origin and its unit from its first."""
        for j in np.flatnonzero(np.isnan(self.origin) & (rows == rows).any(axis=0)).tolist():
            self.origin[j] = first = rows[np.argmax(rows[:, j] == rows[:, j]), j]
            self.unit[j] = 1e-3 * abs(first) or 1.0
            self.take_setting(self.setting)

    def take_setting(self, setting: Setting) -> None:
        self.unmet, self._scale = bool(np.isnan(self.origin).any()), None
        self.any_counter = bool(self.counters.any())
        self.setting = setting
        self.frame = Frame(self.origin, self.unit, np.flatnonzero(setting.inputs), r.MOST_HELD * ON.persistent_mean)

    @property
    def fit(self) -> Regression:
        if self._fit is None:
            fit = self._fit = fit_regression(self.sample.rows[: self.sample.count], self.counters)
            if not ON.neighbours:
                fit.residuals[:] = 0
            arrays, nothing = np.zeros((4, len(self.unit)), np.float32), np.zeros(len(self.unit), bool)
            self._scratch = (
                no_masking(fit),
                no_masking(fit),
                work_for(fit),
                arrays,
                nothing,
                np.zeros(len(nothing), int),
            )
        return self._fit

    @property
    def noise(self) -> F64:
        """Of each channel about its expected value, in the frame's units."""
        fit, noise = self.fit, self.setting.floor / self.unit
        _raise_to_noise(self.tracks.series, fit.gain, fit.noise, noise)
        return noise

    @property
    def scale(self) -> Scale:
        self._scale = self._scale or Scale(self.origin, self.unit, BAND * self.noise * self.unit)
        return self._scale

    def follow(self, rows: F64, out: Foreseen, learn: bool, tracks: Tracks | None = None) -> tuple[int, bool]:
        """Fill in `out`. Returns how many rows were taken, and whether the last needs attention."""
        fit, learning = self._fit or self.fit, (self.sample.queue, self.maxima.present, self.most_novel.present)
        rows, seen, shown = np.ascontiguousarray(rows), self.seen if learn else -1, tracks is None
        return r.FOLLOW.call(
            rows, fit, self.sample.rows, self.frame, tracks or self.tracks, self._scratch, learning, seen, shown, out
        )

    def masked(self, rows: F64, mask: Bools) -> F32:
        """Expected values of one row or several, in the frame's units, without the `mask`ed channels."""
        out = room_for(rows.size // len(mask), len(mask))
        self.follow(rows.reshape(-1, len(mask)), out, False, self.tracks._replace(alarmed=mask))
        return out.expected.reshape(rows.shape)

    def refit(self, wait: bool = True) -> None:
        """Admit the rows that have become old or, without `wait`, all that are queued."""
        moves, falls = self.tracks.series[r.MOVES], self.tracks.series[r.FALLS]
        before, one_way = self.counters, np.minimum(falls, moves - falls) <= ONE_WAY * moves
        self.counters = one_way & (moves >= 2) & ON.counters
        self.tracks.series[r.MOVES : r.FALLS + 1, moves > 4 * r.LONG_SPAN] /= 2
        self.next_fit = self.seen + min(max(self.seen // 2, 32), REFIT_EVERY)
        admitted = self.sample.advance(self.seen, self.seen if self.fixed else self.next_fit, wait)
        if admitted or (before != self.counters).any():
            self.sample_changed()

    def sample_changed(self) -> None:
        self._fit = self._scale = None
        self.any_counter = bool(self.counters.any())
        self.forget_last(r.LAST_RESIDUALS)  # the new model's residuals would seem to jump
        self.tracks.limits[:, self.counters & ~self.tracks.alarmed] = np.inf

    def forget_last(self, series: int) -> None:
        self.tracks.series[series : series + 3] = np.nan

    def close_block(self) -> None:
        present = self.maxima.present
        if not self.setting.adopts:
            present[:, self.tracks.alarmed] = UNMEASURED
        np.copyto(present[r.RESIDUAL_MEAN :], UNMEASURED, where=self.fit.gain == 0)
        self.maxima.close_block()
        self.most_novel.close_block()
        self._scale = None
        if len(self.maxima.past) % 2 == 0 or self.maxima.length > 2 * SHORTEST:  # every short block would cost too much
            self.set_limits()

    def set_limits(self) -> None:
        """But for channels under an alarm, which has to end by the limits that raised it."""
        setting = self.setting
        limits = limits_of(self.maxima, self.fit, setting, self.unit, self.noise if setting.inputs.any() else None)
        limits[:, self.counters] = np.inf
        np.copyto(self.tracks.limits, limits, where=~self.tracks.alarmed)
        self.tracks.novelty[1] = limit_of_novelty(self.most_novel, setting)


@lean_kernel
def _raise_to_noise(series: F32, gain: F32, unexplained: F32, noise: F64) -> None:
    for j in range(len(noise)):
        # A channel helps to choose its own neighbours, so among few channels its residuals understate its noise.
        least = np.float32(r.STEP_TO_SPREAD) * series[r.USUAL_STEP, j]
        least = min(least, unexplained[j]) if gain[j] > 0 else least
        noise[j] = max(noise[j], max(np.float32(r.SIZE_TO_SPREAD) * series[r.USUAL_ERROR, j], least))


def in_units(rows: F64, origin: F64, unit: F64) -> F32:
    with np.errstate(over="ignore"):
        return np.clip((rows - origin) / unit, -r.LARGEST, r.LARGEST).astype(np.float32)


def from_units(values: F64, origin: F64, unit: F64) -> F64:
    """Without the digits that single precision has made up, so that a reading of 0 is told as 0."""
    last_digit = 10 ** np.ceil(np.log10(1e-6 * unit * (1 + np.abs(values))))
    return np.round((origin + unit * values) / last_digit) * last_digit + 0.0


def no_tracks(d: int) -> Tracks:
    series, limits = np.zeros((r.SERIES, d), np.float32), np.full((r.STATISTICS, d), np.inf, np.float32)
    series[: r.READING] = np.nan
    gap, novelty = np.zeros(SEARCHED, np.float32), np.array([0, np.inf, 0], np.float32)
    standing = np.zeros(d, bool), np.zeros((r.EXCURSION, d)), np.full((r.KEPT, d), np.nan, np.float32), np.zeros(1, int)
    return Tracks(np.zeros_like(limits), series, limits, *standing, gap, novelty)


def room_for(count: int, d: int) -> Foreseen:
    return Foreseen(np.empty((count, d), np.float32), np.empty((count, r.SUMMARY)))
