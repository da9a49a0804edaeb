"""Starting the checks and limits from a window alone, by cross-fitting, without letting its outliers hide."""

import copy
from typing import NamedTuple

import numpy as np

from rpstream.method.calibration import Constants
from rpstream.monitor import check_kernels as k
from rpstream.monitor.arrays import F32, F64, Bools
from rpstream.monitor.checks import Checks, features_of
from rpstream.monitor.fitting import Sample, fit_shape, whitens_fully
from rpstream.monitor.limits import Limits
from rpstream.monitor.options import Options
from rpstream.monitor.reservoir import Draw, Reservoir, draw_directions
from rpstream.monitor.shape import Shape, Shaped
from rpstream.monitor.verdict import CHECKS
from rpstream.monitor.window import Window, robust_spread

FOLDS = 4
FEWEST_VALUES = 32
NO_LIMITS = np.full((2, len(CHECKS)), 1e30)


class Setting(NamedTuple):
    """What cross-fitting needs besides the rows."""

    directions: F32
    observed: F64
    floor: F64
    a: float
    b: float
    rate: float
    seed: int


class CrossFit(NamedTuple):
    """Every row as a shape fitted without its fold saw it."""

    shape: Shape  # fitted on all folds
    filled: F64
    whitened: F32
    features: F32
    statistics: F32
    deviations: F32
    weights: F64


class Seed(NamedTuple):
    window: Window
    reservoir: Reservoir
    pair: Constants
    shape: Shape
    checks: Checks
    limits: Limits


def observed_shares(missing: Bools) -> F64:
    """Each channel's share of real values, or 0 where they are too few to test by."""
    n, d = missing.shape
    if not missing.any():
        return np.ones(d)
    counts = n - missing.sum(axis=0)
    return counts / n * (counts >= min(FEWEST_VALUES, n / 2))


def setting_for(rows: F64, options: Options, floor: F64, before: Reservoir | None = None) -> Setting:
    n, d = rows.shape
    size = 64 if d <= 64 else 128
    directions = before.directions if before else draw_directions(size, d, options.seed, Draw.DIRECTIONS)
    pair = options.constants(n, d)
    return Setting(directions, observed_shares(np.isnan(rows)), floor, *pair, options.false_alarm_rate, options.seed)


def seed_from(rows: F64, weights: F64 | None, options: Options, floor: F64, before: Reservoir | None = None) -> Seed:
    """All that a test needs. Without `weights` the rows are screened. Those before the window inform the limits."""
    earlier, rows = rows[: -options.window], rows[-options.window :]
    setting = setting_for(rows, options, floor, before)
    fit, limits = cross_fit(rows, np.ones(len(rows)) if weights is None else weights, setting, weights is None)
    window = Window.empty(options.window, rows.shape[1])
    window.push(rows, fit.filled, fit.weights)
    reservoir = Reservoir.of(setting.directions, fit.whitened, options.window)
    reservoir.renewals = before.renewals if before else 0
    normal = fit.weights > 0
    checks = Checks.measure(rows[normal], fit.features[normal], fit.shape.scales, floor)
    if len(earlier):
        trial = copy.deepcopy(checks)
        found = [fit.statistics[normal]]
        while len(earlier):
            part = earlier[:1024]
            shaped = fit.shape.apply(part, True)
            projected = shaped.whitened @ setting.directions
            judged = trial.run(part, shaped, projected, reservoir, limits.bounds, setting.a, len(earlier), k.TIME_ORDER)
            found.append(judged.statistics[judged.weights > 0])
            earlier = earlier[len(judged.weights) :]
        limits = Limits.of(np.concatenate(found), setting.rate, setting.b)
    return Seed(window, reservoir, Constants(setting.a, setting.b), fit.shape, checks, limits)


def cross_fit(rows: F64, weights: F64, setting: Setting, screen: bool) -> tuple[CrossFit, Limits]:
    """Fit, and measure limits out of sample. With `screen`, rows that turn out gross lose their weight."""
    if screen:
        weights = _spare_enough(weights, ~_stand_out(rows, weights, setting))
    for last_round in (False, True):
        fit = _cross_fit_once(rows, weights, setting)
        limits, normal = _screen_statistics(fit.statistics, weights > 0, setting)
        screened = _spare_enough(np.maximum(weights, normal), normal)
        if not screen or last_round or np.array_equal(screened, weights):
            break
        weights = screened
    return fit, limits


def _spare_enough(weights: F64, normal: Bools) -> F64:
    """Take the weight from the other rows, unless that would leave a minority to define what is normal."""
    return weights * normal if 2 * np.count_nonzero(weights * normal) > max(len(weights), 10) else weights


def _far(statistics: np.ndarray, reach: float) -> Bools:
    """Rows with a statistic far above the bulk's, judged by quantiles that a quarter of outliers does not reach."""
    low, middle, high = np.quantile(statistics, [0.25, 0.5, 0.7], axis=0)
    width = np.maximum(high - middle, 0.8 * (middle - low))
    return (statistics > np.maximum(middle + reach * width, 1.5 * np.maximum(middle, 1))).any(axis=1)


def _stand_out(rows: F64, weights: F64, setting: Setting) -> Bools:
    """A cluster of outliers hides from cross-fitting, but not from medians: by channel, then along the main modes."""
    centre, spread = robust_spread(rows)
    spread = np.maximum(spread, setting.floor)
    gain = (setting.observed > 0) / np.where(spread > 0, spread, 1e-9 * np.abs(centre) + 1e-100)
    scaled = np.clip(np.nan_to_num((rows - centre) * gain), -1e12, 1e12)
    far = _far(np.c_[np.abs(scaled).max(axis=1), np.sqrt((scaled**2).mean(axis=1))], 12)
    sample = _sample(rows, _spare_enough(weights, ~far), setting)
    modal = fit_shape(sample, False, setting.seed)
    modes = modal.apply(sample.rows, False).modes.astype(np.float64)
    if modes.shape[1]:
        centre, spread = robust_spread(modes)
        far |= _far(np.abs((modes - centre) / np.maximum(spread, 1e-3)).max(axis=1, keepdims=True), 12)
    return far


def _sample(rows: F64, weights: F64, setting: Setting) -> Sample:
    gaps = np.isnan(rows)
    filled = np.where(gaps, robust_spread(rows)[0], rows) if gaps.any() else rows
    return Sample(filled, weights, setting.observed, setting.floor)


def _cross_fit_once(rows: F64, weights: F64, setting: Setting) -> CrossFit:
    n, d = rows.shape
    full, gaps = whitens_fully(n, d), bool(np.isnan(rows).any())
    sample = _sample(rows, weights, setting)
    shape = fit_shape(sample, full, setting.seed)
    for _ in range(8 if np.isnan(rows[:, setting.observed > 0]).any() else 0):
        sample = sample._replace(rows=shape.apply(rows, True).filled)
        shape = fit_shape(sample, full, setting.seed, shape)

    # Folds are stretches of time, so that a neighbouring row cannot vouch for its twin.
    normal = np.flatnonzero(weights > 0)
    edges = [0, *(int(part[0]) for part in np.array_split(normal, FOLDS)[1:]), n]
    folds = [slice(*edges[fold : fold + 2]) for fold in range(FOLDS)]
    parts: list[Shaped] = []
    for fold in folds:
        parts.append(fit_shape(_without(fold, sample, rows, shape), full, setting.seed).apply(rows[fold], gaps))
    whitened = np.concatenate([part.whitened for part in parts])
    features = features_of(np.concatenate([part.residuals for part in parts]))

    statistics = np.zeros((n, len(CHECKS)), np.float32)
    for fold, part in zip(folds, parts, strict=True):
        others = normal[(normal < fold.start) | (normal >= fold.stop)]
        checks = Checks.measure(rows[others], features[others], shape.scales, setting.floor)
        reservoir = Reservoir.of(setting.directions, whitened[others], len(others))
        # Rows known to be gross are judged apart, so that they stay out of the running averages.
        for chosen, changing in ((weights[fold] > 0, k.TIME_ORDER), (weights[fold] <= 0, k.NOTHING)):
            some = Shaped._make(array[chosen] for array in part)
            projected = some.whitened @ setting.directions
            judged = checks.run(
                rows[fold][chosen], some, projected, reservoir, NO_LIMITS, setting.a, fold.start, changing
            )
            statistics[fold][chosen] = judged.statistics
            part.residuals[chosen] = judged.deviations
            checks.restart_averages()
            checks.channels[k.ANCHOR] = np.nan
    deviations = np.concatenate([part.residuals for part in parts])
    return CrossFit(shape, sample.rows, whitened, features, statistics, deviations, weights)


def _without(fold: slice, sample: Sample, rows: F64, shape: Shape) -> Sample:
    """The other folds. A channel that only has values in this one, or only moves in it, is not judged by them."""
    values, weights = np.delete(sample.rows, fold, axis=0), np.delete(sample.weights, fold)
    seen = (~np.isnan(np.delete(rows, fold, axis=0))).sum(axis=0) >= 4
    still = np.ptp(values[weights > 0], axis=0) == 0
    return Sample(values, weights, sample.observed * seen, np.where(still, shape.scales.spread, sample.floor))


def _screen_statistics(statistics: F32, weighted: Bools, setting: Setting) -> tuple[Limits, Bools]:
    """Limits from the bulk of the rows, then from all the rows that those limits call regular or near misses."""
    bulk = weighted.copy()
    bulk[weighted] = ~_far(statistics[weighted, : k.SUSTAINED], 14)
    bulk = bulk if bulk.sum() >= 4 else weighted
    ceiling = Limits.of(statistics[bulk], setting.rate, setting.b).bounds[k.CEILING]
    normal = bulk | (statistics <= ceiling).all(axis=1)
    return Limits.of(statistics[normal], setting.rate, setting.b), normal
