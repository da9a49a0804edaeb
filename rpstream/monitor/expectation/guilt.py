"""Which channels are to blame when residuals pass their limits. One channel's fault moves the others' residuals too."""

from collections.abc import Callable

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.change import HIGH
from rpstream.monitor.expectation import residuals as r
from rpstream.monitor.expectation.limits import BAND
from rpstream.monitor.expectation.prediction import WIDE
from rpstream.monitor.expectation.regression import Regression

SUSPECTS, NEARLY = 16, 0.85  # channels that are weighed, and the share of the best's case that names a second
MOST_GUILTY = 4  # channels whose share in the others' residuals is taken out, one after another
OF_RESIDUALS = slice(r.RESIDUAL_JUMP, None, r.RESIDUAL_MEAN - r.RESIDUAL_JUMP)


def find_guilty(fit: Regression, tracks: r.Tracks, deviations: Callable[[Bools], F64]) -> tuple[I64, I64, F64]:
    """The channels that are newly over a limit, guiltiest first, each with its statistic and that over its limit.

    What they explain of the other channels' statistics is taken out of those. `deviations` gives the last row's with
    some channels masked, in units of noise.
    """
    statistics, free, found = tracks.statistics, ~tracks.alarmed, list[tuple[int, int, float]]()
    residuals, jumps = np.abs(tracks.series[r.LAST_RESIDUALS + 2]), np.abs(statistics[r.RESIDUAL_JUMP])
    statistics[: r.RESIDUAL_MEAN, tracks.alarmed.any() & (2 * residuals < jumps)] = 0  # the end of a fault is none
    narrow = len(free) <= WIDE  # among many channels none has much of a share in another's residual
    while (ratios := np.fmax(np.abs(statistics) / tracks.limits, 0) * free).max() > 1:
        if found and found[0][2] > HIGH:
            # What is left of a plain fault in far smaller residuals may be its doing. They start afresh without it.
            weak = free & (2 * ratios[OF_RESIDUALS] < found[0][2])
            statistics[OF_RESIDUALS][weak] = ratios[OF_RESIDUALS][weak] = 0
        if ratios.max() <= 1 or len(found) >= (MOST_GUILTY if narrow else 1):
            break
        statistic, j = divmod(int(ratios.argmax()), len(free))
        weighed = narrow and statistic in (r.RESIDUAL_JUMP, r.RESIDUAL_MEAN)
        guilty = _best_explanations(fit, statistics[statistic], free / tracks.limits[statistic], j) if weighed else [j]
        if len(guilty) == 2:  # with both masked, the other channels may tell them apart
            sizes = np.abs(deviations(~free | np.isin(np.arange(len(free)), guilty))[guilty])
            guilty = [guilty[sizes.argmax()]] if sizes.max() > BAND * max(sizes.min(), 1) else guilty
        found += [(each, statistic, ratios.item(statistic, j)) for each in guilty]
        free[guilty] = False
        own = statistics[OF_RESIDUALS, guilty[:1]]
        statistics[OF_RESIDUALS] -= np.where(own == own, own, 0) * (_responses(fit, guilty[:1]) * free)
    sizes = ratios.max(axis=0)
    rest = np.flatnonzero(sizes > 1)
    rest = rest[np.argsort(-sizes[rest], kind="stable")]
    columns = np.concatenate([np.reshape(found, (-1, 3)).T, [rest, ratios[:, rest].argmax(axis=0), sizes[rest]]], 1)
    return columns[0].astype(np.int64), columns[1].astype(np.int64), columns[2]


def largest_errors(fit: Regression, errors: F32, allowed: Bools) -> list[int]:
    """In units of each one's own usual error, which in a linear model is the order of guilt."""
    return np.argsort(-np.abs(errors) * fit.gain * np.sqrt(fit.freedom) * allowed, kind="stable")[:MOST_GUILTY].tolist()


def _best_explanations(fit: Regression, residuals: F32, weights: F32, over: int) -> list[int]:
    """The channel whose fault alone best explains all the residuals, and any other that does nearly as well.

    This is a reconstruction-based contribution (Alcala and Qin, 2009), with each residual in units of its limit.
    """
    ratios = np.where(residuals == residuals, residuals, 0) * weights.astype(np.float64)
    suspects = np.argsort(-np.abs(ratios), kind="stable")[:SUSPECTS]
    patterns = _responses(fit, suspects) * weights.astype(np.float64)
    amounts = patterns @ ratios / np.maximum((patterns**2).sum(axis=1), 1e-300)
    accounts = (2 * np.abs(ratios[over] - amounts * patterns[:, over]) < abs(ratios[over])) | (suspects == over)
    explained = amounts * (patterns @ ratios) * (accounts & (weights[suspects] > 0))
    best = np.argsort(-explained, kind="stable")[:2]
    return [int(suspects[k]) for k in best if explained[k] >= NEARLY * explained[best[0]] > 0] or [over]


def _responses(fit: Regression, channels: list[int] | I64) -> F32:
    """For each of these channels, every channel's residual when that one alone is off by one."""
    responses = (fit.loadings[channels] * -fit.gain[channels, None]) @ fit.transposed * (fit.spread / fit.freedom)
    responses[np.arange(len(channels)), channels] = 1
    return responses
