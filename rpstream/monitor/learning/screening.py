"""Keeping the outliers of a first window out of its covariance and limits."""

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.checks.each import INSTANT
from rpstream.monitor.checks.limits import MILD, SHORT_HISTORY, Limits
from rpstream.monitor.covariance.fitting import fit_covariance
from rpstream.monitor.learning.crossfit import CrossFit, Setting, cross_fit, sample_of
from rpstream.monitor.switches import ON
from rpstream.monitor.window.rows import column_quantiles, robust_spread

STRAY_SHARE = 0.02  # of the rows: more near misses than this are a cluster, not a tail
NORMAL_SHARE = 0.28  # a group this large is another kind of normal row, as one of three batches is
VOUCHED_SHARE = 0.04  # in a reference that the user vouches for, so is one this large
SECOND_KIND_SHARE = 0.1  # and even a tight cluster this large, as the parts from a second tester are
GROSS = 10.0  # a score at which it takes a whole group of rows to be believed
FEWEST_IN_A_GROUP = 4  # rows
NOISE = 2.0  # deviations up to this are soft-thresholded away, or in a wide row they would drown a fault
ALIKE = 1 / 3  # of their distance from the centre: the most that two rows of one fault are apart
MOST_COMPARED = 512  # rows, to widths the memory


def screened_fit(
    rows: F64, setting: Setting, weights: F64 | None = None, forgiving: bool = True
) -> tuple[CrossFit, Limits]:
    """Cross-fit, and measure limits. Unless `weights` are given, suspects are held out and have to earn theirs."""
    faulty = np.zeros(len(rows), bool)
    if weights is None and not ON.screening:
        weights = np.ones(len(rows))
    if setting.vouched and weights is None:
        fit, limits = _screened_fit(rows, setting._replace(vouched=False), None, forgiving, faulty)
        if (fit.weights == 0).sum() < 2:
            return fit, limits
        cluster = _scattered_cluster(fit)
        if len(cluster) >= SECOND_KIND_SHARE * len(rows):
            fit, limits = _screened_fit(rows, setting, weights, forgiving, faulty)
            return fit._replace(apart=tuple(cluster[fit.weights[cluster] > 0].tolist())), limits
        faulty[cluster] = len(cluster) >= VOUCHED_SHARE * len(rows)  # a smaller one is kept only among other odd rows
    return _screened_fit(rows, setting, weights, forgiving, faulty)


def _scattered_cluster(fit: CrossFit) -> I64:
    """Rows here and there that are far out in one and the same way, as a fault is. Real minorities are more varied."""
    far = np.flatnonzero(fit.weights == 0)
    moves = fit.deviations[far].astype(np.float64)
    moves -= moves.clip(-NOISE, NOISE)
    squares = np.square(moves).sum(axis=1)
    apart = squares[:, None] - 2 * moves @ moves[:MOST_COMPARED].T + squares[:MOST_COMPARED]
    cluster = far[(apart < ALIKE**2 * squares[:, None]).sum(axis=1) >= FEWEST_IN_A_GROUP]
    return cluster if len(cluster) > 1 and np.median(np.diff(cluster)) > 1 else far[:0]


def _screened_fit(
    rows: F64, setting: Setting, weights: F64 | None, forgiving: bool, faulty: Bools
) -> tuple[CrossFit, Limits]:
    settled = weights is not None
    weights = _unless_too_few(~_suspects(rows, setting) & ~faulty, np.ones(len(rows))) if weights is None else weights
    while True:
        fit = cross_fit(rows, weights, setting)
        limits = _limits_of_the_normal(fit.statistics, weights == 1, setting)
        if settled:
            return fit, limits
        scores = (fit.statistics[:, :INSTANT] / limits.bounds.limit[:INSTANT]).max(axis=1)
        if setting.vouched and len(rows) <= SHORT_HISTORY:
            odd = (scores[~faulty] > MILD).sum() >= max(VOUCHED_SHARE * len(rows), 2)
            kept = _all_but_the_gross(scores, faulty, setting) if odd else ~faulty & (scores <= MILD)
            kept = _unless_too_few(kept, weights)
            fit = fit if np.array_equal(kept, weights) else cross_fit(rows, kept, setting)
            return fit, setting.limits_of(fit.statistics[kept > 0])
        earned = _unless_too_few(_weights_earned(scores, forgiving) * ~faulty, weights)
        if setting.vouched and (earned[~faulty] == 0).sum() >= max(VOUCHED_SHARE * len(rows), 2):
            kept = _all_but_the_gross(scores, faulty, setting)
            fit = cross_fit(rows, kept.astype(np.float64), setting)
            return fit, setting.limits_of(fit.statistics[kept])
        if np.abs(earned - weights).max() < 0.5:
            return fit, limits
        settled, weights = True, earned


def _all_but_the_gross(scores: F64, faulty: Bools, setting: Setting) -> Bools:
    """The odd rows of a reference that is vouched for are the product's own tail, and their like will come again."""
    return ~faulty & ((scores < GROSS) | ((scores[~faulty] >= GROSS).sum() >= _fewest_normal(len(scores), setting)))


def _fewest_normal(n: int, setting: Setting) -> float:
    """The number of odd rows from which they are taken for a real minority."""
    return max((VOUCHED_SHARE if setting.vouched else NORMAL_SHARE) * n, FEWEST_IN_A_GROUP)


def _unless_too_few(weights: np.ndarray, otherwise: F64) -> F64:
    """A minority must not define what is normal."""
    return weights.astype(np.float64) if 2 * np.count_nonzero(weights == 1) > max(len(weights), 10) else otherwise


def _weights_earned(scores: F64, forgiving: bool) -> F64:
    score = np.maximum(scores, 1)
    few = np.count_nonzero(score > 1) <= 1 + 2 * STRAY_SHARE * len(score)
    return np.where(score > (MILD if forgiving and few else 1), 0.0, score**-2)


def _far(statistics: np.ndarray, widths: float) -> Bools:
    """Rows with a statistic far above the bulk's, scored by quantiles that a quarter of outliers does not widths."""
    low, middle, high = column_quantiles(statistics, (0.25, 0.5, 0.7))
    width = np.maximum(high - middle, 0.8 * (middle - low))
    return (statistics > np.maximum(middle + widths * width, 1.5 * np.maximum(middle, 1))).any(axis=1)


def _suspects(rows: F64, setting: Setting) -> Bools:
    """A cluster of outliers hides from cross-fitting, but not from medians: by channel, then by component."""
    centre, spread = robust_spread(rows)
    spread = np.maximum(spread, setting.floor)
    inv_scale = (setting.observed > 0) / np.where(spread > 0, spread, 1e-9 * np.abs(centre) + 1e-100)
    scaled = np.clip(np.nan_to_num((rows - centre) * inv_scale), -1e12, 1e12)
    far = _far(np.c_[np.abs(scaled).max(axis=1), np.sqrt((scaled**2).mean(axis=1))], 12)
    most = _fewest_normal(len(rows), setting)
    far &= far.sum() < most
    sample = sample_of(rows, _unless_too_few(~far, np.ones(len(rows))), setting)
    low_rank = fit_covariance(sample, False, setting.seed)
    transformed = low_rank.apply(np.where(np.isnan(rows), sample.rows, rows), False)
    components = transformed.components.astype(np.float64)
    if components.shape[1]:
        centre, spread = robust_spread(components)
        along = _far(np.abs((components - centre) / np.maximum(spread, 1e-3)).max(axis=1, keepdims=True), 10)
        far |= along & (along.sum() < most)
    return far


def _limits_of_the_normal(statistics: F32, trusted: Bools, setting: Setting) -> Limits:
    """Limits from the bulk of the rows. A few strays near them are its tail and count too; many are a cluster."""
    bulk = trusted if trusted.sum() >= 4 else np.ones_like(trusted)
    near = np.flatnonzero(bulk)[~_far(statistics[bulk, :INSTANT], 14)]
    bulk = np.isin(np.arange(len(bulk)), near) if len(near) >= 4 else bulk
    limits = setting.limits_of(statistics[bulk])
    strays = ~bulk & (statistics <= limits.bounds.ceiling).all(axis=1)
    if (statistics[strays] > limits.bounds.limit).any(axis=1).sum() > STRAY_SHARE * len(bulk):
        return limits
    return setting.limits_of(statistics[bulk | strays])
