"""Fitting good batches, with limits from how each looks to the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from rpstream.batches.course import JUMP, PACE, UNDONE, Course
from rpstream.batches.trajectory import align, least_spreads
from rpstream.errors import InputError
from rpstream.monitor.arrays import F64

FEWEST_BATCHES, FEWEST_ROWS = 3, 4
MOST_STAGES = 200  # the rows of longer batches are averaged into steps
MOST_FOLDS = 12
RATE = 0.01  # of good batches may be called abnormal
INDEPENDENT = 4  # the nine statistics overlap, and pass their limits about as often as this many would
USUAL_SPREAD, USUAL_WEIGHT = 0.2, 3  # of the logs of good batches' peaks, and the batches that this guess counts for
FARTHEST_COUNTED = 3.0  # robust spreads; one odd batch in the reference must not widen the limits for all
LEAST_JUMP = 3.0  # times the largest move in any good batch
LEAST_LAG, LEAST_UNDONE, MOST_UNDONE = 0.15, 0.1, 0.45


@dataclass(eq=False)
class BatchModel:
    course: Course
    stride: int  # rows in a step
    peaks: F64  # good batches by statistics, each judged without itself

    @classmethod
    def fit(cls, batches: Sequence[F64]) -> Self:
        """Each batch is rows by channels, with NaN in missing cells."""
        if len(batches) < FEWEST_BATCHES:
            raise InputError(f"a reference needs at least {FEWEST_BATCHES} good batches, and this has {len(batches)}")
        usual = float(np.median([len(batch) for batch in batches]))
        if usual < FEWEST_ROWS:
            raise InputError(f"a batch needs at least {FEWEST_ROWS} rows, and most of the reference's have {usual:g}")
        stride = int(np.ceil(usual / MOST_STAGES))
        steps = [in_steps(batch, stride) for batch in batches]
        floor = least_spreads(batches)
        paths, stages = align(steps, floor)
        peaks, folds = np.empty((len(steps), UNDONE + 1)), np.arange(len(steps)) % MOST_FOLDS
        for fold in np.unique(folds):
            others = np.flatnonzero(folds != fold)
            course = Course.of([steps[i] for i in others], [paths[i] for i in others], stages, floor)
            peaks[folds == fold] = [course.peaks(steps[i]) for i in np.flatnonzero(folds == fold)]
        return cls(Course.of(steps, paths, stages, floor), stride, peaks)

    @property
    def usual_rows(self) -> int:
        return self.course.stages * self.stride

    def limits(self, rate: float = RATE) -> F64:
        """For each statistic, a prediction limit for the peak of one more good batch."""
        n, logs = len(self.peaks), np.log(np.maximum(self.peaks, 1e-3))
        middle = np.median(logs, axis=0)
        reach = FARTHEST_COUNTED * np.maximum(1.4826 * np.median(np.abs(logs - middle), axis=0), USUAL_SPREAD)
        logs = logs.clip(middle - reach, middle + reach)
        freedom = n - 1 + USUAL_WEIGHT
        spread = np.sqrt((n * logs.var(axis=0) + USUAL_WEIGHT * USUAL_SPREAD**2) / freedom)
        score = -special.stdtrit(freedom, rate / INDEPENDENT)
        limits = np.maximum(np.exp(logs.mean(axis=0) + score * spread * np.sqrt(1 + 1 / n)), 1)
        limits[JUMP] = max(limits[JUMP], LEAST_JUMP)
        # These two are differences in time, which are nearer to normal than their logs are.
        timing = -special.stdtrit(n, rate / INDEPENDENT) * np.sqrt(np.mean(self.peaks[:, PACE:] ** 2, axis=0))
        limits[PACE:] = timing.clip([LEAST_LAG, LEAST_UNDONE], [np.inf, MOST_UNDONE])
        return limits


def in_steps(rows: F64, stride: int) -> F64:
    """The means of every `stride` rows. Rows left over at the end make a step only if there is no other."""
    if stride == 1:
        return rows
    groups = (
        rows[: len(rows) // stride * stride].reshape(-1, stride, rows.shape[1]) if len(rows) >= stride else rows[None]
    )
    counts = (~np.isnan(groups)).sum(axis=1)
    return np.nansum(groups, axis=1) / np.where(counts, counts, np.nan)
