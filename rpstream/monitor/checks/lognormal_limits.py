"""Limits for a reference of a few dozen rows, which is too short to fit eight tails to.

A log-normal law has two parameters, takes them from every row, and suits real items and Gaussian noise alike.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from rpstream.method.sequential import centre_and_spread
from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.each import ALONE, NAMES

# Shares of the false-alarm rate. Real off-specification items are a little off in many ways, which `radius` sees best.
# The checks overlap, so the shares add up to more than one.
SHARES, OTHER_SHARE, TAILS_SHARE = {"radius": 0.7, "sequential": 0.01}, 0.08, 0.5
FARTHEST_COUNTED = 8.0  # robust spreads; a few odd rows in a reference must not widen the law of the rest
OVER_ITS_SHARE = 4  # one of the reference's rows may be over a limit, and so many times that check's share of them
FEWEST_INDEPENDENT = 3  # rows; Student's law needs two degrees of freedom to give a usable limit


class LogNormal(NamedTuple):
    centre: float
    spread: float
    rows: float  # that it rests on, where neighbours that resemble each other count as fewer

    def exceeded_with(self, chance: float) -> float:
        score = -special.stdtrit(self.rows - 1, chance) * np.sqrt(1 + 1 / self.rows)
        return float(np.exp(min(self.centre + score * self.spread, 80)))


def lognormal_limits(history: F32, rate: float, tails: F64) -> F64:
    """One a check, from its statistics in time order. `tails` are the limits that their highest values alone give.

    The checks of time order keep those, and no other goes above them. The law gives way where too many of the
    reference's own rows are over it.
    """
    limits, n = tails.copy(), history.shape[1]
    for check, name in enumerate(NAMES[:ALONE]):
        chance = SHARES.get(name, OTHER_SHARE) * rate
        law = _fit(history[check]).exceeded_with(chance)
        lowest = np.sort(history[check])[-min(2 + int(OVER_ITS_SHARE * chance * n), n)]
        limits[check] = min(max(law, lowest), tails[check])
    return limits


def _fit(values: F32) -> LogNormal:
    logs = np.log(np.maximum(values, 1e-3), dtype=np.float64)
    centre, spread = centre_and_spread(logs)
    tame = np.clip(logs, centre - FARTHEST_COUNTED * spread, centre + FARTHEST_COUNTED * spread)
    alike = np.clip(1 - np.mean(np.diff(tame) ** 2) / (2 * tame.var() + 1e-12), 0, 1)
    return LogNormal(tame.mean(), tame.std(ddof=1), max(len(tame) * (1 - alike) / (1 + alike), FEWEST_INDEPENDENT))
