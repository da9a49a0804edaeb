"""What one regime's model holds, and how it scores rows. `model.py` adds how it learns."""

from dataclasses import dataclass, field

import numpy as np

from rpstream.monitor.arrays import F32, F64, Bools
from rpstream.monitor.checks.check import Bounds
from rpstream.monitor.checks.checks import Checks
from rpstream.monitor.checks.detection_limits import detection_limits
from rpstream.monitor.checks.each import ALONE
from rpstream.monitor.checks.limits import Limits
from rpstream.monitor.checks.loop import EVERYTHING, NOTHING, TIME_ORDER, Scored, score_rows
from rpstream.monitor.covariance.model import Covariance, Transformed
from rpstream.monitor.learning.calibrated import Calibrated
from rpstream.monitor.learning.schedule import Clock
from rpstream.monitor.learning.tolerances import Tolerances
from rpstream.monitor.products import project

GOOD_FIT = 2.0  # the most inflation at which a warm start still says much
FREEDOM = 3  # the heaviest tails among Student's that have a variance


@dataclass(slots=True, eq=False)
class Projected:
    transformed: Transformed
    projections: F32
    harmless: Bools | None


@dataclass(slots=True, eq=False)
class Passed:
    """Rows that have been scored, and are yet to be learned."""

    scored: Scored
    rows: F64
    projected: Projected


@dataclass(eq=False)
class Scorer(Calibrated):
    covariance: Covariance
    checks: Checks
    limits: Limits
    floor: F64  # the least noise of each channel
    clock: Clock
    refreshed_at: int = 0  # the reservoir's count
    inflation: float = 1.0  # how many times wider the limits of a warm start are
    tolerances: Tolerances | None = field(default=None, init=False)
    _tested: tuple[bytes, Projected] | None = field(default=None, init=False)  # for the update that often follows

    @property
    def warm_started(self) -> bool:
        return self.clock.warm_until > 0

    @property
    def sharp(self) -> bool:
        """Whether it knows its rows well enough to vouch for others."""
        return self.inflation <= GOOD_FIT

    @property
    def bounds(self) -> Bounds:
        bounds = self.limits.bounds
        return bounds if self.inflation == 1 else Bounds(*(self.inflation * np.array(bounds)))

    @property
    def centre(self) -> F64:
        return self.covariance.scales.centre

    def test(self, rows: F64, gaps: bool, start: int, regime: int = 0) -> Scored:
        """Score each row as if it were the next. `start` is the stream's count of rows."""
        projected = self._project(rows, gaps)
        if len(rows) == 1:
            transformed, projections, harmless = projected.transformed, projected.projections, projected.harmless
            filled, whitened, residuals, isolated, components, despiked = transformed
            kept = Transformed(filled.copy(), whitened, residuals, isolated, components, despiked)
            self._tested = rows.tobytes(), Projected(kept, projections, harmless)
            projected.transformed = Transformed(filled, whitened, residuals.copy(), isolated, components, despiked)
        return self._score(rows, projected, start, NOTHING, regime)

    def scores_alone(self, rows: F64) -> F64:
        """Scores by the checks that use no time order."""
        statistics = self._score(rows, self._project(rows, bool(np.isnan(rows).any())), 0, NOTHING, 0).statistics
        return (statistics[:, :ALONE] / self.bounds.limit[:ALONE]).max(axis=1)

    def log_likelihoods(self, rows: F64) -> F64:
        """Up to a constant. Each whitened coordinate is Student's t, so one far one cannot outweigh many calm ones."""
        whitened, d = self.covariance.apply(rows, bool(np.isnan(rows).any())).whitened, rows.shape[1]
        scale = max(self.inflation / GOOD_FIT, 1.0)
        each = (FREEDOM + 1) / 2 * np.log1p(np.square(whitened / scale, dtype=np.float64) / FREEDOM).mean(axis=1)
        return -self.covariance.log_volume - d * (np.log(scale) + each)

    def follow(self, rows: F64, gaps: bool, start: int, regime: int) -> Scored:
        """Score rows in time order until a shift ends, and learn nothing."""
        self._tested = None
        return self._score(rows, self._project(rows, gaps), start, TIME_ORDER, regime)

    def advance(self, rows: F64, gaps: bool, start: int, regime: int) -> Passed:
        """Score rows as far as the next stop or the first flagged one. `learn` must follow."""
        clock, tested, self._tested = self.clock, self._tested, None
        rows = rows[: max(clock.next_stop - clock.seen, 1)]  # a shift may have come in place of a stop
        reuse = tested is not None and len(rows) == 1 and tested[0] == rows.tobytes()
        projected = tested[1] if tested and reuse else self._project(rows, gaps)
        changing = TIME_ORDER if clock.fixed or clock.warm_until else EVERYTHING
        return Passed(self._score(rows, projected, start, changing, regime, halt=True), rows, projected)

    def transform_row(self, rows: F64) -> Transformed:
        """Of a lone row with no missing cell that is about to be learned."""
        tested, self._tested = self._tested, None
        return tested[1].transformed if tested and tested[0] == rows.tobytes() else self.covariance.apply(rows, False)

    def set_tolerances(self, tolerances: Tolerances | None) -> None:
        self.tolerances, self._tested = tolerances, None

    def detection_limits(self) -> F64:
        return detection_limits(
            self.covariance, self.checks, self.bounds, self.inflation * self.limits.typical, self.reservoir
        )

    def _project(self, rows: F64, gaps: bool) -> Projected:
        transformed, harmless = (
            self.tolerances.apply(self.covariance, rows, gaps)
            if self.tolerances
            else (self.covariance.apply(rows, gaps), None)
        )
        return Projected(transformed, project(transformed.whitened, self.reservoir.directions), harmless)

    def _score(
        self, rows: F64, projected: Projected, start: int, changing: int, regime: int, halt: bool = False
    ) -> Scored:
        scored = score_rows(
            self.checks,
            projected.transformed,
            rows,
            projected.projections,
            self.reservoir,
            self.bounds,
            self.pair.a,
            start,
            changing,
            regime,
            halt,
        )
        if projected.harmless is not None:
            scored.deviations[projected.harmless[: len(scored.deviations)]] = 0
        return scored
