"""Limits learned from the stream: the recent statistics of normal rows are their own null distribution.

Each check's tail is fitted over a threshold, and widened by how few independent excursions it rests on. Exceedances
up to a ceiling count too, or a limit that was too low would stay so. Autocorrelated streams get a margin on top.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.check import Bounds, Null
from rpstream.monitor.checks.each import ALONE, CHECKS, INSTANT, NAMES, PLACE
from rpstream.monitor.checks.lognormal_limits import TAILS_SHARE, lognormal_limits
from rpstream.monitor.checks.runs import SPAN
from rpstream.monitor.jit import inner_kernel, kernel, lean_kernel
from rpstream.monitor.switches import ON

HISTORY = 4096  # rows; four are then over a limit at the default rate
STALE_SHARE = 4  # limits are fitted again when one row in this many is new, or in a steady stream one in two
TAIL_SHARE = 0.1  # of the history, to which a tail is fitted
ANCHOR_ROWS = 32  # the fewest exceedances that a rate is read from directly
PRIOR_EXCURSIONS = 5.0  # a tail seen in only this many independent rows is taken to be twice as long
NEAR_MISS = 1.5  # times a limit; up to here a flagged row still teaches, or a limit that was too low would stay so
NEAR_MISS_WIDTH = 1.2  # and at most this far past it, in its distance from the typical value
MILD = 2.5  # a score up to which a few odd rows may be a rarer kind of normal
CLOSE_CALL_WIDTH = 0.4  # short of a limit, in the same unit; normal rows come there ten times as often as past it
MISS_MEMORY = 32  # exceedances, which give their ratio to within a fifth
NEAR_FOR_EACH_FAR = 0.4  # as in a Pareto tail of index 1, the heaviest that is taken for a tail
SHORT_HISTORY = 512  # rows; past this, the tails have enough values of their own
COUNT, RADIUS, MODE = len(CHECKS), PLACE["radius"], PLACE["mode"]
# Where each row's radius resembles the last's, the stream goes on to places that its history has not seen. Real ones
# passed limits for rare rows three or four times too often. So those get this share more above the typical value.
AUTOCORRELATED_MARGIN = 0.2
COMMON_RATE = 0.01  # at which they get none
APART = 8  # rows; the lag at which a trend still shows, and most autocorrelation no longer does
AUTOCORRELATED = 0.15  # more than chance allows, and the stream gets all of the margin
PENALTIES = np.array([check.penalty for check in CHECKS])
# Three quarters of the last SPAN rows this far over the typical radius is about a 1 in 100 chance for a good fit.
CREEP = 1.03
NO_BOUNDS = Bounds(*np.full((3, len(CHECKS)), 1e30))
MODE_CREEP = 1.3  # the furthest component varies this much more from row to row


@dataclass(eq=False)
class Limits:
    history: F32  # checks by rows
    bounds: Bounds
    typical: F64
    misses: F64  # near ones, then far ones, by check: counts that fade with each new one
    given: bool = False  # the history began with a reference that the user gave
    count: int = 0
    fitted_at: int = 0  # the count at the last fit
    seeds: int = 0  # the first entries come from cross-fitting, and each real one retires one of them
    autocorrelation: float = 1.0  # from 0 to 1, as of the last fit

    @classmethod
    def of(cls, statistics: F32, rate: float, b: float, d: int, given: bool = False) -> Self:
        if len(statistics) > HISTORY:
            statistics = statistics[np.linspace(0, len(statistics) - 1, HISTORY).astype(int)]
        limits = cls(np.zeros((COUNT, HISTORY), np.float32), NO_BOUNDS, np.zeros(COUNT), np.zeros((2, COUNT)), given)
        limits.append(statistics)
        limits.seeds = limits.count
        limits.fit(rate, b, d)
        return limits

    def append(self, statistics: F32) -> None:
        self.count = append_to_history(self.history, self.count, statistics)

    def note_exceedance(self, statistics: F32, gross: bool, lone: bool) -> None:
        """Of a flagged row. A lone one past a ceiling is censored there, if near misses show a tail that heavy."""
        over, far = statistics > self.bounds.limit, statistics > self.bounds.ceiling
        self.misses = self.misses + over * (np.array([~far, far]) - self.misses / MISS_MEMORY)
        near, beyond = self.misses[:, far]
        if not gross:
            self.append(statistics[None])
        elif lone and far.any() and (near > np.maximum(NEAR_FOR_EACH_FAR * beyond, 1)).all() and ON.censored_tail:
            self.append(np.minimum(statistics, self.bounds.ceiling, dtype=np.float32)[None])

    @property
    def stale(self) -> bool:
        return self.count - self.fitted_at >= min(self.count, HISTORY) // (2 if self.steady else STALE_SHARE)

    @property
    def steady(self) -> bool:
        """Whether rows have long been nearly independent, so that what was fitted to them keeps for longer."""
        return self.autocorrelation < 0.5 and self.count > SHORT_HISTORY

    def exceeded_alone(self, statistics: F32) -> np.ndarray:
        """Which rows are over a limit of the checks that do not use time order."""
        return np.max(statistics[:, :ALONE] / self.bounds.limit[:ALONE], axis=1) > 1

    def _entries(self, count: int) -> F32:
        """The latest `count` rows' statistics, in no order."""
        if count >= HISTORY:
            return self.history
        return self.history.take(np.arange(max(self.count - count, 0), self.count), axis=1, mode="wrap")

    @property
    def creeping(self) -> bool:
        """Whether the latest rows, as a group, fit the covariance worse than most rows did."""
        return ON.tracking and _creeping(self.history, self.count, self.typical)

    def fit(self, rate: float, b: float, d: int) -> None:
        """Set limits that together flag `rate` of normal rows, shared out by PENALTIES."""
        history = self._entries(self.count - min(self.seeds, self.count - self.seeds))
        ordered = np.sort(history)
        self.typical = np.maximum(ordered[:, ordered.shape[1] // 2], 1e-3, dtype=np.float64)
        short = self.given and self.count <= SHORT_HISTORY and ON.lognormal_limits
        limits = _fit_limits(np.ascontiguousarray(history), ordered, rate * TAILS_SHARE if short else rate, PENALTIES)
        # A short history can be extrapolated to absurd heights. No tail is taken to be heavier than a cube's.
        highest = ordered[:, -1] * max(1 / (rate * ordered.shape[1]), 2) ** (1 / 3)
        limits[:INSTANT] = np.minimum(limits, highest)[:INSTANT]
        if short:
            limits = lognormal_limits(history, rate, limits)
        if not ON.tail_fit:
            limits = np.quantile(ordered, 1 - rate / COUNT, axis=1).astype(np.float64)
        self.autocorrelation = autocorrelation = _autocorrelation(
            history[RADIUS], ordered[RADIUS, int(0.95 * ordered.shape[1])]
        )
        if rate < COMMON_RATE and ON.autocorrelation_margin:
            limits += (
                min(math.log10(COMMON_RATE / rate), 1)
                * autocorrelation
                * AUTOCORRELATED_MARGIN
                * (limits - self.typical)
            )
        by_name = (dict(zip(NAMES, values.tolist(), strict=True)) for values in (limits, self.typical))
        null = Null(rate, ordered.shape[1], d, b, *by_name)
        self._set(np.maximum(limits, [check.floor(null) for check in CHECKS]))
        self.fitted_at = self.count

    def cap(self, name: str, highest: float) -> None:
        """Hold one check's limit down until the next fit."""
        self._set(np.where(np.array(NAMES) == name, np.minimum(self.bounds.limit, highest), self.bounds.limit))

    def _set(self, limits: F64) -> None:
        # The radius of a wide row hardly varies, so half as much again would be far more than a near miss.
        ceiling = np.minimum(NEAR_MISS * limits, limits + NEAR_MISS_WIDTH * (limits - self.typical))
        ceiling[MODE] = MILD * limits[MODE]  # a variation that normal rows have too, whose tail few rows show badly
        approach = limits - CLOSE_CALL_WIDTH * (limits - self.typical) if ON.recurring_faults else NO_BOUNDS.approach
        used = [getattr(ON, f"{name}_check") for name in NAMES]
        self.bounds = Bounds(*np.where(used, [limits, ceiling, approach], NO_BOUNDS))


def _autocorrelation(radii: F32, highest: float) -> float:
    """From 0 to 1, by how much more alike neighbours' radii are than those of rows a little way apart.

    A model that is still growing sharper gives them a trend, which is no sign of the stream's.
    """
    tame = np.minimum(radii, highest, dtype=np.float64)
    near, apart = (tame[1:] - tame[:-1])[APART - 1 :], tame[APART:] - tame[:-APART]
    alike = 1 - float((near @ near + 1e-12) / (apart @ apart + 1e-12))
    return min(max((alike - 2 / math.sqrt(len(radii))) / AUTOCORRELATED, 0), 1)  # less two standard errors


@lean_kernel
def append_to_history(history: F32, count: int, statistics: F32) -> int:
    for i in range(len(statistics)):
        for check in range(len(history)):
            history[check, (count + i) % history.shape[1]] = statistics[i, check]
    return count + len(statistics)


@lean_kernel
def _creeping(history: F32, count: int, typical: F64) -> bool:
    radii = components = 0  # that are as usual
    for i in range(max(count - SPAN, 0), count):
        radii += history[RADIUS, i % history.shape[1]] <= CREEP * typical[RADIUS]
        components += history[MODE, i % history.shape[1]] <= CREEP * MODE_CREEP * max(typical[MODE], 1)
    return min(radii, components) <= min(SPAN // 4, count - 1)


@inner_kernel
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


@inner_kernel
def _count_excursions(values: F32, threshold: float) -> int:
    """Rows over the threshold that closely follow another say little that is new."""
    count, last = 0, -9
    for i in range(len(values)):
        if values[i] > threshold:
            count, last = count + (i - last > 3), i
    return max(count, 1)


@kernel
def _fit_limits(history: F32, ordered: F32, rate: float, penalties: F64) -> F64:
    """Put all checks on one scale of -log p, and find the level that `rate` of the rows exceed in any of them."""
    checks, n = history.shape
    count = max(int(max(TAIL_SHARE, 1.5 * rate) * n), min(16, n // 2))
    tails, neg_log_p, least = np.empty((checks, 3)), np.empty(n), -penalties[0]
    for check in range(checks):  # numba's own `max` of an array is slow to compile
        least = min(least, -penalties[check])
    neg_log_p[:] = least
    for check in range(checks):
        threshold, power, excess = _fit_tail(ordered[check], count)
        independent = _count_excursions(history[check], threshold) / (1 - count / n) ** 3
        excess *= 1 + PRIOR_EXCURSIONS / min(independent, count)
        tails[check, 0], tails[check, 1], tails[check, 2] = threshold, power, excess
        for i in range(n):
            if history[check, i] > threshold:
                neg_log_p[i] = max(
                    neg_log_p[i], ((history[check, i] / threshold) ** power - 1) / power / excess - penalties[check]
                )
    rank = max(int(rate * n), min(ANCHOR_ROWS, count))
    low, high, left = least, 64.0, n
    for _ in range(20):
        middle, above, kept = (low + high) / 2, 0, 0
        for i in range(left):  # those at the lower end or under it can no longer count
            above, neg_log_p[kept] = above + (neg_log_p[i] > middle), neg_log_p[i]
            kept += neg_log_p[i] > low
        left = kept
        low, high = (middle, high) if above > rank else (low, middle)
    # Past the data, go on as an exponential whose scale is only known from `count` values.
    level = high + count * (max((rank + 1) / (n + 1) / rate, 1.0) ** (1 / count) - 1)
    limits = np.empty(checks)
    for check in range(checks):
        threshold, power, excess = tails[check, 0], tails[check, 1], tails[check, 2]
        limits[check] = min(threshold * (1 + power * excess * max(level + penalties[check], 0.0)) ** (1 / power), 1e12)
    return limits
