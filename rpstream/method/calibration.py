"""The outlier radius and the constants (a, b) of the sequential test.

From Navarro-Esteban and Cuesta-Albertos, "High-dimensional outlier detection using random projections". They simulate
whole d-dimensional samples. Here the projection of a row at the radius has its exact Beta law, and the reference's
centre and spread, which are those of n standard normals, are integrated out by quadrature.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from rpstream.errors import InputError, between, whole_number

NORMAL_MAD = 0.6744897501960817  # the median absolute deviation of a standard normal


class Constants(NamedTuple):
    """A standardised projection below `a` accepts a row, and one above `b` flags it."""

    a: float
    b: float


def outlier_radius(n: int, d: int, delta: float = 0.05) -> float:
    """The Mahalanobis norm that the largest of `n` Gaussian rows of `d` channels exceeds with probability `delta`.

    >>> round(outlier_radius(100, 500), 2)
    24.71
    """
    n, d, delta = whole_number("n", n, 1), whole_number("d", d, 1), between("delta", delta, 0, 1)
    return math.sqrt(special.chdtri(d, -math.expm1(math.log1p(-delta) / n)))


def calibrate(
    n: int,
    d: int,
    *,
    alpha: float = 0.05,
    delta: float = 0.05,
    projections: int = 50,
    radius: float | None = None,
    robust: bool = True,
) -> Constants:
    """The pair that flags a row at the radius with probability `alpha`, after `projections` directions on average.

    `n` is the number of reference rows and `d` of channels. `radius` replaces `outlier_radius(n, d, delta)`. The test
    standardises by the median and MADN or, without `robust`, by the mean and standard deviation. With one channel
    every direction is the same, so a equals b and one projection decides.

    >>> pair = calibrate(500, 1000)
    >>> round(pair.a, 3), round(pair.b, 1)
    (0.026, 3.6)
    """
    n = whole_number("n", n, 3)
    default = outlier_radius(n, d, delta)
    return _solve(
        n,
        int(d),
        between("alpha", alpha, 1e-9, 1),
        whole_number("projections", projections, 1, 100_000),
        default if radius is None else between("radius", radius, 0, 1e9),
        bool(robust),
    )


@lru_cache(maxsize=1024)
def _solve(n: int, d: int, alpha: float, projections: int, radius: float, robust: bool) -> Constants:
    if d == 1:
        beyond = _one_channel_tail(n, radius, robust)
        b = _level_crossing(beyond, alpha)
        return Constants(b, b)
    centres, spreads, weights = _reference_nodes(n, robust)

    def beyond_on_sphere(y: float) -> float:
        # The reference's centre is symmetric about 0, so both tails weigh the same.
        position = np.clip(0.5 - (centres + y * spreads) / (2 * radius), 0, 1)
        return 2 * float(np.sum(weights * special.betainc((d - 1) / 2, (d - 1) / 2, position)))

    b = _level_crossing(beyond_on_sphere, alpha / projections)
    return Constants(min(b, _level_crossing(beyond_on_sphere, 1 - (1 - alpha) / projections)), b)


def _one_channel_tail(n: int, radius: float, robust: bool) -> Callable[[float], float]:
    """P(|y| > limit) for a row at exactly `radius`. The event has a hard edge, which needs a finer grid."""
    centres, spreads, weights = _reference_nodes(n, robust, steps=(41, 401))
    y = np.abs(radius - centres) / spreads
    return lambda limit: float(weights[y > limit].sum())


def _level_crossing(falling: Callable[[float], float], level: float) -> float:
    """Where a decreasing function of a positive number crosses `level`, to six digits."""
    low, high = math.log(1e-10), math.log(1e12)
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if falling(math.exp(middle)) > level else (low, middle)
    if high > math.log(1e11):
        raise InputError("no pair reaches so small a level with so few rows: raise alpha or n, or lower projections")
    return math.exp(high)


def _reference_nodes(n: int, robust: bool, steps: tuple[int, int] = (11, 61)) -> tuple[np.ndarray, ...]:
    """Quadrature nodes and weights for the joint law of the centre and spread of `n` standard normals."""
    centre_scores = np.linspace(-4.5, 4.5, steps[0])[:, None]
    spread_scores = np.linspace(-7, 5, steps[1])[None, :]  # small spreads make the far tail of y
    weights = np.exp(-0.5 * (centre_scores**2 + spread_scores**2))
    if robust:
        centres = special.ndtri(special.betaincinv((n + 1) / 2, (n + 1) / 2, special.ndtr(centre_scores)))
        # The share of the law within one MAD of the median is, very nearly, a uniform order statistic.
        rank = n // 2
        shares = special.betaincinv(rank, rank * (n + 1) / (n - 1), special.ndtr(spread_scores))
        spreads = _half_width(centres, shares) / NORMAL_MAD
    else:
        centres = centre_scores / math.sqrt(n)
        spreads = np.sqrt(special.chdtri(n - 1, special.ndtr(-spread_scores)) / (n - 1))
    return tuple(np.broadcast_arrays(centres, spreads, weights / weights.sum()))


def _half_width(median: np.ndarray, share: np.ndarray) -> np.ndarray:
    """How far from `median` to go, for the halves on its two sides to hold `share` of their rows on average."""
    below = special.ndtr(median)
    low, high = np.zeros(np.broadcast(median, share).shape), 12.0
    for _ in range(48):
        width = (low + high) / 2
        outside = special.ndtr(median - width) / below + special.ndtr(-median - width) / (1 - below)
        short = 1 - outside / 2 < share
        low, high = np.where(short, width, low), np.where(short, high, width)  # type: ignore[assignment]
    return width
