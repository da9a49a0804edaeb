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
from rpstream.monitor.shape import FullShape, Shape, Shaped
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
    stretches: int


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
    # A shape that keeps learning need only reach a little way ahead, and a frozen one as far as can be measured.
    stretches = FOLDS if options.on_shift == "frozen" else 3 * FOLDS
    observed = observed_shares(np.isnan(rows))
    return Setting(directions, observed, floor, *pair, options.false_alarm_rate, options.seed, stretches)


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
    checks = Checks.measure(rows, fit.features[normal], normal, fit.shape.scales, floor)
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
        limits = Limits.of(np.concatenate(found), setting.rate, setting.b, len(setting.floor))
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
        far |= _far(np.abs((modes - centre) / np.maximum(spread, 1e-3)).max(axis=1, keepdims=True), 36)
    return far


def _sample(rows: F64, weights: F64, setting: Setting) -> Sample:
    gaps = np.isnan(rows)
    filled = np.where(gaps, robust_spread(rows)[0], rows) if gaps.any() else rows
    return Sample(filled, weights, setting.observed, setting.floor)


def _cross_fit_once(rows: F64, weights: F64, setting: Setting) -> CrossFit:
    n, d = rows.shape
    full = whitens_fully(n, d)
    sample = _sample(rows, weights, setting)
    shape = fit_shape(sample, full, setting.seed)
    for _ in range(8 if np.isnan(rows[:, setting.observed > 0]).any() else 0):
        sample = sample._replace(rows=shape.apply(rows, True).filled)
        shape = fit_shape(sample, full, setting.seed, shape)

    # Folds are made of stretches of time, so that a neighbouring row cannot vouch for its twin.
    normal = weights > 0
    stretches = min(setting.stretches, max(FOLDS, n // 16))
    stretch_of = np.maximum(np.cumsum(normal) - 1, 0) * stretches // normal.sum()
    folds = [stretch_of % FOLDS == fold for fold in range(FOLDS)]
    parts = [_held_out(fold, sample, rows, shape, setting.seed) for fold in folds]
    whitened, deviations = np.empty((2, n, d), np.float32)
    features = np.empty((n, k.count_features(d)), np.float32)
    for fold, part in zip(folds, parts, strict=True):
        whitened[fold], features[fold] = part.whitened, features_of(part)

    statistics = np.zeros((n, len(CHECKS)), np.float32)
    for fold, part in zip(folds, parts, strict=True):
        others = normal & ~fold
        checks = Checks.measure(rows, features[others], others, shape.scales, setting.floor)
        reservoir = Reservoir.of(setting.directions, whitened[others], int(others.sum()))
        # Rows known to be gross are judged apart, so that they stay out of the running averages.
        passes = [(normal & (stretch_of == stretch), k.TIME_ORDER) for stretch in np.unique(stretch_of[fold])]
        for chosen, changing in [*passes, (fold & ~normal, k.NOTHING)]:
            some, start = Shaped._make(array[chosen[fold]] for array in part), int(chosen.argmax())
            projected = some.whitened @ setting.directions
            checks.channels[k.ANCHOR] = np.nan
            judged = checks.run(rows[chosen], some, projected, reservoir, NO_LIMITS, setting.a, start, changing)
            statistics[chosen], deviations[chosen] = judged.statistics, judged.deviations
    return CrossFit(shape, sample.rows, whitened, features, statistics, deviations, weights)


def _held_out(fold: Bools, sample: Sample, rows: F64, whole: Shape, seed: int) -> Shaped:
    """A fold under the shape of the others. A channel that only has values in the fold, or only moves there, passes."""
    values, weights = sample.rows[~fold], sample.weights[~fold]
    seen = (~np.isnan(rows[~fold])).sum(axis=0) >= 4
    floor = np.where(np.ptp(values[weights > 0], axis=0) == 0, whole.scales.spread, sample.floor)
    noise = None if isinstance(whole, FullShape) else whole.noise
    shape = fit_shape(Sample(values, weights, sample.observed * seen, floor), noise is None, seed, noise=noise)
    shaped = shape.apply(rows[fold], bool(np.isnan(rows[fold]).any()))
    # Fewer rows fit worse than the whole window will, by about this much in the variance of a regression's error.
    fitted = rows.shape[1] if isinstance(whole, FullShape) else len(whole.variances)
    excess = np.float32((1 - fitted / len(rows)) / max(1 - fitted / len(values), 0.5))
    return shaped._replace(
        whitened=shaped.whitened / np.sqrt(excess),
        residuals=shaped.residuals / excess,
        isolated=shaped.isolated / excess,
    )


def _screen_statistics(statistics: F32, weighted: Bools, setting: Setting) -> tuple[Limits, Bools]:
    """Limits from the bulk of the rows, then from all the rows that those limits call regular or near misses."""
    bulk = weighted.copy()
    bulk[weighted] = ~_far(statistics[weighted, : k.SUSTAINED], 14)
    bulk = bulk if bulk.sum() >= 4 else weighted
    ceiling = Limits.of(statistics[bulk], setting.rate, setting.b, len(setting.floor)).bounds[k.CEILING]
    normal = bulk | (statistics <= ceiling).all(axis=1)
    return Limits.of(statistics[normal], setting.rate, setting.b, len(setting.floor)), normal
