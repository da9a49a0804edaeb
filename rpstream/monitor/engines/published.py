"""The published test on a stream: plain Gaussian directions, with medians and MADNs that are exact at every row."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from rpstream.method.calibration import Constants
from rpstream.method.sequential import MOST_PROJECTIONS, project, run_sequence
from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.covariance.kernels import standardise
from rpstream.monitor.learning.calibrated import Calibrated, News
from rpstream.monitor.options import Options
from rpstream.monitor.verdict import REGIME, UNDECIDED, Outcome, blank_codes, unknown
from rpstream.monitor.window.reservoir import Draw, Reservoir, draw_directions
from rpstream.monitor.window.rows import Window, robust_spread
from rpstream.monitor.window.sorted_windows import empty_windows, run_published, summarise_rows

DIRECTIONS = 256  # at the default of 50 a row, one row in 170 needs more
NARROWEST_BLENDED = 512  # channels; from twice the reservoir's size a blend is the cheaper
BLOCK = 16  # rows between looks at the size of a growing window
RENEW_EVERY, RENEWED_AT_ONCE = 128, 2  # rows and directions; sorting a new direction's window costs little at this pace


@dataclass(eq=False)
class PublishedTest(Calibrated):
    centre: F64
    spread: F64
    inv_scale: F64  # one factor for all channels, which only keeps float32 in range
    ordered: F32 = field(init=False)

    def __post_init__(self) -> None:
        if len(self.reservoir.median) != DIRECTIONS:
            raise ValueError(f"the published test has {DIRECTIONS} directions")
        self.ordered = empty_windows(DIRECTIONS, len(self.reservoir.rows))
        self._sort(slice(None))

    @classmethod
    def start(cls, rows: F64, options: Options, floor: F64, news: News, fitted: bool = False) -> Self:
        rows, d = rows[-options.window :], rows.shape[1]
        window = Window.empty(options.window, d)
        window.append(rows)
        directions = draw_directions(DIRECTIONS, d, options.seed, Draw.DIRECTIONS)
        reservoir = Reservoir.of(directions, np.zeros(rows.shape, np.float32), options.window)
        test = cls(window, reservoir, Constants(0, 0), 0, np.zeros(d), np.zeros(d), np.zeros(d))
        test._recentre()
        test.recalibrate(options, news)
        return test

    def model(self, options: Options) -> Self:
        return self

    def test(self, rows: F64, gaps: bool, options: Options) -> Outcome:
        return self._run(rows, gaps, options, learn=False)

    def update(self, rows: F64, gaps: bool, options: Options, news: News) -> Outcome:
        """Test and learn the first few of `rows`."""
        count, free = self.window.count, self.window.size - self.window.count
        to_stop = min(BLOCK - count % BLOCK, free) if free > 0 else RENEW_EVERY - count % RENEW_EVERY
        outcome = self._run(rows[:to_stop], gaps, options, learn=True)
        if self.window.count % BLOCK == 0 or self.window.count == self.window.size:
            self.follow_size(options, news)
        if self.window.count % RENEW_EVERY == 0:
            reservoir = self.reservoir
            summarise_rows(self.ordered, reservoir.n, reservoir.median, reservoir.madn)
            if np.abs(reservoir.median).sum() > 30 * reservoir.madn.sum():  # float32 is running out of digits
                self._recentre()
            self._sort(reservoir.renew(options.seed, RENEWED_AT_ONCE))
        return outcome

    def resized(self, options: Options, news: News) -> Self:
        return self.start(self.window.rows(), options, np.zeros_like(self.centre), news)

    def _recentre(self) -> None:
        window, reservoir, n = self.window, self.reservoir, self.window.n
        rows = np.where(window.missing[:n], np.nan, window.values[:n])
        self.centre, self.spread = robust_spread(rows)
        self.inv_scale[:] = 1 / (self.spread.max() or 1e-6 * np.abs(self.centre).max() or 1e-6)
        reservoir.rows[:n] = standardise(rows, self.centre, self.inv_scale)
        reservoir.projected[:] = (reservoir.rows @ reservoir.directions).T
        self._sort(slice(None))

    def _sort(self, place: slice) -> None:
        reservoir = self.reservoir
        self.ordered[place, : reservoir.n] = np.sort(reservoir.projected[place, : reservoir.n])

    def _run(self, rows: F64, gaps: bool, options: Options, learn: bool) -> Outcome:
        reservoir, (a, b) = self.reservoir, self.pair
        centred = standardise(rows, self.centre, self.inv_scale)
        projected = project(centred, reservoir.directions)
        largest, used, codes = np.zeros(len(rows)), np.zeros(len(rows), np.int64), blank_codes(0, len(rows))
        incomplete = np.flatnonzero(np.isnan(rows).any(axis=1)).tolist() if gaps else []
        done = 0
        while done < len(rows):
            part = slice(done, next((i for i in incomplete if i >= done and not used[i]), len(rows)))
            state = reservoir.projected, self.ordered, reservoir.count
            count = run_published(projected[part], *state, a, b, learn, largest[part], used[part])
            if learn:
                part, weights = slice(done, done + count), np.ones(count)
                self.window.push(rows[part], rows[part], weights)
                reservoir.push(centred[part], projected[part], weights)
            done += count
            if done < len(rows):
                spent = 0 if done in incomplete else DIRECTIONS
                worst, more, decided = self._go_on(rows[done], centred[done], projected[done], spent, options.seed)
                largest[done], used[done] = max(largest[done], worst), spent + more
                codes[done, 0] = 0 if decided else UNDECIDED
        codes[largest > b, 0], codes[:, 1], codes[:, REGIME] = 1, used, 1
        deviations = standardise(rows, self.centre, 1 / np.maximum(self.spread, 1e-6 / self.inv_scale))
        return Outcome(largest / b, codes, deviations, unknown(*rows.shape))

    def _go_on(self, row: F64, centred: F32, projected: F32, spent: int, seed: int) -> tuple[float, int, bool]:
        """Past the reservoir, or on fewer channels than it has, the test goes on against the window itself.

        A random blend of the reservoir's directions is a random direction too, and for a wide row far cheaper. Blends
        all see the row's length with the same error, of about 4%, so only so many are tried.
        """
        reservoir, worst, blends = self.reservoir, 0.0, 0
        rng = np.random.default_rng((seed, Draw.OVERFLOW, reservoir.count))
        if spent and len(row) >= NARROWEST_BLENDED:
            worst, blends, decided = run_sequence(
                projected, reservoir.projected[:, : reservoir.n].T, self.pair, rng, DIRECTIONS
            )
            if decided:
                return worst, blends, True
        present = slice(None) if spent else ~np.isnan(row)
        reference, most = reservoir.rows[: reservoir.n, present], MOST_PROJECTIONS - spent - blends
        largest, more, decided = run_sequence(centred[present], reference, self.pair, rng, most)
        return max(worst, largest), blends + more, decided
