"""Limits learned from the stream: the recent statistics of normal rows are their own null distribution."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from scipy import special

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks import check_kernels as k
from rpstream.monitor.jit import kernel
from rpstream.monitor.verdict import CHECKS

HISTORY = 4096
TAIL_SHARE = 0.1
ANCHOR_ROWS = 32  # the fewest exceedances that a rate is read from directly
NEAR_MISS = 1.5
# How much more surprising than a band each check must be. The checks on a whole row mostly fire together, and on
# large faults only, so the false alarms are better spent on the ones that see small faults.
HANDICAPS = np.array([2.0, 2.0, 0.5, 0.0, 2.0, 1.0, 0.0, 0.5])
DOUBT = 5.0  # a tail seen in only this many independent rows is taken to be twice as long


@dataclass(eq=False)
class Limits:
    history: Annotated[F32, "8 history"]
    bounds: Annotated[F64, "3 8"]  # see check_kernels.LIMIT
    typical: Annotated[F64, "8"]
    count: int = 0
    fitted_at: int = 0
    seeds: int = 0  # the first entries come from cross-fitting, and each real one retires one of them

    @classmethod
    def of(cls, statistics: F32, rate: float, b: float, d: int) -> Self:
        if len(statistics) > HISTORY:
            statistics = statistics[np.linspace(0, len(statistics) - 1, HISTORY).astype(int)]
        limits = cls(np.zeros((len(CHECKS), HISTORY), np.float32), np.zeros((3, len(CHECKS))), np.zeros(len(CHECKS)))
        limits.push(statistics, np.ones(len(statistics)))
        limits.seeds = limits.count
        limits.fit(rate, b, d)
        return limits

    def push(self, statistics: F32, weights: F64) -> None:
        """Keep the statistics of the rows with some weight: regular ones and near misses."""
        self.count = _push(self.history, self.count, statistics, weights)

    @property
    def stale(self) -> bool:
        return self.count - self.fitted_at >= min(self.count, HISTORY) // 8

    def exceeded_alone(self, statistics: F32) -> np.ndarray:
        """Which rows are over a limit of the checks that do not use time order."""
        return np.max(statistics[:, : k.STEP] / self.bounds[k.LIMIT, : k.STEP], axis=1) > 1

    def _entries(self, count: int) -> F32:
        """The latest `count` rows' statistics, in no order."""
        if count >= HISTORY:
            return self.history
        return self.history.take(np.arange(max(self.count - count, 0), self.count), axis=1, mode="wrap")

    @property
    def creeping(self) -> bool:
        """Whether the latest rows, as a group, fit the shape worse than most rows did."""
        latest = np.sort(self._entries(16))[:, min(4, self.count - 1)]
        return bool(
            max(latest[k.RADIUS] / self.typical[k.RADIUS], latest[k.MODE] / max(self.typical[k.MODE], 1) / 1.3) > 1.03
        )

    def fit(self, rate: float, b: float, d: int) -> None:
        """Set limits that together flag `rate` of normal rows, shared out by HANDICAPS."""
        history = self._entries(self.count - min(self.seeds, self.count - self.seeds))
        ordered = np.sort(history)
        self.typical = np.maximum(ordered[:, ordered.shape[1] // 2], 1e-3, dtype=np.float64)
        limits = _fit_limits(np.ascontiguousarray(history), ordered, rate, HANDICAPS)
        # A short history can be extrapolated to absurd heights. No tail is taken to be heavier than a cube's.
        highest = ordered[:, -1] * max(1 / (rate * ordered.shape[1]), 2) ** (1 / 3)
        limits[: k.SUSTAINED] = np.minimum(limits, highest)[: k.SUSTAINED]
        # Floors, for a check whose history says little: it was idle, or all rows so far were the same.
        least = -special.stdtrit(ordered.shape[1], rate / np.array([2, 2, 2 * d, 2, 16, 16 * d, 2 * d, 2]))
        least[[k.SEQUENTIAL, k.RADIUS]] = b, np.sqrt(special.chdtri(d, rate) / d)
        # An average of the radius varies at least this much, however calm it has been so far.
        scatter = self.typical[k.SCATTER] + 0.2 * (limits[k.RADIUS] - self.typical[k.RADIUS])
        least[k.SCATTER] = min(max(scatter, 1), 1.5)
        self._set(np.maximum(limits, least))
        self.fitted_at = self.count

    def assume_white(self, rate: float, d: int) -> None:
        """A short history says little about running averages, but for independent rows theory says it."""
        limits = self.bounds[k.LIMIT].copy()
        limits[k.SUSTAINED] = min(limits[k.SUSTAINED], -special.ndtri(rate / (40 * d)))
        self._set(limits)

    def _set(self, limits: F64) -> None:
        self.bounds[k.LIMIT] = limits
        # The radius of a wide row hardly varies, so half as much again would be far more than a near miss.
        self.bounds[k.CEILING] = np.minimum(NEAR_MISS * limits, limits + 1.2 * (limits - self.typical))
        self.bounds[k.APPROACH] = limits - 0.4 * (limits - self.typical)


@kernel
def _push(history: F32, count: int, statistics: F32, weights: F64) -> int:
    for i in range(len(statistics)):
        if weights[i] > 0:
            for check in range(len(history)):
                history[check, count % history.shape[1]] = statistics[i, check]
            count += 1
    return count


@kernel
def _fit_tail(ordered: F32, count: int) -> tuple[float, float, float]:
    """Model the top `count` values as exponential after a Box-Cox transform of their ratio to the next one down.

    A power of 2 is a Gaussian's tail and 0 a Pareto's; the likelihood weighs 0, 1 and 2. Returns the threshold, the
    power and the mean excess.
    """
    n = len(ordered)
    threshold = max(np.float64(ordered[n - count - 1]), 1e-3)
    logs, plain, squares = 1e-9, 1e-9, 1e-9
    for i in range(n - count, n):
        ratio = max(ordered[i] / threshold, 1.0)
        logs, plain, squares = logs + np.log(ratio), plain + ratio - 1, squares + (ratio * ratio - 1) / 2
    linear = np.exp(min(logs - count * np.log(plain / logs), 30.0))
    quadratic = np.exp(min(2 * logs - count * np.log(squares / logs), 30.0))
    power = max((linear + 2 * quadratic) / (1 + linear + quadratic), 0.01)
    excess = 0.0
    for i in range(n - count, n):
        excess += (max(ordered[i] / threshold, 1.0) ** power - 1) / power / count
    # Ties, or a single excursion of a running average, make the top values look closer together than they are.
    return threshold, power, max(excess, 0.25 * (1 - ordered[n // 2] / threshold), 1e-3)


@kernel
def _count_excursions(values: F32, threshold: float) -> int:
    """Rows over the threshold that closely follow another say little that is new."""
    count, last = 0, -9
    for i in range(len(values)):
        if values[i] > threshold:
            count, last = count + (i - last > 3), i
    return max(count, 1)


@kernel
def _fit_limits(history: F32, ordered: F32, rate: float, handicaps: F64) -> F64:
    """Put all checks on one scale of surprise, and find the surprise that `rate` of the rows exceed in any of them."""
    checks, n = history.shape
    count = max(int(max(TAIL_SHARE, 1.5 * rate) * n), min(16, n // 2))
    tails, surprise = np.empty((checks, 3)), np.full(n, -handicaps.max())
    for check in range(checks):
        threshold, power, excess = _fit_tail(ordered[check], count)
        independent = _count_excursions(history[check], threshold) / (1 - count / n) ** 3
        excess *= 1 + DOUBT / min(independent, count)
        tails[check, 0], tails[check, 1], tails[check, 2] = threshold, power, excess
        for i in range(n):
            if history[check, i] > threshold:
                surprise[i] = max(
                    surprise[i], ((history[check, i] / threshold) ** power - 1) / power / excess - handicaps[check]
                )
    rank = max(int(rate * n), min(ANCHOR_ROWS, count))
    low, high = -handicaps.max(), 64.0
    for _ in range(20):
        middle, above = (low + high) / 2, 0
        for i in range(n):
            above += surprise[i] > middle
        low, high = (middle, high) if above > rank else (low, middle)
    # Past the data, go on as an exponential whose scale is only known from `count` values.
    level = high + count * (max((rank + 1) / (n + 1) / rate, 1.0) ** (1 / count) - 1)
    limits = np.empty(checks)
    for check in range(checks):
        threshold, power, excess = tails[check, 0], tails[check, 1], tails[check, 2]
        limits[check] = min(threshold * (1 + power * excess * max(level + handicaps[check], 0.0)) ** (1 / power), 1e12)
    return limits
