"""A regime's model: it learns from the rows that it scored, and is renewed as `schedule.py` says."""

import copy
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F64
from rpstream.monitor.checks.limits import SHORT_HISTORY
from rpstream.monitor.checks.runs import no_runs
from rpstream.monitor.covariance.fitting import Sample, fit_covariance
from rpstream.monitor.covariance.model import FullCovariance, LowRankCovariance
from rpstream.monitor.covariance.noise_floor import noise_floor
from rpstream.monitor.covariance.principal_components import follow
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.learning.crossfit import observed_shares
from rpstream.monitor.learning.schedule import (
    LONGEST_BLOCK,
    STOPS_A_WINDOW,
    Action,
    Clock,
    Signs,
    due,
    rows_to_next_stop,
)
from rpstream.monitor.learning.scoring import GOOD_FIT, Passed, Scorer
from rpstream.monitor.learning.seeding import seed_from
from rpstream.monitor.learning.self_check import Flagged
from rpstream.monitor.options import WARM_UP, Options
from rpstream.monitor.window.rows import Window, robust_spread

NARROWEST_TRACKED = 256  # channels from which a refit is the larger part of the time
RENEWED, ROWS_A_RENEWAL = 16, 128  # directions replaced together, and rows for each; slow enough to cost nothing
FEWEST_OWN = 32  # rows from which a covariance of its own beats a warm start that fits badly
LEAST_INFLATION = 1.2  # a centre from 8 rows adds an eighth to the variance, and the source's noise differs a little
GLITCH = 6.0  # spreads from a run's median at which a cell is a glitch within the run


@dataclass(eq=False)
class Model(Scorer):
    flagged: Flagged | None = field(default=None, init=False)  # for the self-check of `fit`; it is not stored

    @classmethod
    def seeded(cls, rows: F64, options: Options, floor: F64, weights: F64 | None = None, fitted: bool = False) -> Self:
        """The last of `rows` become the window, and all of them inform the limits."""
        floor = noise_floor(rows[-options.window :], floor, floor)
        seed = seed_from(rows, weights, options, floor, fitted=fitted)
        n = seed.window.n
        model = cls(
            seed.window, seed.reservoir, seed.pair, n, seed.covariance, seed.checks, seed.limits, floor, Clock(), n
        )
        model.clock.seeded_with, model.flagged = n, seed.flagged
        model._schedule()
        return model

    def warm_start(self, rows: F64, options: Options) -> Self:
        """A model of `rows` that are too few for a covariance: this one's, moved to their centre and inflated."""
        model = replace(self, window=Window.empty(options.window, rows.shape[1]), clock=Clock())
        model.checks, model.tolerances = copy.deepcopy(self.checks), self.tolerances
        model._keep_only_summaries()
        model.break_order()
        model.take(rows)
        model.widen()
        return model

    def learn(self, passed: Passed, count: int, keep_flagged: bool) -> None:
        """Take the first `count` of the rows that were scored.

        A gross row that is kept has no weight, but a cross-fit, or more of its like, may yet show it to be normal.
        """
        scored, clock = passed.scored, self.clock
        clock.seen += count
        if clock.fixed or not count:
            return
        weights, transformed = scored.weights, passed.projected.transformed
        weights = weights if count == len(weights) else weights[:count]
        flagged = weights.item(-1) < 1  # only the last can have been
        if not clock.warm_until:
            self.limits.append(scored.statistics[: count - flagged])
            if flagged:
                self.limits.note_exceedance(
                    scored.statistics[count - 1], weights[-1] == 0, not self.checks.runs.flags[0]
                )
        if flagged:
            clock.misses += 1
            weights = weights if keep_flagged else np.append(weights[:-1], -1.0)
        self.window.push(passed.rows, transformed.filled, weights)
        if not clock.warm_until:
            self.reservoir.push(transformed.whitened, passed.projected.projections, weights)

    @property
    def at_a_stop(self) -> bool:
        return self.clock.seen >= self.clock.next_stop or self.checks.runs.streak.item() == 2

    def stop(self, options: Options, floor: F64, news: News) -> Action:
        """Do what is due. `floor` is the user's least noise."""
        window, piling_up = self.window, self.checks.runs.streak[0] == 2
        wide = (
            len(floor) > NARROWEST_TRACKED
            and isinstance(self.covariance, LowRankCovariance)
            and not self.covariance.scales.spiky
        )
        action = due(
            self.clock, Signs(window.n, window.size, piling_up, lambda: self.limits.creeping, wide, self.limits.steady)
        )
        calm = self.clock.seen - self.clock.fitted_at >= LONGEST_BLOCK and not self.clock.misses
        if action is Action.RECENTRE:
            self._recentre()
        elif action is not Action.REST:
            self.follow_size(options, news)
            if action is Action.RESEED:
                self._reseed(options, floor)
            else:
                if action is Action.REFIT:
                    self._refit(options, floor)
                elif action is Action.FOLLOW:
                    self._follow()
                self._refresh(options, action is not Action.REFRESH, piling_up)
        self.clock.fixed |= options.policy.freezes and window.n == window.size and action is Action.RESEED
        self._schedule(calm)
        return action

    def take(self, rows: F64) -> None:
        """Learn a run that another model scored, but not a lone wild cell in it."""
        centre, spread = robust_spread(rows)
        centre, own = np.where(np.isnan(rows).all(axis=0), self.centre, centre), self.covariance.scales.spread
        bound = GLITCH * np.maximum(spread, own)
        tame = np.clip(rows, centre - bound, centre + bound)
        self.window.push(tame, np.where(np.isnan(tame), centre, tame), np.ones(len(rows)))

    def widen(self) -> None:
        """Centre a warm start on all the window's rows, flagged or not, and inflate its limits until they pass."""
        window, n = self.window, self.window.n
        window.weights[:n], self.inflation = 1, 1.0
        rows, power = window.rows(), self.checks.state_of("step").power
        own = np.nan_to_num(np.diff(rows, axis=0) ** 2).mean(axis=0)
        power[:] = np.where(own > GOOD_FIT**2 * power, own, power)  # the source may have stood still
        self._recentre()
        as_if_left_out = self.centre + (rows - self.centre) * (n / (n - 1))
        self.inflation = LEAST_INFLATION * max(float(np.sort(self.scores_alone(as_if_left_out))[-2]), 1.0)
        self.clock.warm_until = WARM_UP if self.sharp else FEWEST_OWN
        self.checks.forget_order()
        self._schedule()

    def break_order(self) -> None:
        """The next row does not follow the last."""
        self.checks.forget_order()
        self.checks.runs, self._tested = no_runs(), None

    def heed_steps(self, heed: bool) -> None:
        """Not while the stream is away, or the way back would be a jump from there for many rows."""
        if heed:
            self.checks.refresh(self.covariance.scales, self.floor, self.clock.warm_until or self.window.n)
        else:
            self.checks.state_of("step").inv_scale[:] = 0

    def thin(self) -> None:
        """Keep what scores a row and a few of the rows. It is then a warm start until the window has refilled."""
        self.clock.warm_until = self.clock.warm_until or self.window.n
        self._resize_window(FEWEST_OWN)
        self._keep_only_summaries()

    def wake(self, options: Options) -> None:
        """Make a model that was parked ready for rows."""
        self.fit_window_to(options)
        self.break_order()

    def fit_window_to(self, options: Options) -> None:
        if not self.clock.fixed and self.window.size != options.window:
            self._resize_window(options.window)
        self._schedule()

    def change_rate(self, rate: float) -> None:
        self.limits.fit(rate, self.pair.b, len(self.floor))

    def _resize_window(self, size: int) -> None:
        old, slots = self.window, self.window.latest(size)
        self.window = Window.empty(size, old.values.shape[1])
        self.window.push(old.rows(size), old.values[slots], old.weights[slots])

    def _keep_only_summaries(self) -> None:
        reservoir, limits = self.reservoir, self.limits
        self.reservoir = replace(reservoir, rows=reservoir.rows[:0].copy(), projected=reservoir.projected[:, :0].copy())
        for name in ("directions", "median", "madn"):
            setattr(self.reservoir, name, getattr(reservoir, name).copy())
        count = min(limits.count, limits.history.shape[1], SHORT_HISTORY)  # enough to set limits for another rate
        history = limits.history.take(np.arange(limits.count - count, limits.count), axis=1, mode="wrap")
        self.limits = replace(limits, history=history, count=count, fitted_at=count, seeds=0)

    def _schedule(self, calm: bool = False) -> None:
        self.clock.next_stop = self.clock.seen + rows_to_next_stop(self.clock, self.window.n, self.window.size, calm)

    def _recentre(self) -> None:
        window, n = self.window, self.window.n
        weights, origin = window.weights[:n], window.values[np.argmax(window.weights[:n])]
        if weights.any():
            centre = origin + weights @ (window.values[:n] - origin) / weights.sum()
            self.covariance = replace(self.covariance, scales=replace(self.covariance.scales, centre=centre))
            self.reservoir.median[:] = 0
            self.checks.refresh(self.covariance.scales, self.floor, n)
        self._tested = None

    def _refresh(self, options: Options, refitted: bool, piling_up: bool) -> None:
        if refitted or STOPS_A_WINDOW * (self.reservoir.count - self.refreshed_at) >= self.window.n:
            self.reservoir.refresh()
            self.refreshed_at = self.reservoir.count
        if self.limits.stale or piling_up:
            self.limits.fit(options.false_alarm_rate, self.pair.b, len(self.floor))
        self.checks.refresh(self.covariance.scales, self.floor, self.window.n)

    def _refit(self, options: Options, floor: F64) -> None:
        window, n, clock = self.window, self.window.n, self.clock
        if np.count_nonzero(window.weights) < min(n // 4, WARM_UP) + 2:
            return
        first = window.count % n
        # The estimates for an untested channel were blind.
        for j in (self.covariance.scales.inv_scale == 0).nonzero()[0].tolist():
            if not (missing := window.missing[:n, j]).all():
                window.values[:n, j][missing] = np.median(window.values[:n, j][~missing])
        if clock.misses or clock.seen // n > clock.refitted_at // n:  # a move under no floor is flagged
            self.floor = noise_floor(window.values[:n], floor, self.floor)
        sample = Sample(window.values[:n], window.weights[:n], observed_shares(window.missing[:n]), self.floor, first)
        self.covariance = fit_covariance(
            sample, isinstance(self.covariance, FullCovariance), options.seed, self.covariance
        )
        clock.refitted_at, clock.fitted_at, clock.misses = clock.seen, clock.seen, 0
        if clock.seen >= (self.reservoir.renewals + RENEWED) * ROWS_A_RENEWAL:
            self.reservoir.renew(options.seed, RENEWED)

    def _follow(self) -> None:
        window, clock = self.window, self.clock
        slots = window.latest(min(clock.seen - clock.fitted_at, 3 * window.n // 4))
        if isinstance(self.covariance, LowRankCovariance) and len(slots):
            self.covariance = follow(self.covariance, window.values[slots], window.weights[slots], window.n)
        clock.fitted_at = clock.seen

    def _reseed(self, options: Options, floor: F64) -> None:
        """Cross-fit the window afresh. A run of flagged rows, and the row that steps are measured from, carry over."""
        before, rows, clock = self.checks, self.window.rows(), self.clock
        self.floor = noise_floor(rows, floor, self.floor)
        seed = seed_from(rows, None, options, self.floor, self.reservoir)
        self.window, self.reservoir, self.covariance = seed.window, seed.reservoir, seed.covariance
        self.checks, self.limits, self.inflation = seed.checks, seed.limits, 1.0
        self.checks.runs = before.runs
        self.checks.state_of("step").anchor[:] = before.state_of("step").anchor
        clock.refitted_at, clock.fitted_at, clock.misses, clock.warm_until = clock.seen, clock.seen, 0, 0
        clock.seeded_with = self.refreshed_at = self.window.n
