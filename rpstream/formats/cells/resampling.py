"""Spectra on an axis that a recalibration has moved, as they would read on the old one."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rpstream.formats.cells import series
from rpstream.formats.records import Floats

LARGEST_SHIFT = 0.99  # of a step; a whole one is as likely a column too many, or channels numbered from 1
_POINTS = 4  # a cubic keeps a peak's height, which a straight line would cut
_GAP = 3  # times the step beside it: a band that was cut out, which nothing is drawn across


@dataclass(frozen=True, eq=False)
class Resampling:
    sources: NDArray[np.intp]  # for each wanted point, the columns that it is drawn from, the nearest first
    weights: Floats
    shift: float  # the furthest that a point has moved, in steps
    pixels: NDArray[np.intp] | None  # the columns in the wanted order, if there are as many

    def __call__(self, values: Floats) -> Floats:
        """Beside a missing or infinite cell the nearest point stands in, so that a gap does not spread."""
        with np.errstate(all="ignore"):
            drawn = sum(values[:, at] * weight for at, weight in zip(self.sources.T, self.weights.T, strict=True))
        return np.ascontiguousarray(np.where(np.isfinite(drawn), drawn, values[:, self.sources[:, 0]]))


def are_on_old_pixels(values: Floats, before: Floats, resampling: Resampling) -> bool:
    """Whether the spectra `values` line up better with those `before` as they are than resampled.

    Recalibrating an array detector often rewrites only the labels, and resampling would then move every peak. This
    measures how much of that move is in the resampled spectra, once the ways in which the old ones vary are taken out.
    """
    if resampling.pixels is None:
        return False
    usual = np.empty((1, len(resampling.pixels)))
    with np.errstate(all="ignore"):
        usual[0, resampling.pixels] = before.mean(axis=0)
        move = resampling(usual)[0] - usual[0, resampling.pixels]
        table = np.column_stack([resampling(values).mean(axis=0), move, np.ones(len(move)), *before])
    table = table[(np.abs(table) < 1e100).all(axis=1)]
    if len(table) < series.LONG:
        return False
    table[:, 2] *= np.abs(table).max()
    return bool(np.linalg.lstsq(table[:, 1:], table[:, 0])[0][0] > 0.5)


def find_resampling(axis: Floats, wanted: Floats) -> Resampling | None:
    """None unless `axis` is `wanted` moved by less than a step, perhaps with a point more or fewer at one end."""
    if len(wanted) < series.LONG or abs(len(axis) - len(wanted)) > 1 or max(abs(axis).max(), abs(wanted).max()) > 1e30:
        return None
    if not series.runs_one_way(wanted):
        return None
    way = np.sign(np.median(np.diff(wanted)))
    order = np.arange(len(axis))[:: 1 if np.sign(np.median(np.diff(axis))) == way else -1]
    axis, wanted = way * axis[order], way * wanted
    ends = [0, *_breaks(wanted), len(wanted)]
    if len(axis) != len(wanted) and len(ends) > 2:
        return None
    sources, weights, shift = [], [], 0.0
    for start, stop in pairwise(ends):  # each detector by itself
        known, targets = axis[start : stop if stop < len(wanted) else None], wanted[start:stop]
        if len(known) < _POINTS or (np.diff(known) <= 0).any():
            return None
        shift = max(shift, _shift(known, targets))
        near, shares = _stencils(known, targets)
        sources.append(order[start + near])
        weights.append(shares)
    pixels = order if len(axis) == len(wanted) else None
    return Resampling(np.vstack(sources), np.vstack(weights), shift, pixels) if shift < LARGEST_SHIFT else None


def _breaks(axis: Floats) -> list[int]:
    steps = np.diff(axis)
    beside = np.abs(np.r_[steps[1], steps, steps[-2]])
    return (np.flatnonzero((steps <= 0) | (steps > _GAP * np.maximum(beside[:-2], beside[2:]))) + 1).tolist()


def _shift(known: Floats, targets: Floats) -> float:
    steps = np.gradient(targets)
    if len(known) == len(targets):
        return float(np.abs((known - targets) / steps).max())
    return float(np.abs((known[[0, -1]] - targets[[0, -1]]) / steps[[0, -1]]).max())


def _stencils(known: Floats, targets: Floats) -> tuple[NDArray[np.intp], Floats]:
    first = np.clip(np.searchsorted(known, targets) - _POINTS // 2, 0, len(known) - _POINTS)
    near = first[:, None] + np.arange(_POINTS)
    near = np.take_along_axis(near, np.abs(known[near] - targets[:, None]).argsort(axis=1), axis=1)
    places, weights = known[near], np.ones(near.shape)
    for point, other in np.argwhere(~np.eye(_POINTS, dtype=bool)).tolist():  # Lagrange's form
        weights[:, point] *= (targets - places[:, other]) / (places[:, point] - places[:, other])
    # Past an end a cubic would multiply the noise, so the last point is carried on at the slope fitted to the four.
    for at in np.flatnonzero((targets < known[0]) | (targets > known[-1])).tolist():
        centred = places[at] - places[at].mean()
        weights[at] = np.eye(_POINTS)[0] + (targets[at] - places[at, 0]) * centred / (centred @ centred)
    return near, weights
