"""The usual course of a batch, and the statistics of one that is following it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.batches.covariance import Covariance
from rpstream.batches.trajectory import Trajectory
from rpstream.monitor.arrays import F64, I64

SPANS = (0.0, 0.1, 0.5)  # of a batch: the residuals are averaged over each, for brief faults and for slight ones
SHORTEST_SPAN = 2.0  # steps
# The statistics: a distance and a worst channel for each span, the largest jump, the pace, and the share undone.
JUMP, PACE, UNDONE = range(2 * len(SPANS), 2 * len(SPANS) + 3)
HEAD_START = 0.25  # of a batch is added to both times whose ratio is the pace, or its first steps would decide it
FARTHEST = 1e6  # spreads


@dataclass(eq=False)
class Position:
    """Where one batch has got to."""

    averages: F64  # spans by channels, of the residuals
    recent: F64  # the last steps' residuals
    readings: F64  # and the last four steps themselves
    belief: F64  # the log chance of each stage
    steps: int = 0

    @classmethod
    def start(cls, stages: int, channels: int) -> Self:
        return cls(
            np.zeros((len(SPANS), channels)), np.zeros((2, channels)), np.full((4, channels), np.nan), np.zeros(stages)
        )

    def take(self, residuals: F64) -> None:
        """The median of three goes into the averages: a glitch, or a stage misjudged for a step, is no fault."""
        low, high = self.recent.min(axis=0), self.recent.max(axis=0)
        known, gains = ~np.isnan(residuals), _gains(len(self.belief))
        self.averages += gains * np.where(known, residuals.clip(low, high) - self.averages, 0)
        self.recent = np.where(known, [self.recent[1], residuals], self.recent)
        self.steps += 1

    @property
    def stage(self) -> int:
        return int(self.belief.argmax())


@dataclass(eq=False)
class Course:
    trajectory: Trajectory
    covariances: list[Covariance]  # one a span
    largest_moves: F64  # of each channel in a step

    @classmethod
    def of(cls, batches: Sequence[F64], paths: Sequence[I64], stages: int, floor: F64) -> Self:
        trajectory, averages = Trajectory.of(batches, paths, stages, floor), []
        for batch, path in zip(batches, paths, strict=True):
            position, trail = Position.start(stages, batch.shape[1]), np.empty((len(SPANS), *batch.shape))
            for step, residuals in enumerate(trajectory.residuals(batch, path)):
                position.take(residuals)
                trail[:, step] = position.averages
            averages.append(trail)
        flicker = np.median(floor / trajectory.spread, axis=0) * np.sqrt(_gains(stages))  # of a coarse sensor
        largest = np.max([np.abs(moves(batch)).max(axis=0, initial=0) for batch in batches], axis=0)
        covariances = list(map(Covariance.of, zip(*averages, strict=True), flicker))
        return cls(trajectory, covariances, np.where(largest > 0, np.maximum(largest, 3 * floor), np.inf))

    @property
    def stages(self) -> int:
        return len(self.trajectory.mean)

    def start(self) -> Position:
        return Position.start(*self.trajectory.mean.shape)

    def advance(self, position: Position, step: F64) -> F64:
        """Move `position` on by a step, and return the statistics there."""
        position.belief = self.trajectory.aligner.advance(position.belief if position.steps else None, step)
        residuals = self.trajectory.residuals(step, position.stage).clip(-FARTHEST, FARTHEST)
        missing, statistics = np.isnan(residuals), np.zeros(UNDONE + 1)
        position.take(residuals)
        for span, covariance in enumerate(self.covariances):
            average = position.averages[span]
            if missing.any() and not missing.all():
                average = covariance.completed(average, missing)
            statistics[span], deviations = covariance.judge(average)
            statistics[len(SPANS) + span] = np.abs(deviations[~missing]).max(initial=0)
        position.readings = np.vstack([position.readings[1:], step])
        statistics[JUMP] = np.abs(self.jumps(position)).max()
        statistics[PACE] = abs(self.lag(position))
        return statistics

    def jumps(self, position: Position) -> F64:
        """Where the pace varies much, a part that was skipped shows only as a break in the readings."""
        return (moves(position.readings)[0] / self.largest_moves).clip(-FARTHEST, FARTHEST)

    def lag(self, position: Position) -> float:
        """The log of the time taken over the time that good batches take to get this far."""
        head_start = HEAD_START * self.stages
        return float(np.log((position.steps + head_start) / (self.trajectory.elapsed[position.stage] + head_start)))

    def undone(self, position: Position) -> float:
        """The share of the stages that lie ahead."""
        return 1 - (position.stage + 1) / self.stages

    def peaks(self, batch: F64) -> F64:
        """The highest that each statistic gets in a whole batch."""
        position = self.start()
        peaks = np.max([self.advance(position, step) for step in batch], axis=0)
        peaks[UNDONE] = self.undone(position)
        return peaks


def moves(steps: F64) -> F64:
    """The changes in a running median of three, which a glitch does not make. 0 where a cell is missing."""
    earlier, middle, later = steps[:-2], steps[1:-1], steps[2:]
    return np.nan_to_num(np.diff(middle.clip(np.minimum(earlier, later), np.maximum(earlier, later)), axis=0))


def _gains(stages: int) -> F64:
    return 1 / np.maximum(np.array(SPANS)[:, None] * stages, SHORTEST_SPAN)
