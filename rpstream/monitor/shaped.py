"""The test that users run: shaped directions, several checks, and limits from the stream.

Between stops, which the row count fixes, the shape, medians and limits stand still. So a batch is a few matrix
products, and equals its rows one by one.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.checks import Checks
from rpstream.monitor.checks.each.step import OLDEST_ANCHOR
from rpstream.monitor.checks.features import features_of
from rpstream.monitor.checks.limits import Limits
from rpstream.monitor.checks.loop import EVERYTHING, NOTHING, TIME_ORDER, Judged, judge
from rpstream.monitor.checks.runs import PILING_UP, RUN, SHIFT_BEGAN
from rpstream.monitor.engine import Engine, News
from rpstream.monitor.learning.crossfit import observed_shares
from rpstream.monitor.learning.seeding import seed_from
from rpstream.monitor.memory.drift import Baseline
from rpstream.monitor.normal.fitting import Sample, fit_shape
from rpstream.monitor.normal.shape import FullShape, Shape, Shaped
from rpstream.monitor.normal.sparse import sparse_floor
from rpstream.monitor.normal.window import Window, column_quantiles, robust_spread
from rpstream.monitor.options import FEWEST_ROWS, WARM_UP, Options
from rpstream.monitor.verdict import Outcome

NEVER = -(2**62)
RENEWED, ROWS_A_RENEWAL = 8, 64
STUBBORN = 64  # rows of one shift after which refits have failed to absorb it


@dataclass(eq=False)
class ShapedTest(Engine):
    shape: Shape
    checks: Checks
    limits: Limits
    recent: Window  # the latest valid rows, where the policy keeps some of them out of the window
    given_floor: F64  # the least noise of each channel, from the user's resolution
    floor: F64
    baseline: Baseline | None = None
    fixed: bool = False
    seen: int = 0  # valid rows since the start; the counts below are in these
    next_stop: int = 0
    shift_at: int = NEVER
    seeded_at: int = 0
    fitted_at: int = 0
    seeded_with: int = 0  # rows in the window
    refreshed_at: int = 0  # the reservoir's count
    tested: tuple[bytes, Shaped, F32] | None = field(default=None, init=False)  # for the update that often follows

    @classmethod
    def start(cls, rows: F64, options: Options, floor: F64, news: News, fitted: bool = False) -> Self:
        """The last of `rows` become the window, and all of them inform the limits."""
        given, floor = floor, sparse_floor(rows[-options.window :], floor, floor)
        seed = seed_from(rows, None, options, floor)
        recent = Window.empty(1 if options.on_shift == "adapt" else WARM_UP, rows.shape[1])
        test = cls(
            seed.window, seed.reservoir, seed.pair, 0, seed.shape, seed.checks, seed.limits, recent, given, floor
        )
        test.checks.state_of("step").anchor[:] = rows[-1] if not fitted else np.nan
        test.seeded_with = test.refreshed_at = test.window.n
        test.recalibrate(options, news)
        if fitted or test.window.n == test.window.size:
            test._take_baseline(options)
        test._schedule(options)
        return test

    def test(self, rows: F64, gaps: bool, options: Options) -> Outcome:
        shaped, projected = self._project(rows, gaps)
        if len(rows) == 1:
            self.tested = rows.tobytes(), shaped._replace(filled=shaped.filled.copy()), projected
            shaped = shaped._replace(residuals=shaped.residuals.copy())
        judged = self._judge(rows, shaped, projected, NOTHING)
        return Outcome(judged.scores, judged.codes, judged.deviations)

    def update(self, rows: F64, gaps: bool, options: Options, news: News) -> Outcome:
        """Test and learn `rows` as far as the next stop."""
        rows, tested, self.tested = rows[: self.next_stop - self.seen], self.tested, None
        reuse = tested is not None and len(rows) == 1 and tested[0] == rows.tobytes()
        shaped, projected = tested[1:] if tested and reuse else self._project(rows, gaps)
        shifting = self.checks.shifting
        judged = self._judge(rows, shaped, projected, TIME_ORDER if self.fixed or shifting else EVERYTHING)
        rows, weights = rows[: len(judged.weights)], judged.weights
        self.seen += len(rows)
        if options.on_shift != "adapt":
            self.recent.push(rows, shaped.filled, weights)
        if not self.fixed:
            if not shifting:
                self.limits.push(judged.statistics, weights)
            if options.on_shift != "adapt":
                weights = np.where((judged.scores > 1) | shifting, -1.0, 1.0)
            self.window.push(rows, shaped.filled, weights)
            self.reservoir.push(shaped.whitened, projected, weights)
        if judged.stopped_for == SHIFT_BEGAN:
            self._announce_shift(options, news)
        if judged.stopped_for or self.seen == self.next_stop:
            self._stop(options, judged.stopped_for == PILING_UP, news)
        return Outcome(judged.scores, judged.codes, judged.deviations)

    def accept(self, options: Options, news: News) -> Self:
        """Take the present as normal. Where the window has refused it, start again from the latest rows."""
        held_out = self.checks.shifting and options.on_shift != "adapt"
        if held_out or (self.fixed and self.recent.n >= FEWEST_ROWS):
            count = max(self.seen - self.shift_at, FEWEST_ROWS) if held_out else None
            return self.start(self.recent.rows(count), options, self.given_floor, news)
        self.baseline = Baseline.of(self.shape, self.checks.channel_gain)
        return self

    def resized(self, options: Options, news: News) -> Self:
        test = self.start(self.window.rows(), options, self.given_floor, news, fitted=self.fixed)
        test.baseline, test.recent = self.baseline or test.baseline, self.recent
        test.checks.runs.flags[:], test.checks.runs.shifting[:] = self.checks.runs.flags, self.checks.runs.shifting
        test.shift_at = max(self.shift_at - self.seen, NEVER)
        return test

    def _project(self, rows: F64, gaps: bool) -> tuple[Shaped, F32]:
        shaped = self.shape.apply(rows, gaps)
        return shaped, shaped.whitened @ self.reservoir.directions

    def _judge(self, rows: F64, shaped: Shaped, projected: F32, changing: int) -> Judged:
        return judge(
            self.checks, shaped, rows, projected, self.reservoir, self.limits.bounds, self.pair.a, self.seen, changing
        )

    def _announce_shift(self, options: Options, news: News) -> None:
        self.shift_at = self.seen - RUN
        latest = (self.window if options.on_shift == "adapt" else self.recent).rows(RUN)
        deviations = np.median(self.test(latest, True, options).deviations, axis=0)
        news.append(("shift", {"adopted": options.on_shift == "adapt", "deviations": deviations}))
        if options.on_shift == "adapt" and self.window.n == self.window.size:
            self.baseline = None  # already announced, so it is no drift

    def _stop(self, options: Options, piling_up: bool, news: News) -> None:
        adopting = self.checks.shifting and options.on_shift == "adapt"
        if not self.fixed:
            self._learn(options, adopting, piling_up, news)
        settled = self.seen - self.shift_at >= self.window.size or options.on_shift != "adapt"
        if (
            self.window.n == self.window.size
            and not self.fixed
            and (self.baseline is None or options.on_shift == "frozen")
        ):
            if settled and self.fitted_at == self.seen:
                self._take_baseline(options)
        elif self.baseline and not self.checks.shifting:
            self._look_for_drift(self.baseline, news)
        self._schedule(options)

    def _schedule(self, options: Options) -> None:
        n = self.window.n
        block = RUN if self.checks.shifting else min(max(n // 8, 8), 64)
        self.next_stop = self.seen + (
            block if self.fixed or n == self.window.size else min(block, self.window.size - n)
        )

    def _take_baseline(self, options: Options) -> None:
        self.baseline = Baseline.of(self.shape, self.checks.channel_gain)
        self.fixed = options.on_shift == "frozen"

    def _look_for_drift(self, baseline: Baseline, news: News) -> None:
        if self.fixed and self.recent.n == self.recent.size and self.seen - self.fitted_at >= self.recent.size:
            self.fitted_at = self.seen
            centre = np.where(self.recent.missing.all(axis=0), np.nan, column_quantiles(self.recent.rows(), (0.5,))[0])
        elif not self.fixed and self.fitted_at == self.seen:
            centre = np.where(self.shape.scales.gain > 0, self.shape.scales.centre, np.nan)
        else:
            return
        if (deviations := baseline.drifted(centre)) is not None:
            news.append(("drift", {"deviations": deviations}))

    def _learn(self, options: Options, adopting: bool, piling_up: bool, news: News) -> None:
        window, n = self.window, self.window.n
        self.follow_size(options, news)
        if adopting:
            self._adopt_latest()
        grown = n >= 2 * self.seeded_with or n == window.size > self.seeded_with
        stubborn = adopting and self.seen - max(self.shift_at, self.seeded_at) >= STUBBORN
        if grown or stubborn:
            self._reseed(options)
            return
        if self.checks.shifting and not adopting:
            return
        if adopting or (piling_up and self.seen - self.fitted_at >= RUN) or self._shape_is_stale():
            self._refit(options, steps=2 if adopting else 1)
        if 8 * (self.reservoir.count - self.refreshed_at) >= n or self.fitted_at == self.seen:
            self.reservoir.refresh()
            self.refreshed_at = self.reservoir.count
        if self.limits.stale or piling_up:
            self.limits.fit(options.false_alarm_rate, self.pair.b, len(self.floor))
        since_shift = self.seen - self.shift_at if options.on_shift == "adapt" else n
        self.checks.refresh(self.shape.scales, self.floor, min(since_shift, n))

    def _shape_is_stale(self) -> bool:
        """By the clock only seldom; sooner when the latest rows fit worse than usual, or outliers pile up."""
        age, n = self.seen - self.fitted_at, self.window.n
        if 2 * age >= n or (n < self.window.size and 8 * age >= n):
            return True
        if np.count_nonzero(self.window.weights[self.window.latest(age)] < 1) >= max(3, age // 20):
            return True
        return self.limits.creeping

    def _adopt_latest(self) -> None:
        """Give the run full weight, but not a lone wild cell in it."""
        window, slots = self.window, self.window.latest(RUN)
        centre, spread = robust_spread(window.values[slots])
        reach = 6 * np.maximum(spread * (spread < 1e6 * self.shape.scales.spread), self.shape.scales.spread)
        window.values[slots] = np.clip(window.values[slots], centre - reach, centre + reach)
        window.weights[slots] = 1

    def _refit(self, options: Options, steps: int) -> None:
        window, n = self.window, self.window.n
        if np.count_nonzero(window.weights) < min(n // 4, WARM_UP) + 2:
            return
        first, self.floor = window.count % n, sparse_floor(window.values[:n], self.given_floor, self.floor)
        sample = Sample(window.values[:n], window.weights[:n], observed_shares(window.missing[:n]), self.floor, first)
        self.shape = fit_shape(sample, isinstance(self.shape, FullShape), options.seed, self.shape, steps)
        self.fitted_at = self.seen
        if self.seen >= (self.reservoir.renewals + RENEWED) * ROWS_A_RENEWAL:
            self.reservoir.renew(options.seed, RENEWED)
        self._level_averages(options)

    def _level_averages(self, options: Options) -> None:
        """Until an adopted level fills the window, the averages count from it rather than from the window's centre."""
        origin = self.checks.state_of("sustained").origin
        origin[:] = 0
        if options.on_shift == "adapt" and self.seen - self.shift_at < self.window.n:
            slots = self.window.latest(self.seen - self.shift_at)
            weights = self.window.weights[slots]
            level = weights @ self.window.values[slots] / weights.sum()
            origin[:] = features_of(self.shape.apply(level[None], False))[0]
            if self.checks.shifting:
                self.checks.state_of("sustained").average[:], self.checks.state_of("scatter").square[:] = 0, 1
                self.checks.state_of("step").age[:] = OLDEST_ANCHOR

    def _reseed(self, options: Options) -> None:
        """Cross-fit the window afresh. What follows time order carries over."""
        before, shifted = self.checks, self.seen - self.shift_at < self.window.n
        weights = self.window.weights[self.window.latest()] if shifted else None
        rows = self.window.rows()
        self.floor = sparse_floor(rows, self.given_floor, self.floor)
        seed = seed_from(rows, weights, options, self.floor, self.reservoir)
        self.window, self.reservoir, self.shape = seed.window, seed.reservoir, seed.shape
        self.checks, self.limits = seed.checks, seed.limits
        self.checks.runs = before.runs._replace(
            culprit=self.checks.runs.culprit, over_share=self.checks.runs.over_share
        )
        step, last = self.checks.state_of("step"), before.state_of("step")
        step.anchor[:], step.age[:] = last.anchor, last.age
        self.seeded_at = self.fitted_at = self.seen
        self.seeded_with = self.refreshed_at = self.window.n
        self._level_averages(options)
