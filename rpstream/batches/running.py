"""One batch from its first row to its verdict."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from rpstream.batches.course import JUMP, PACE, SPANS, UNDONE, Position
from rpstream.batches.model import BatchModel
from rpstream.monitor.arrays import F64

ALSO_OFF = 4.0  # spreads from which another channel is named too
MOST_NAMED = 5


@dataclass
class Culprit:
    channel: int
    deviation: float
    value: float
    expected: float


@dataclass
class Finding:
    """What was most wrong with a batch at one of its rows."""

    score: float  # above 1 is abnormal
    reason: str  # trajectory, jump, slow, fast, unfinished or unreadable
    row: int  # counted within the batch
    culprits: list[Culprit]


@dataclass(eq=False)
class RunningBatch:
    name: str
    position: Position
    gathered: F64  # the sums and the counts of the values of a step that is not yet whole
    rows: int = 0
    unreadable: int = 0
    score: float = 0.0  # at the last step
    calm_at: int = 0  # the rows up to the last score under a half, after which a fault is taken to have begun
    worst: Finding = field(default_factory=lambda: Finding(0.0, "trajectory", 0, []))
    reasons: list[str] = field(default_factory=list)  # for which it has passed a limit, in order

    @classmethod
    def begin(cls, name: str, model: BatchModel) -> Self:
        position = model.course.start()
        return cls(name, position, np.zeros_like(position.recent))

    def take(self, row: F64, model: BatchModel, limits: F64) -> Finding | None:
        """Returns a finding when the batch passes a limit for a new reason."""
        self.rows += 1
        known = ~np.isnan(row)
        self.unreadable += not known.any()
        self.gathered += np.where(known, row, 0), known
        if self.rows % model.stride:
            return None
        step = self.gathered[0] / np.where(self.gathered[1], self.gathered[1], np.nan)
        self.gathered[:] = 0
        scores = model.course.advance(self.position, step) / limits
        self.score = float(scores.max())
        self.calm_at = self.rows if self.score < 0.5 and not self.reasons else self.calm_at
        news = None
        pace = "slow" if model.course.lag(self.position) > 0 else "fast"
        for statistic, reason in (int(scores[:JUMP].argmax()), "trajectory"), (JUMP, "jump"), (PACE, pace):
            score = float(scores[statistic])
            if score > self.worst.score or (score > 1 and reason not in self.reasons):
                finding = Finding(score, reason, self.rows - 1, self._culprits(step, statistic, model))
                noted = self._note(finding)
                news = news or noted
        return news

    def end(self, model: BatchModel, limits: F64) -> Finding | None:
        """The same for what can only be said of a whole batch."""
        if 2 * self.unreadable > self.rows:
            return self._note(Finding(2 * self.unreadable / self.rows, "unreadable", self.rows - 1, []))
        undone = model.course.undone(self.position) / float(limits[UNDONE])
        return self._note(Finding(undone, "unfinished", self.rows - 1, []))

    def _note(self, finding: Finding) -> Finding | None:
        self.worst = finding if finding.score > self.worst.score else self.worst
        if finding.score <= 1 or finding.reason in self.reasons:
            return None
        self.reasons.append(finding.reason)
        return finding

    def _culprits(self, step: F64, statistic: int, model: BatchModel) -> list[Culprit]:
        if statistic == JUMP:  # against its own reading before
            jumps = model.course.jumps(self.position)
            j = int(np.abs(jumps).argmax())
            return [Culprit(j, jumps.item(j), step.item(j), self.position.readings.item(1, j))] if jumps[j] else []
        trajectory, stage = model.course.trajectory, self.position.stage
        if statistic == PACE:  # against where a good batch would be by now
            stage = int(np.abs(trajectory.elapsed - self.position.steps).argmin())
        residuals = trajectory.residuals(step, stage)
        missing, expected = np.isnan(residuals), trajectory.mean[stage].copy()
        deviations = residuals = np.where(missing, 0, residuals)
        first = int(np.abs(deviations).argmax())
        if statistic < PACE and not missing.all():
            span = statistic % len(SPANS)
            covariance, average = model.course.covariances[span], self.position.averages[span]
            deviations = np.where(missing, 0, average / covariance.spread)
            given_others = np.where(missing, 0, covariance.judge(covariance.completed(average, missing))[1])
            first = int(np.abs(given_others).argmax())
            if abs(deviations[first]) < ALSO_OFF:  # inside its band, and out of step with the other channels
                unexplained = covariance.unexplained(covariance.completed(residuals, missing))[first]
                expected[first] = step[first] - unexplained * trajectory.spread[stage, first]
                deviations[first] = given_others[first]
        others = [j for j in np.argsort(-np.abs(deviations))[:MOST_NAMED].tolist() if abs(deviations[j]) > ALSO_OFF]
        named = [j for j in dict.fromkeys([first, *others]) if not missing[j]][:MOST_NAMED]
        return [Culprit(j, deviations.item(j), step.item(j), expected.item(j)) for j in named]
