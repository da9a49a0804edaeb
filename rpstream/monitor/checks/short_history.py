"""Limits for a reference of a few dozen rows, which is too short to fit eight tails to.

A log-normal law has two parameters, takes them from every row, and suits real items and Gaussian noise alike.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from rpstream.method.sequential import centre_and_spread
from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.each import CHECKS, PLACE

# Shares of the false-alarm rate. Real off-specification items are a little off in many ways, which `radius` sees best.
RADIUS_SHARE, MODE_SHARE, TAILS_SHARE = 0.45, 0.05, 0.5
FARTHEST_COUNTED = 3.0  # robust spreads; a few odd rows in a reference must not widen the law of the rest
CREDIBLE = 0.2  # the least chance, under the law, of a largest value like the reference's
FEWEST_INDEPENDENT = 3


class LogNormal(NamedTuple):
    centre: float
    spread: float
    rows: float  # that it rests on, where neighbours that resemble each other count as fewer

    def exceeded_with(self, chance: float) -> float:
        score = -special.stdtrit(self.rows - 1, chance) * np.sqrt(1 + 1 / self.rows)
        return float(np.exp(min(self.centre + score * self.spread, 80)))


def short_history_limits(history: F32, rate: float) -> F64:
    """One a check, from its statistics in time order. Infinite where the law has nothing to say."""
    limits, n = np.full(len(CHECKS), np.inf), history.shape[1]
    radii = history[PLACE["radius"]]
    lowest = np.sort(radii)[-min(2 + int(rate * n), n)]  # hardly more than the rate of its own rows may be over
    limits[PLACE["radius"]] = max(_fit(radii).exceeded_with(RADIUS_SHARE * rate), lowest)
    modes = history[PLACE["mode"]]
    if (law := _fit(modes)).exceeded_with(CREDIBLE / n) >= modes.max():
        limits[PLACE["mode"]] = law.exceeded_with(MODE_SHARE * rate)
    return limits


def _fit(values: F32) -> LogNormal:
    logs = np.log(np.maximum(values, 1e-3), dtype=np.float64)
    centre, spread = centre_and_spread(logs)
    tame = np.clip(logs, centre - FARTHEST_COUNTED * spread, centre + FARTHEST_COUNTED * spread)
    alike = np.clip(1 - np.mean(np.diff(tame) ** 2) / (2 * tame.var() + 1e-12), 0, 1)
    return LogNormal(tame.mean(), tame.std(ddof=1), max(len(tame) * (1 - alike) / (1 + alike), FEWEST_INDEPENDENT))
