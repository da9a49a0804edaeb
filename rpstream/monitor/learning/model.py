"""One regime's model: it judges rows, learns from them, and is renewed as `schedule.py` says."""

import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, Bools
from rpstream.monitor.checks.check import Bounds
from rpstream.monitor.checks.checks import Checks
from rpstream.monitor.checks.each import ALONE
from rpstream.monitor.checks.limits import Limits
from rpstream.monitor.checks.loop import EVERYTHING, NOTHING, TIME_ORDER, Judged, judge
from rpstream.monitor.checks.runs import no_runs
from rpstream.monitor.checks.sensitivity import detection_limits
from rpstream.monitor.learning.calibrated import Calibrated, News
from rpstream.monitor.learning.crossfit import observed_shares
from rpstream.monitor.learning.leeway import Leeway
from rpstream.monitor.learning.schedule import STOPS_A_WINDOW, Action, Clock, Signs, due, rows_to_next_stop
from rpstream.monitor.learning.seeding import seed_from
from rpstream.monitor.normal.fitting import Sample, fit_shape
from rpstream.monitor.normal.modes import follow
from rpstream.monitor.normal.shape import FullShape, ModalShape, Shape, Shaped
from rpstream.monitor.normal.sparse import sparse_floor
from rpstream.monitor.normal.window import Window, robust_spread
from rpstream.monitor.options import WARM_UP, Options

FLOOR_WINDOWS = 4  # between looks at the noise floors, unless a row was flagged, as a blip under no floor is
WIDE = 256  # channels from which a refit is the larger part of the time
CALM = 64  # rows for which a shape has held
RENEWED, ROWS_A_RENEWAL = 16, 128  # directions replaced together, and rows for each; slow enough to cost nothing
FEWEST_OWN = 32  # rows from which a shape of its own beats a borrowed one that fits badly
LEAST_ROOM = 1.2  # a centre taken from 8 rows adds an eighth to the variance, and the lender's noise is not quite ours
GOOD_FIT = 2.0  # the most room with which a borrowed shape still says much
# A few hundred rows show too little of a real stream's tails, which are much the same in all its regimes.
MATURE, MOST_INHERITED = 1024, 2.0  # rows of history, and times its own limits
TAIL_NEAR_SHARE, FEWEST_NEAR = 0.4, 1.5  # near misses for each far one, as in a Pareto tail of index 1, and in all
FLICKER_ROWS, FLICKER_STRAYS = 128, 28  # up to a fifth of rows are still a recurring fault
THIN_HISTORY = 512  # rows of statistics that a model which borrows keeps, to set limits for another rate
WILD = 6.0  # spreads from a run's median at which a cell is a glitch within the run


class Projected(NamedTuple):
    shaped: Shaped
    projections: F32
    harmless: Bools | None


class Passed(NamedTuple):
    """Rows that have been judged, and are yet to be learned."""

    judged: Judged
    rows: F64
    projected: Projected


@dataclass(eq=False)
class Model(Calibrated):
    shape: Shape
    checks: Checks
    limits: Limits
    floor: F64  # the least noise of each channel
    clock: Clock
    refreshed_at: int = 0  # the reservoir's count
    room: float = 1.0  # how many times wider the limits of a borrowed shape are
    inherited: F64 | None = None  # the limits of the shape that was borrowed, while its own rest on few rows
    leeway: Leeway | None = field(default=None, init=False)
    _tested: tuple[bytes, Projected] | None = field(default=None, init=False)  # for the update that often follows

    @classmethod
    def seeded(cls, rows: F64, options: Options, floor: F64, weights: F64 | None = None, fitted: bool = False) -> Self:
        """The last of `rows` become the window, and all of them inform the limits."""
        floor = sparse_floor(rows[-options.window :], floor, floor)
        seed = seed_from(rows, weights, options, floor, fitted=fitted)
        n = seed.window.n
        model = cls(seed.window, seed.reservoir, seed.pair, n, seed.shape, seed.checks, seed.limits, floor, Clock(), n)
        model.clock.seeded_with = n
        model._schedule()
        return model

    def lent_to(self, rows: F64, options: Options) -> Self:
        """A model of `rows`, too few for a shape: this one's, about their centre and with the room that they need."""
        model = replace(self, window=Window.empty(options.window, rows.shape[1]), clock=Clock())
        model.checks, model.leeway = copy.deepcopy(self.checks), self.leeway
        model._keep_only_summaries()
        model.break_order()
        model.take(rows)
        model.widen()
        return model

    @property
    def borrowed(self) -> bool:
        return self.clock.borrows_until > 0

    @property
    def sharp(self) -> bool:
        """Whether it knows its rows well enough to vouch for others."""
        return self.room <= GOOD_FIT

    @property
    def bounds(self) -> Bounds:
        bounds = self.limits.bounds
        if self.inherited is None and self.room == 1:
            return bounds
        more = 1.0 if self.inherited is None else (self.inherited / bounds.limit).clip(1, MOST_INHERITED)
        return Bounds(*(more * self.room * np.array(bounds)))

    @property
    def centre(self) -> F64:
        return self.shape.scales.centre

    @property
    def step_variances(self) -> F64:
        return np.maximum(self.checks.state_of("step").power, (1e-3 * self.shape.scales.spread) ** 2 + self.floor**2)

    def test(self, rows: F64, gaps: bool, start: int, regime: int = 0) -> Judged:
        """Judge each row as if it were the next. `start` is the stream's count of rows."""
        projected = self._project(rows, gaps)
        if len(rows) == 1:
            shaped, projections, harmless = projected
            self._tested = (
                rows.tobytes(),
                Projected(shaped._replace(filled=shaped.filled.copy()), projections, harmless),
            )
            projected = Projected(shaped._replace(residuals=shaped.residuals.copy()), projections, harmless)
        return self._judge(rows, projected, start, NOTHING, regime)

    def scores_alone(self, rows: F64) -> F64:
        """Scores by the checks that use no time order."""
        statistics = self._judge(rows, self._project(rows, bool(np.isnan(rows).any())), 0, NOTHING, 0).statistics
        return (statistics[:, :ALONE] / self.bounds.limit[:ALONE]).max(axis=1)

    def distances(self, rows: F64) -> F64:
        """From the centre, as the root mean square of the whitened channels."""
        whitened = self.shape.apply(rows, bool(np.isnan(rows).any())).whitened
        return np.sqrt(np.square(whitened, dtype=np.float64).mean(axis=1))

    def follow(self, rows: F64, gaps: bool, start: int, regime: int) -> Judged:
        """Judge rows in time order until a shift ends, and learn nothing."""
        self._tested = None
        return self._judge(rows, self._project(rows, gaps), start, TIME_ORDER, regime)

    def advance(self, rows: F64, gaps: bool, start: int, regime: int) -> Passed:
        """Judge rows as far as the next stop or the first flagged one. `learn` must follow."""
        clock, tested, self._tested = self.clock, self._tested, None
        rows = rows[: max(clock.next_stop - clock.seen, 1)]  # a shift may have come in place of a stop
        reuse = tested is not None and len(rows) == 1 and tested[0] == rows.tobytes()
        projected = tested[1] if tested and reuse else self._project(rows, gaps)
        changing = TIME_ORDER if clock.fixed or clock.borrows_until else EVERYTHING
        return Passed(self._judge(rows, projected, start, changing, regime, halt=True), rows, projected)

    def learn(self, passed: Passed, count: int, keep_flagged: bool) -> None:
        """Take the first `count` of the rows that were judged.

        A gross row that is kept has no weight, but a cross-fit, or more of its like, may yet show it to be normal.
        """
        judged, clock = passed.judged, self.clock
        clock.seen += count
        if clock.fixed or not count:
            return
        weights, shaped = judged.weights, passed.projected.shaped
        weights = weights if count == len(weights) else weights[:count]
        if not clock.borrows_until:
            self.limits.push(judged.statistics, weights)
        if weights.item(-1) < 1:  # only the last can have been flagged
            clock.misses += 1
            if weights[-1] == 0 and not clock.borrows_until and self.checks.runs.flags[0] == 1:
                self._learn_tail(judged.statistics[count - 1])
            if not keep_flagged:
                weights = np.append(weights[:-1], -1.0)
        self.window.push(passed.rows, shaped.filled, weights)
        if not clock.borrows_until:
            self.reservoir.push(shaped.whitened, passed.projected.projections, weights)

    @property
    def at_a_stop(self) -> bool:
        return self.clock.seen >= self.clock.next_stop or self.checks.runs.streak.item() == 2

    def stop(self, options: Options, floor: F64, news: News) -> Action:
        """Do what is due. `floor` is the user's least noise."""
        window, piling_up = self.window, self.checks.runs.streak[0] == 2
        wide = len(floor) > WIDE and isinstance(self.shape, ModalShape) and not self.shape.scales.spiky
        action = due(
            self.clock, Signs(window.n, window.size, piling_up, lambda: self.limits.creeping, wide, self.limits.steady)
        )
        calm = self.clock.seen - self.clock.fitted_at >= CALM and not self.clock.misses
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
        self.clock.fixed |= options.on_shift == "frozen" and window.n == window.size and action is Action.RESEED
        self._schedule(calm)
        return action

    def take(self, rows: F64) -> None:
        """Learn a run that another model judged, but not a lone wild cell in it."""
        centre, spread = robust_spread(rows)
        centre, own = np.where(np.isnan(rows).all(axis=0), self.centre, centre), self.shape.scales.spread
        reach = WILD * np.maximum(spread, own)
        tame = np.clip(rows, centre - reach, centre + reach)
        self.window.push(tame, np.where(np.isnan(tame), centre, tame), np.ones(len(rows)))

    def widen(self) -> None:
        """Centre a borrowed shape on all the window's rows, flagged or not, and give it the room that they need."""
        window, n = self.window, self.window.n
        window.weights[:n], self.room = 1, 1.0
        rows, power = window.rows(), self.checks.state_of("step").power
        own = np.nan_to_num(np.diff(rows, axis=0) ** 2).mean(axis=0)
        power[:] = np.where(own > GOOD_FIT**2 * power, own, power)  # the lender may have stood still
        self._recentre()
        as_if_left_out = self.centre + (rows - self.centre) * (n / (n - 1))
        self.room = LEAST_ROOM * max(float(np.sort(self.scores_alone(as_if_left_out))[-2]), 1.0)
        self.clock.borrows_until = WARM_UP if self.sharp else FEWEST_OWN
        self.checks.forget_order()
        self._schedule()

    def disown(self, count: int, options: Options, floor: F64) -> None:
        """The flagged ones of the last `count` rows turned out to be another regime's."""
        slots = self.window.latest(count)
        strays = slots[self.window.weights[slots] < 1]
        if self.window.weights[strays].any():
            self.window.weights[strays] = 0
            if not self.borrowed and not self.clock.fixed and self.clock.seen - self.clock.fitted_at < count:
                self._refit(options, floor)
                self._refresh(options, True, False)

    def flicker(self) -> F64 | None:
        """The latest rows, if a good share of them are far out in one way, and yet never in a run."""
        slots = self.window.latest(FLICKER_ROWS)
        strays = slots[self.window.weights[slots] == 0]
        if len(strays) < FLICKER_STRAYS or len(strays) > 2 * len(slots) // 3:
            return None
        typical = np.median(self.window.values[strays], axis=0)
        return self.window.rows(FLICKER_ROWS) if self.scores_alone(typical[None])[0] > 1 else None

    def drop_strays(self) -> None:
        old, slots = self.window, self.window.latest()
        self.window = Window.empty(old.size, old.values.shape[1])
        self.window.push(old.rows(), old.values[slots], np.where(old.weights[slots] > 0, old.weights[slots], -1.0))

    def break_order(self) -> None:
        """The next row does not follow the last."""
        self.checks.forget_order()
        self.checks.runs, self._tested = no_runs(), None

    def heed_steps(self, heed: bool) -> None:
        """Not while the stream is away, or the way back would be a jump from there for many rows."""
        if heed:
            self.checks.refresh(self.shape.scales, self.floor, self.clock.borrows_until or self.window.n)
        else:
            self.checks.state_of("step").gain[:] = 0

    def thin(self) -> None:
        """Keep what judges a row and a few of the rows. It then borrows its own shape until the window has refilled."""
        self.clock.borrows_until = self.clock.borrows_until or self.window.n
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

    def set_leeway(self, leeway: Leeway | None) -> None:
        self.leeway, self._tested = leeway, None

    def change_rate(self, rate: float) -> None:
        self.limits.fit(rate, self.pair.b, len(self.floor))
        self.inherited = None

    def detection_limits(self) -> F64:
        return detection_limits(self.shape, self.checks, self.bounds, self.reservoir)

    def _learn_tail(self, statistics: F32) -> None:
        """A lone far miss counts as one at the ceiling, where near ones show it to be the end of a heavy tail."""
        ceiling = self.limits.bounds.ceiling
        near, far = self.limits.misses[:, statistics > ceiling]
        if len(near) and (near >= np.maximum(TAIL_NEAR_SHARE * far, FEWEST_NEAR)).all():
            self.limits.push(np.minimum(statistics, 0.999 * ceiling, dtype=np.float32)[None], np.ones(1))

    def _resize_window(self, size: int) -> None:
        old, slots = self.window, self.window.latest(size)
        self.window = Window.empty(size, old.values.shape[1])
        self.window.push(old.rows(size), old.values[slots], old.weights[slots])

    def _keep_only_summaries(self) -> None:
        reservoir, limits = self.reservoir, self.limits
        self.reservoir = replace(reservoir, rows=reservoir.rows[:0].copy(), projected=reservoir.projected[:, :0].copy())
        for name in ("directions", "median", "madn"):
            setattr(self.reservoir, name, getattr(reservoir, name).copy())
        count = min(limits.count, limits.history.shape[1], THIN_HISTORY)
        history = limits.history.take(np.arange(limits.count - count, limits.count), axis=1, mode="wrap")
        self.limits = replace(limits, history=history, count=count, fitted_at=count, seeds=0)
        self.limits.misses = limits.misses.copy()

    def _project(self, rows: F64, gaps: bool) -> Projected:
        shaped, harmless = (
            self.leeway.apply(self.shape, rows, gaps) if self.leeway else (self.shape.apply(rows, gaps), None)
        )
        return Projected(shaped, shaped.whitened.dot(self.reservoir.directions), harmless)

    def _judge(
        self, rows: F64, projected: Projected, start: int, changing: int, regime: int, halt: bool = False
    ) -> Judged:
        shaped, projections, harmless = projected
        judged = judge(
            self.checks,
            shaped,
            rows,
            projections,
            self.reservoir,
            self.bounds,
            self.pair.a,
            start,
            changing,
            regime,
            halt,
        )
        if harmless is not None:
            judged.deviations[harmless[: len(judged.deviations)]] = 0
        return judged

    def _schedule(self, calm: bool = False) -> None:
        self.clock.next_stop = self.clock.seen + rows_to_next_stop(self.clock, self.window.n, self.window.size, calm)

    def _recentre(self) -> None:
        window, n = self.window, self.window.n
        weights, origin = window.weights[:n], window.values[np.argmax(window.weights[:n])]
        if weights.any():
            centre = origin + weights @ (window.values[:n] - origin) / weights.sum()
            self.shape = replace(self.shape, scales=replace(self.shape.scales, centre=centre))
            self.reservoir.median[:] = 0
            self.checks.refresh(self.shape.scales, self.floor, n)
        self._tested = None

    def _refresh(self, options: Options, refitted: bool, piling_up: bool) -> None:
        if refitted or STOPS_A_WINDOW * (self.reservoir.count - self.refreshed_at) >= self.window.n:
            self.reservoir.refresh()
            self.refreshed_at = self.reservoir.count
        if self.limits.stale or piling_up:
            self.limits.fit(options.false_alarm_rate, self.pair.b, len(self.floor))
            self.inherited = self.inherited if self.limits.count < MATURE else None
        self.checks.refresh(self.shape.scales, self.floor, self.window.n)

    def _refit(self, options: Options, floor: F64) -> None:
        window, n, clock = self.window, self.window.n, self.clock
        if np.count_nonzero(window.weights) < min(n // 4, WARM_UP) + 2:
            return
        first = window.count % n
        for j in np.flatnonzero(self.shape.scales.gain == 0):  # the estimates for an untested channel were blind
            if not (missing := window.missing[:n, j]).all():
                window.values[:n, j][missing] = np.median(window.values[:n, j][~missing])
        if clock.misses or clock.seen % (FLOOR_WINDOWS * window.size) < clock.seen - clock.refitted_at:
            self.floor = sparse_floor(window.values[:n], floor, self.floor)
        sample = Sample(window.values[:n], window.weights[:n], observed_shares(window.missing[:n]), self.floor, first)
        self.shape = fit_shape(sample, isinstance(self.shape, FullShape), options.seed, self.shape)
        clock.refitted_at, clock.fitted_at, clock.misses = clock.seen, clock.seen, 0
        if clock.seen >= (self.reservoir.renewals + RENEWED) * ROWS_A_RENEWAL:
            self.reservoir.renew(options.seed, RENEWED)

    def _follow(self) -> None:
        window, clock = self.window, self.clock
        slots = window.latest(min(clock.seen - clock.fitted_at, 3 * window.n // 4))
        if isinstance(self.shape, ModalShape) and len(slots):
            self.shape = follow(self.shape, window.values[slots], window.weights[slots], window.n)
        clock.fitted_at = clock.seen

    def _reseed(self, options: Options, floor: F64) -> None:
        """Cross-fit the window afresh. A run of flagged rows, and the row that steps are measured from, carry over."""
        before, rows, clock = self.checks, self.window.rows(), self.clock
        self.floor = sparse_floor(rows, floor, self.floor)
        seed = seed_from(rows, None, options, self.floor, self.reservoir)
        self.window, self.reservoir, self.shape = seed.window, seed.reservoir, seed.shape
        self.inherited = self.limits.bounds.limit if self.borrowed else self.inherited
        self.checks, self.limits, self.room = seed.checks, seed.limits, 1.0
        self.checks.runs = before.runs
        self.checks.state_of("step").anchor[:] = before.state_of("step").anchor
        clock.refitted_at, clock.fitted_at, clock.misses, clock.borrows_until = clock.seen, clock.seen, 0, 0
        clock.seeded_with = self.refreshed_at = self.window.n
