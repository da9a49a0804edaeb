"""What the checks remember: how large each feature usually is, and the state that follows time order.

Rows that fitted a shape look far too tame under it. So every size here is measured on rows as they were tested, before
they were learned.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, NamedTuple, Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.checks import check_kernels as k
from rpstream.monitor.jit import finite_kernel
from rpstream.monitor.normal.reservoir import Reservoir
from rpstream.monitor.normal.shape import Scales, Shaped
from rpstream.monitor.verdict import CHECKS

WHITE_AVERAGE_POWER = k.SMOOTHING / (2 - k.SMOOTHING)  # the variance of the running average of white noise
LEAST_CHANNEL_POWER = 0.64  # of what the shape expects
USUAL_REACH = 4.0  # a feature that often goes further is turned down, so as not to drown the rest
WANDERING = 0.5  # a channel's steps are tested when they are smaller than this share of its spread


class Judged(NamedTuple):
    """The results of `check_kernels.run_checks`, one entry a row."""

    statistics: F32
    scores: F64
    codes: I64
    weights: F64
    deviations: F32
    stopped_for: int


@dataclass(eq=False)
class Checks:
    features: Annotated[F32, "7 width"]
    channels: Annotated[F64, "5 d"]
    memory: Annotated[F64, "13"]

    @classmethod
    def measure(cls, rows: F64, features: F32, chosen: Bools, scales: Scales, floor: F64) -> Self:
        """Start from the `chosen` of `rows`, in time order, whose out-of-sample `features` are given."""
        checks = cls(np.zeros((7, features.shape[1]), np.float32), np.zeros((5, rows.shape[1])), np.zeros(13))
        checks.memory[[k.ANCHOR_AGE, k.RADIUS_AVERAGE, k.TAUGHT]] = 1, 1, len(features)
        checks.channels[k.ANCHOR] = np.nan
        squares = np.diff(rows, axis=0)[chosen[1:] & chosen[:-1]] ** 2
        checks.channels[k.STEP_POWER] = np.nansum(squares, axis=0) / np.maximum((squares >= 0).sum(axis=0), 1)
        checks.features[k.POWER] = np.minimum(np.square(features, dtype=np.float64).mean(axis=0), 1e24)
        checks.features[k.REACH] = np.sort(np.abs(features).T)[:, -2 - int(k.REACH_SHARE * len(features))]
        checks.refresh(scales, floor, len(features))
        checks.features[k.AVERAGE_POWER] = _average_power(features, checks.features[k.GAIN])
        checks.refresh(scales, floor, len(features))
        return checks

    @property
    def shifting(self) -> bool:
        return bool(self.memory[k.SHIFTING])

    @property
    def channel_gain(self) -> F32:
        return self.features[k.GAIN, self.channels.shape[1] :][: self.channels.shape[1]]

    @property
    def white(self) -> bool:
        """Whether every running average has moved as little as one of independent rows would."""
        return bool(self.features[k.AVERAGE_GAIN].min() ** -2 < 3 * WHITE_AVERAGE_POWER)

    def refresh(self, scales: Scales, floor: F64, origin_rows: int) -> None:
        """Turn the sizes learned so far into gains. An origin taken from few rows leaves the averages more room."""
        least = _least_power(self.features[k.POWER], len(floor))
        _refresh(self.features, least, self.channels, scales.centre, scales.gain, scales.spread, floor, 1 / origin_rows)

    def restart_averages(self) -> None:
        self.features[k.AVERAGE] = 0
        self.memory[[k.RADIUS_AVERAGE, k.ANCHOR_AGE]] = 1, k.OLDEST_ANCHOR

    def run(
        self,
        rows: F64,
        shaped: Shaped,
        projected: F32,
        reservoir: Reservoir,
        limits: F64,
        a: float,
        start: int,
        changing: int,
    ) -> Judged:
        n = len(rows)
        results = np.empty((n, len(CHECKS)), np.float32), np.empty(n), np.empty((n, 2), np.int64), np.empty(n)
        count, stopped_for = k.run_checks(
            rows,
            shaped.residuals,
            shaped.isolated,
            shaped.modes,
            projected,
            reservoir.median,
            reservoir.madn,
            self.features,
            self.channels,
            self.memory,
            limits,
            a,
            start,
            max(len(reservoir.rows), 64),
            changing,
            *results,
        )
        if count == n:
            return Judged(*results, shaped.residuals, stopped_for)
        statistics, scores, codes, weights = (result[:count] for result in results)
        return Judged(statistics, scores, codes, weights, shaped.residuals[:count], stopped_for)  # type: ignore[arg-type]


def _least_power(power: F32, d: int) -> F32:
    """Where channels move less than their noise floor allows, their bands are credited with that noise too."""
    least, idle = np.empty_like(power), np.maximum(np.float32(1) - power[d : 2 * d] * np.float32(4), np.float32(0))
    k.fill_features(idle, idle, least, np.zeros(d + 8, np.float32))
    least *= _white_power(d)
    least[: 2 * d] = LEAST_CHANNEL_POWER
    return np.maximum(least, np.float32(1e-4))


@lru_cache(maxsize=64)
def _white_power(d: int) -> F32:
    """Roughly each feature's variance under independent unit noise: a fifth for the narrowest bands, then halving."""
    levels = [np.ones(d), np.ones(d)]
    while sum(map(len, levels)) < k.count_features(d):
        levels.append(np.full((len(levels[-1]) + 1) // 2, 0.8 / 2 ** len(levels)))
    return np.concatenate(levels, dtype=np.float32)


def features_of(shaped: Shaped) -> F32:
    residuals = shaped.residuals
    d = residuals.shape[1]
    features, padded = np.empty((len(residuals), k.count_features(d)), np.float32), np.zeros(d + 8, np.float32)
    for isolated, row, target in zip(shaped.isolated, residuals, features, strict=True):
        k.fill_features(isolated, row, target, padded)
    return features


@finite_kernel
def _average_power(features: F32, gain: F32) -> F32:
    average, power = np.zeros(len(gain), np.float32), np.zeros(len(gain), np.float32)
    for row in features:
        for j in range(len(gain)):
            average[j] += k.SMOOTHING * (min(max(row[j] * gain[j], -k.CLIP), k.CLIP) - average[j])
            power[j] += average[j] * average[j] / len(features)
    return power


@finite_kernel
def _refresh(
    features: F32, least: F32, channels: F64, centre: F64, tested: F64, spread: F64, floor: F64, unsure: float
) -> None:
    for j in range(features.shape[1]):
        features[k.GAIN, j] = 1 / max(np.sqrt(max(features[k.POWER, j], least[j])), features[k.REACH, j] / USUAL_REACH)
        # The average of a wandering channel is as free as its level, which the shape has given room.
        used = min(max(features[k.POWER, j] / least[j], np.float32(1e-3)), np.float32(1))
        power = max(features[k.AVERAGE_POWER, j] / used, np.float32(WHITE_AVERAGE_POWER)) + np.float32(unsure)
        features[k.AVERAGE_GAIN, j] = 1 / np.sqrt(power)
    for j in range(len(centre)):
        step = max(np.sqrt(channels[k.STEP_POWER, j]), floor[j], 1e-3 * spread[j])
        channels[k.STEP_GAIN, j] = 1 / step if tested[j] > 0 and step < WANDERING * spread[j] else 0.0
        channels[k.CENTRE, j] = centre[j]
        channels[k.SPREAD_GAIN, j] = 1 / spread[j] if tested[j] > 0 else 0.0
