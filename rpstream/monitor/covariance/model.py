"""The covariance of normal rows. Whitening by it makes them nearly isotropic, so random directions see small faults.

With at least three rows a channel the full covariance is used. Otherwise the model is a noise level for each channel
plus a few principal components.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64, Bools, put_rows
from rpstream.monitor.covariance.kernels import (
    TRANSFORM_ROW,
    explaining,
    remove_components,
    standardise,
    transform_narrow,
)
from rpstream.monitor.covariance.spikes import find_spikes
from rpstream.monitor.products import cross, mix

# A wider row is folded into this many coordinates, with random signs, before it is projected. That keeps its length
# to within 4%, and the directions within the processor's cache.
WIDEST_UNFOLDED, FOLDED = 768, 384
WIDEST_NARROW = 12  # channels; up to here a plain loop is faster than a call to BLAS
SPIKE_PASSES = 3  # spikes side by side lift each other's neighbours, and so come off a layer at a time


class Transformed(NamedTuple):
    """Rows as the checks see them."""

    filled: F64  # as they came, with estimates in the missing cells
    whitened: F32  # and folded
    residuals: F32  # each channel against what the others predict, in units of that prediction's error
    isolated: F32  # the residuals less what their neighbours share, which in a smooth spectrum is most
    components: F32  # the position along each component, in units of its spread
    despiked: F32  # the residuals, but in a spiky covariance without spikes, as `whitened` and `components` then are


@dataclass(eq=False)
class Scales:
    """What is known of each channel on its own. An `inv_scale` of 0 marks one with too few values to be tested."""

    centre: F64
    inv_scale: F64  # into the units that the covariance works in
    spread: F64
    slow_share: F64  # the part of the variance that lies in slow movement
    spiky: bool = False  # narrow spikes keep coming; see spikes.py


@dataclass(eq=False)
class FullCovariance:
    scales: Scales
    whitener: F32
    predictor: F32
    precision: F64

    def apply(self, rows: F64, gaps: bool) -> Transformed:
        return _apply_around_spikes(self, rows, gaps) if self.scales.spiky else self.transform(rows, gaps)

    def transform(self, rows: F64, gaps: bool) -> Transformed:
        if gaps or rows.shape[1] > WIDEST_NARROW:
            rows, scaled = _standardise_and_fill(self, rows, gaps)
            whitened, residuals = scaled.dot(self.whitener), scaled.dot(self.predictor)
        else:
            whitened, residuals, scales = (
                np.empty(rows.shape, np.float32),
                np.empty(rows.shape, np.float32),
                self.scales,
            )
            transform_narrow(rows, scales.centre, scales.inv_scale, self.whitener, self.predictor, whitened, residuals)
        return Transformed(rows, whitened, residuals, residuals, np.empty((len(rows), 0), np.float32), residuals)

    @property
    def own_response(self) -> F32:
        """Each channel's residual when it alone moves by one of the covariance's units."""
        return self.predictor.diagonal()

    @property
    def inv_isolated(self) -> F32:
        """From a channel's own residual to its isolated part."""
        return np.ones(len(self.predictor), np.float32)

    def estimate(self, scaled: F32, missing: np.ndarray) -> F64:
        """The conditional means of the `missing` cells, one list of channels a row, which `scaled` holds as 0."""
        inner = self.precision[missing[:, :, None], missing[:, None, :]]
        pull = np.take_along_axis(scaled @ self.precision, missing, axis=1)
        return -np.linalg.solve(inner, pull[..., None])[..., 0]

    @property
    def log_volume(self) -> float:
        """Half the log-determinant, in the channels' own units."""
        return float(np.log(self.scales.spread).sum() - np.log(self.whitener.diagonal()).sum())


@dataclass(eq=False)
class LowRankCovariance:
    scales: Scales
    basis: F32  # orthonormal
    variances: F64
    to_components: F32
    from_components: F32  # the parts to take from a row to whiten it, and to get its residuals
    inv_scales: F32  # of the residuals; then of a residual and of its neighbours in the isolated part
    subspace: F32  # the components and a few runners-up, where the next fit starts
    noise: F64  # what these components leave unexplained, which the next fit scales by
    _explaining: F32 = field(init=False)  # `from_components` side by side, the first folded
    _maps: tuple[F32, ...] = field(init=False)  # as `transform_row` takes them

    def __post_init__(self) -> None:
        d = len(self.noise)
        self._explaining = explaining(self.from_components, _signs(d), whitened_width(d))
        # Column by column is three times as fast for one row. A restored covariance must round as the saved one did.
        self.basis, self.to_components, self.subspace = map(
            np.asfortranarray, (self.basis, self.to_components, self.subspace)
        )
        self._maps = self.to_components.T, self._explaining, _signs(d), self.inv_scales

    def apply(self, rows: F64, gaps: bool) -> Transformed:
        return _apply_around_spikes(self, rows, gaps) if self.scales.spiky else self.transform(rows, gaps)

    def transform(self, rows: F64, gaps: bool) -> Transformed:
        if len(rows) == 1 and not gaps:
            return self._transform_row(rows)
        filled, scaled = _standardise_and_fill(self, rows, gaps)
        components = cross(scaled, self.to_components.T)
        whitened, residuals = remove_components(
            scaled, mix(components, self._explaining), _signs(len(self.noise)), self.inv_scales
        )
        if gaps:
            near_gap = np.pad(np.isnan(rows), ((0, 0), (1, 1)))
            np.copyto(scaled, residuals, where=near_gap[:, :-2] | near_gap[:, 1:-1] | near_gap[:, 2:])
        return Transformed(filled, whitened, residuals, scaled, components, residuals)

    def _transform_row(self, rows: F64) -> Transformed:
        scales, empty, single, (k, both) = self.scales, np.empty, np.float32, self._explaining.shape
        residuals, isolated = empty(rows.shape, single), empty(rows.shape, single)
        whitened, components = empty((1, both - rows.size), single), empty((1, k), single)
        out = whitened, residuals, isolated, components, empty((1, both), single)
        TRANSFORM_ROW.call(np.ascontiguousarray(rows), scales.centre, scales.inv_scale, self._maps, out)
        return Transformed(rows, whitened, residuals, isolated, components, residuals)

    @property
    def own_response(self) -> F32:
        return 1 / self.inv_scales[0]

    @property
    def inv_isolated(self) -> F32:
        return self.inv_scales[1]

    def estimate(self, scaled: F32, missing: np.ndarray) -> F64:
        """As `FullCovariance.estimate`, solving in whichever is smaller: the missing cells or the components."""
        loadings = self.basis * np.sqrt(np.clip(1 - 1 / self.variances, 0, 1 - 1e-6))
        lost, pull = loadings[missing], (scaled @ loadings)[..., None]
        if lost.shape[1] <= lost.shape[2]:
            return np.linalg.solve(np.eye(lost.shape[1]) - lost @ lost.mT, lost @ pull)[..., 0]
        return (lost @ np.linalg.solve(np.eye(lost.shape[2]) - lost.mT @ lost, pull))[..., 0]

    @property
    def log_volume(self) -> float:
        inv_scale = self.scales.inv_scale
        return float(
            np.log(self.variances).sum() / 2 - np.log(np.where(inv_scale > 0, inv_scale, 1 / self.scales.spread)).sum()
        )


Covariance = FullCovariance | LowRankCovariance


def prediction_errors(covariance: Covariance) -> F64:
    """The usual error in predicting each channel from the others. An untested channel gets its spread."""
    response = covariance.scales.inv_scale * covariance.own_response
    return np.divide(1, response, out=covariance.scales.spread.copy(), where=response > 0)


def whitened_width(d: int) -> int:
    return d if d <= WIDEST_UNFOLDED else FOLDED


@lru_cache(maxsize=64)
def _signs(d: int) -> F32:
    """Each channel's weight in its coordinate, which so has a variance of 1."""
    if d <= WIDEST_UNFOLDED:
        return np.ones(d, np.float32)
    places = np.arange(d) % FOLDED
    scrambled = (np.arange(1, d + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) ** 2 >> 31 & 1
    return ((1 - 2.0 * scrambled) / np.sqrt(np.bincount(places)[places])).astype(np.float32)


def without_spikes(covariance: Covariance, rows: F64, gaps: bool) -> Transformed:
    """Transform the rows with their spikes as missing cells."""
    transformed = covariance.transform(rows, gaps)
    chosen, left, residuals = np.arange(len(rows)), rows, transformed.residuals
    for attempt in range(SPIKE_PASSES):
        struck = find_spikes(residuals)
        again = struck.any(axis=1)
        if not again.any():
            break
        transformed = transformed if attempt else transformed._replace(filled=transformed.filled.copy())
        chosen, left = chosen[again], np.where(struck[again], np.nan, left[again])
        part = covariance.transform(left, True)
        put_rows(transformed, chosen, part)
        residuals = part.residuals
    return transformed


def _apply_around_spikes(covariance: Covariance, rows: F64, gaps: bool) -> Transformed:
    """Each spike is put back into its own channel alone."""
    transformed, zero = without_spikes(covariance, rows, gaps), np.zeros(rows.shape[1])
    heights = standardise(rows - transformed.filled, zero, covariance.scales.inv_scale * covariance.own_response)
    return transformed._replace(
        filled=np.where(np.isnan(rows), transformed.filled, rows) if gaps else rows,
        residuals=transformed.residuals + heights,
        isolated=transformed.isolated + heights * covariance.inv_isolated,
    )


def _standardise_and_fill(covariance: Covariance, rows: F64, gaps: bool) -> tuple[F64, F32]:
    scales = covariance.scales
    scaled = standardise(rows, scales.centre, scales.inv_scale)
    if not gaps:
        return rows, scaled
    absent: Bools = np.isnan(rows)
    filled = np.where(absent, scales.centre, rows)
    absent &= scales.inv_scale > 0
    counts = absent.sum(axis=1)
    for count in np.unique(counts[counts > 0]):  # rows that miss as many cells are solved together
        group = np.flatnonzero(counts == count)
        missing = np.nonzero(absent[group])[1].reshape(len(group), count)
        estimates = covariance.estimate(scaled[group], missing)
        scaled[group[:, None], missing] = estimates
        filled[group[:, None], missing] += estimates / scales.inv_scale[missing]
    return filled, scaled
