"""Estimating a covariance from weighted rows."""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F64
from rpstream.monitor.covariance.full import fit_full
from rpstream.monitor.covariance.kernels import moments
from rpstream.monitor.covariance.model import Covariance, LowRankCovariance, Scales, without_spikes
from rpstream.monitor.covariance.principal_components import RUNNERS_UP, most_components, step
from rpstream.monitor.covariance.spikes import FEWEST_STRUCK, NARROWEST_SPIKY, PLAIN, find_spikes, keep_coming
from rpstream.monitor.jit import finite_kernel
from rpstream.monitor.switches import ON
from rpstream.monitor.window.reservoir import Draw, draw_directions

MOST_STEPS = 12  # from nothing; real spectra settle in about five
CONVERGED = 0.02  # the mean relative change of the noise in a step
WIDEST_FULL = 512  # past this a full covariance costs too much, however long the window
STRETCHES = 16  # of time, between which the slow part of a variance is measured
FINEST, FINEST_OF_SIZE = 2e-5, 1e-14  # of a spread, which float32 keeps, and of a value, which float64 does
STILL = 1e-6  # of its value: the noise of a channel that never moved
ENOUGH_FLAGGED = 16  # rows to look for spikes in


class Sample(NamedTuple):
    """Rows to fit, with the oldest at index `first`."""

    rows: F64  # no NaN: a missing cell holds an estimate
    weights: F64
    observed: F64  # each channel's share of real values, and 0 for a channel that is not to be tested
    floor: F64  # the least noise that each channel is credited with
    first: int = 0
    spiky: bool = False  # spikes have been taken out of the rows. A refit finds them by itself


def whitens_fully(n: int, d: int) -> bool:
    return d <= min(n / 3, WIDEST_FULL) and ON.full_covariance and ON.whitening


def fit_covariance(
    sample: Sample, full: bool, seed: int, start: Covariance | None = None, steps: int = 1, noise: F64 | None = None
) -> Covariance:
    """Components take `steps` from those of `start`. From nothing, or a known `noise`, they go on until settled."""
    if start and not sample.spiky and _is_struck(sample, start):
        sample = sample._replace(rows=without_spikes(start, sample.rows, False).filled, spiky=True)
    stretches = max(1, min(STRETCHES, len(sample.rows) // 8))
    centre, spread, slow = moments(sample.rows, sample.weights, sample.first, stretches)
    floor, inv_scale, slow_share = _settle_spreads(centre, spread, slow, sample.floor, sample.observed)
    scales, d = Scales(centre, inv_scale, spread, slow_share, sample.spiky), len(centre)
    if full:
        return fit_full(sample.rows, sample.weights, sample.observed, floor, scales, slow)
    weighed = sample.rows, sample.weights / sample.weights.sum(), sample.observed, scales
    if not isinstance(start, LowRankCovariance):
        guess = draw_directions(min(most_components(len(sample.rows), d) + RUNNERS_UP, d), d, seed, Draw.SUBSPACE)
        first_noise = spread if noise is None else np.clip(noise, floor, 2 * spread)
        start, steps = step(*weighed, first_noise, guess, keep_all=noise is None), MOST_STEPS
    for done in range(steps):
        scale = np.clip(start.noise, floor, 2 * spread)
        change = start.scales.inv_scale * scale
        if done >= 2 and np.abs(np.log(change[change > 0])).sum() < CONVERGED * d:
            break
        # Scaled like this, the old components still give the rows' old positions, which is what the step starts from.
        subspace = start.subspace * np.minimum(change, 1e6).astype(np.float32)[:, None]
        wanted = min(len(start.variances) + RUNNERS_UP, d, len(sample.rows) - 1)
        if wanted > subspace.shape[1]:
            extra = draw_directions(wanted - subspace.shape[1], d, seed, Draw.SUBSPACE, wanted)
            subspace = np.hstack([subspace, extra])
        start = step(*weighed, scale, subspace[:, :wanted], keep_all=False)
    return start


def _is_struck(sample: Sample, start: Covariance) -> bool:
    """Whether spikes keep coming. New ones are flagged at first, so it is enough to look among the flagged rows."""
    if len(sample.floor) < NARROWEST_SPIKY:
        return False
    rows = sample.rows if start.scales.spiky else sample.rows[np.flatnonzero(sample.weights < 1)[:ENOUGH_FLAGGED]]
    return len(rows) >= FEWEST_STRUCK and keep_coming(find_spikes(start.transform(rows, False).residuals, PLAIN))


@finite_kernel
def _settle_spreads(centre: F64, spread: F64, slow: F64, given: F64, observed: F64) -> tuple[F64, F64, F64]:
    """Raise `spread` to each channel's noise floor. Returns the floors, the scale factors and the slow shares.

    No channel is trusted past float precision. One that never moved has no unit, so it gets a tiny one.
    """
    floor, inv_scale, slow_share, typical = np.empty(len(centre)), np.empty(len(centre)), np.zeros(len(centre)), 1.0
    for j in range(len(centre)):
        typical = min(typical, spread[j]) if spread[j] > 0 else typical
    for j in range(len(centre)):
        size = abs(centre[j])
        still = STILL * (size if size > 0 else typical)
        least = still if spread[j] == 0 and given[j] == 0 else max(given[j], FINEST * spread[j], FINEST_OF_SIZE * size)
        floor[j] = max(least, 1e-150)
        spread[j] = max(spread[j], floor[j])
        inv_scale[j] = (observed[j] > 0) / spread[j]
    for stretch in range(len(slow)):
        for j in range(len(centre)):
            slow_share[j] += (slow[stretch, j] / spread[j]) ** 2
    return floor, inv_scale, slow_share
