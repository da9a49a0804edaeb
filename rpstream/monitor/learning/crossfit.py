"""Scoring every row of a window by a covariance that was fitted without it."""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64, Bools
from rpstream.monitor.checks.checks import Checks
from rpstream.monitor.checks.each import CHECKS
from rpstream.monitor.checks.features import count_features, features_of
from rpstream.monitor.checks.limits import NO_BOUNDS, Limits
from rpstream.monitor.checks.loop import NOTHING, TIME_ORDER, score_rows
from rpstream.monitor.covariance.fitting import Sample, fit_covariance, whitens_fully
from rpstream.monitor.covariance.model import Covariance, FullCovariance, Transformed, whitened_width, without_spikes
from rpstream.monitor.covariance.spikes import NARROWEST_SPIKY, find_spikes_unaided, keep_coming
from rpstream.monitor.options import WARM_UP, Options
from rpstream.monitor.window.reservoir import Draw, Reservoir, draw_even_directions
from rpstream.monitor.window.rows import robust_spread

DIRECTIONS = (16, 32), (64, 64), (np.inf, 128)  # up to so many channels, so many directions
FOLDS = 4  # each fit then has three quarters of the rows, which `_held_out` corrects for
SMALL_REFERENCE, SMALL_FOLDS = 200, 48  # of so few rows, any that are left out make the fit worse and lift the limits
FEWEST_VALUES = 16  # of a channel, which give its spread to within a fifth
EM_ROUNDS = 5  # of estimating missing or struck cells by the covariance, and the covariance by the cells


class Setting(NamedTuple):
    """What cross-fitting needs besides the rows."""

    directions: F32
    observed: F64
    floor: F64
    a: float
    b: float
    rate: float
    seed: int
    folds: int
    stretches: int
    spiky: bool
    given: bool  # the rows are a reference that the user gave
    vouched: bool  # and is to be kept as it is

    def limits_of(self, statistics: F32) -> Limits:
        return Limits.of(statistics, self.rate, self.b, len(self.floor), self.given)


class CrossFit(NamedTuple):
    """Every row as a covariance fitted without its fold saw it."""

    covariance: Covariance  # fitted on all folds
    filled: F64
    whitened: F32
    features: F32
    statistics: F32
    deviations: F32
    weights: F64
    apart: tuple[int, ...] = ()  # rows of a cluster that was too large to be screened out


def observed_shares(missing: Bools) -> F64:
    """Each channel's share of real values, or 0 where they are too few to test by."""
    n, d = missing.shape
    if not np.count_nonzero(missing):
        return np.ones(d)
    counts = n - missing.sum(axis=0)
    return counts / n * (counts >= min(FEWEST_VALUES, n / 2))


def setting_for(
    rows: F64, options: Options, floor: F64, before: Reservoir | None = None, given: bool = False
) -> Setting:
    n, d = rows.shape
    size = next(size for widest, size in DIRECTIONS if d <= widest)
    directions = (
        before.directions if before else draw_even_directions(size, whitened_width(d), options.seed, Draw.DIRECTIONS)
    )
    pair = options.constants(n, d)
    # A model that keeps learning need only hold a little way ahead, and a frozen one as far as can be measured.
    stretches = FOLDS if options.policy.freezes else 3 * FOLDS
    folds = min(SMALL_FOLDS, n) if given and n <= SMALL_REFERENCE else FOLDS
    observed = observed_shares(np.isnan(rows))
    spiky = d >= NARROWEST_SPIKY and keep_coming(find_spikes_unaided(rows[-2 * WARM_UP :])[0])
    rate, vouched = options.false_alarm_rate, given and options.policy.freezes
    return Setting(directions, observed, floor, *pair, rate, options.seed, folds, stretches, spiky, given, vouched)


def sample_of(rows: F64, weights: F64, setting: Setting) -> Sample:
    gaps = np.isnan(rows)
    filled = np.where(gaps, robust_spread(rows)[0], rows) if gaps.any() else rows
    despiked = find_spikes_unaided(filled)[1] if setting.spiky else filled
    return Sample(despiked, weights, setting.observed, setting.floor, spiky=setting.spiky)


def cross_fit(rows: F64, weights: F64, setting: Setting) -> CrossFit:
    n, d = rows.shape
    full = whitens_fully(n, d)
    sample = sample_of(rows, weights, setting)
    covariance = fit_covariance(sample, full, setting.seed)
    gaps = np.isnan(rows)
    for _ in range(EM_ROUNDS if setting.spiky or gaps[:, setting.observed > 0].any() else 0):
        transformed = without_spikes(covariance, rows, True) if setting.spiky else covariance.apply(rows, True)
        sample = sample._replace(rows=transformed.filled)
        covariance = fit_covariance(sample, full, setting.seed, covariance)

    # Folds are made of stretches of time, so that a neighbouring row cannot vouch for its twin.
    normal = weights > 0
    stretches = max(setting.folds, min(setting.stretches, n // 16))
    stretch_of = np.maximum(np.cumsum(normal) - 1, 0) * stretches // normal.sum()
    folds = [stretch_of % setting.folds == fold for fold in np.unique(stretch_of % setting.folds)]
    parts = [_held_out(fold, sample, rows, covariance, setting.seed) for fold in folds]
    whitened, deviations = np.empty((n, whitened_width(d)), np.float32), np.empty((n, d), np.float32)
    features = np.empty((n, count_features(d)), np.float32)
    for fold, part in zip(folds, parts, strict=True):
        whitened[fold], features[fold] = part.whitened, features_of(part)

    statistics, before = np.zeros((n, len(CHECKS)), np.float32), None
    for fold, part in zip(folds, parts, strict=True):
        others = normal & ~fold
        checks = Checks.measure(rows, features[others], others, covariance.scales, setting.floor)
        if before and setting.folds > FOLDS:  # each is then a row or two, in turn, and too short for an average
            checks.continue_averages_of(before)
        before = checks
        reservoir = Reservoir.of(setting.directions, whitened[others], int(others.sum()))
        # Rows known to be gross are scored apart, so that they stay out of the running averages.
        passes = [(normal & (stretch_of == stretch), TIME_ORDER) for stretch in np.unique(stretch_of[fold])]
        for chosen, changing in [*passes, (fold & ~normal, NOTHING)]:
            some, start = Transformed._make(array[chosen[fold]] for array in part), int(chosen.argmax())
            projected = some.whitened @ setting.directions
            checks.state_of("step").anchor[:] = np.nan
            scored = score_rows(checks, some, rows[chosen], projected, reservoir, NO_BOUNDS, setting.a, start, changing)
            statistics[chosen], deviations[chosen] = scored.statistics, scored.deviations
    return CrossFit(covariance, np.where(gaps, sample.rows, rows), whitened, features, statistics, deviations, weights)


def _held_out(fold: Bools, sample: Sample, rows: F64, whole: Covariance, seed: int) -> Transformed:
    """A fold under the others' covariance. A channel that only has values in the fold, or only moves there, passes."""
    values, weights = sample.rows[~fold], sample.weights[~fold]
    seen = (~np.isnan(rows[~fold])).sum(axis=0) >= 4
    floor = np.where(np.ptp(values[weights > 0], axis=0) == 0, whole.scales.spread, sample.floor)
    noise = None if isinstance(whole, FullCovariance) else whole.noise
    others = Sample(values, weights, sample.observed * seen, floor, spiky=sample.spiky)
    covariance = fit_covariance(others, noise is None, seed, noise=noise)
    transformed = covariance.apply(rows[fold], bool(np.isnan(rows[fold]).any()))
    # Fewer rows fit worse than the whole window will, by about this much in the variance of a regression's error.
    fitted = rows.shape[1] if isinstance(whole, FullCovariance) else len(whole.variances)
    excess = np.float32((1 - fitted / len(rows)) / max(1 - fitted / len(values), 0.5))
    return transformed._replace(
        whitened=transformed.whitened / np.sqrt(excess),
        residuals=transformed.residuals / excess,
        isolated=transformed.isolated / excess,
        despiked=transformed.despiked / excess,
    )
