"""What good batches read at each stage, and by how much they differ there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rpstream.batches.alignment import Aligner
from rpstream.monitor.arrays import F64, I64

ROUNDS = 4  # of aligning the batches to their mean, and taking the mean again
NEARBY = 0.03  # of the stages on either side lend their variance, since a few batches say little of it
POOLED_SHARE = 0.25  # of a channel's median variance is added at every stage
MOST_CHANNELS, MOST_FEATURES = 24, 8  # past so many telling channels, so many principal components stand for them
TELLING = 0.5  # the least variance of a channel's mean over the stages, as a share of its variance within one
STILL = 1e-6  # of its value: the spread of a channel that never moved


@dataclass(eq=False)
class Trajectory:
    mean: F64  # stages by channels; NaN for a channel that had no values
    spread: F64
    elapsed: F64  # the usual count of steps at each stage
    aligner: Aligner

    @classmethod
    def of(cls, batches: Sequence[F64], paths: Sequence[I64], stages: int, floor: F64) -> Self:
        """From batches whose steps have been given stages. `floor` is each channel's least spread."""
        mean, spread = _by_stage(batches, paths, stages, floor)
        elapsed = np.median([_over_stages(np.ones((len(p), 1)).cumsum(axis=0), p, stages)[:, 0] for p in paths], axis=0)
        unit = np.sqrt(np.mean(spread**2, axis=0))
        channels = np.flatnonzero(mean.var(axis=0) > (TELLING + 1 / len(batches)) * unit**2)
        centre, unit = mean[:, channels].mean(axis=0), unit[channels]
        scaled = (mean[:, channels] - centre) / unit
        aligner = Aligner(channels, centre, unit, np.empty((0, 0)), scaled, spread[:, channels] / unit)
        if len(channels) > MOST_CHANNELS:
            aligner.projection = np.linalg.svd(scaled, full_matrices=False)[2][:MOST_FEATURES].T.copy()
            features = [aligner.features(batch) for batch in batches]
            middle, width = _by_stage(features, paths, stages, np.full(features[0].shape[1], 1e-3))
            aligner = replace(aligner, mean=np.nan_to_num(middle), spread=width)
        return cls(mean, spread, elapsed, aligner)

    def residuals(self, steps: F64, stages: I64 | int) -> F64:
        return (steps - self.mean[stages]) / self.spread[stages]


def align(batches: Sequence[F64], floor: F64) -> tuple[list[I64], int]:
    """The stage of every step of the good batches, and the count of stages, which is their median length."""
    stages = int(np.median([len(batch) for batch in batches]))
    paths = [np.linspace(0, stages - 1, len(batch)).round().astype(np.int64) for batch in batches]
    for _ in range(ROUNDS):
        aligner = Trajectory.of(batches, paths, stages, floor).aligner
        if not len(aligner.channels):
            break
        paths = _at_the_usual_pace([aligner.path(batch) for batch in batches], stages)
    return paths, stages


def least_spreads(batches: Sequence[F64]) -> F64:
    """A third of each channel's finest step, so that a flicker of a coarse sensor is no event."""
    ordered = np.sort(np.concatenate(batches), axis=0)
    steps = np.diff(ordered, axis=0)
    finest = np.where(steps > 0, steps, np.inf).min(axis=0)
    size = np.nan_to_num(np.fmax.reduce(np.abs(ordered), axis=0))
    return np.maximum(np.where(np.isfinite(finest), finest / 3, 0), STILL * np.where(size > 0, size, 1))


def _at_the_usual_pace(paths: list[I64], stages: int) -> list[I64]:
    """Number the stages anew, so that the mean batch passes one in each step."""
    visits = np.bincount(np.concatenate(paths), minlength=stages)
    middle = (np.cumsum(visits) - visits / 2) * stages / visits.sum()
    return [np.minimum(middle[path].astype(np.int64), stages - 1) for path in paths]


def _over_stages(values: F64, path: I64, stages: int) -> F64:
    """One batch's mean at each stage. Stages that it passed over are interpolated."""
    seen, starts = np.unique(path, return_index=True)
    known = ~np.isnan(values)
    counts = np.add.reduceat(known.astype(np.float64), starts)
    means = np.add.reduceat(np.where(known, values, 0), starts) / np.maximum(counts, 1)
    place = np.interp(np.arange(stages), seen, np.arange(len(seen)))
    low, share = place.astype(np.int64), (place % 1)[:, None]
    curves = means[low] + share * (means[np.minimum(low + 1, len(seen) - 1)] - means[low])
    for j in np.flatnonzero((counts == 0).any(axis=0)):
        there = counts[:, j] > 0
        curves[:, j] = np.interp(np.arange(stages), seen[there], means[there, j]) if there.any() else np.nan
    return curves


def _mean_of_known(curves: Sequence[F64]) -> F64:
    counts = sum(~np.isnan(curve) for curve in curves)
    return sum(np.nan_to_num(curve) for curve in curves) / np.where(counts, counts, np.nan)


def _by_stage(batches: Sequence[F64], paths: Sequence[I64], stages: int, floor: F64) -> tuple[F64, F64]:
    """The mean and the spread at each stage. Each batch counts once, however long it stayed."""
    pairs = list(zip(batches, paths, strict=True))
    mean = _mean_of_known([_over_stages(batch, path, stages) for batch, path in pairs])
    squares = _mean_of_known([_over_stages((batch - mean[path]) ** 2, path, stages) for batch, path in pairs])
    squares = np.nan_to_num(squares) * (len(pairs) + 1) / max(len(pairs) - 1, 1)
    apart = np.abs(np.subtract.outer(np.arange(stages), np.arange(stages)))
    nearby = np.maximum(max(NEARBY * stages, 1) + 1 - apart, 0)
    variance = nearby @ squares / nearby.sum(axis=1, keepdims=True)
    # A step falls anywhere between two stages, which matters where the trajectory is steep.
    rises = np.pad(np.nan_to_num(np.diff(mean, axis=0)) ** 2, ((1, 1), (0, 0)))
    variance += np.maximum(rises[1:], rises[:-1]) / 4 + POOLED_SHARE * np.median(variance, axis=0)
    return mean, np.maximum(np.sqrt(variance), floor)
