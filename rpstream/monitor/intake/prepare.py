"""From a row as it came to the values that are tested: choosing channels, validity and spectral preprocessing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64, Bools
from rpstream.monitor.blame import is_axis
from rpstream.monitor.intake.rows import axis_of, find_channels
from rpstream.monitor.jit import kernel
from rpstream.monitor.options import Options
from rpstream.monitor.verdict import Channel

LARGEST = 1e100  # readings are held here, so that their squares stay finite
DERIVATIVE_WIDTH = 11


class Prepared(NamedTuple):
    rows: F64
    valid: Bools | None  # None when no cell is missing or infinite


class Preparation:
    """Follows from the options and the channel names, so it is never stored."""

    def __init__(self, options: Options, names: Sequence[Channel]) -> None:
        kept = np.ones(len(names), dtype=bool)
        kept[find_channels(options.exclude, names, "exclude")] = False
        axis = axis_of(names)
        if options.channel_range:
            if axis is None:
                raise InputError("channel_range needs channels named by numbers in order, such as wavelengths")
            kept &= (axis >= options.channel_range[0]) & (axis <= options.channel_range[1])
        least = DERIVATIVE_WIDTH if options.derivative else 3 if options.snv else 1
        if kept.sum() < least:
            raise InputError(f"these options leave {kept.sum()} of {len(names)} channels to test, and need {least}")
        options.check_width(int(kept.sum()))

        steps = np.full(len(names), options.resolution)
        quantised = find_channels([name for name, _ in options.resolutions], names, "resolution")
        steps[quantised] = [step for _, step in options.resolutions]
        self.floor: F64 = steps[kept] / 2  # a flicker of one step is then two units of noise
        self.names = [name for name, keep in zip(names, kept, strict=True) if keep]
        self.on_axis = is_axis(self.names)
        self._kept = None if kept.all() else np.flatnonzero(kept)
        self._snv, self._derivative = options.snv, options.derivative

    def __call__(self, rows: F64) -> Prepared:
        if self._kept is not None:
            rows = rows.take(self._kept, axis=1)
        valid = None
        if not _all_ordinary(rows):
            valid = ~np.isinf(rows).any(axis=1) & (2 * np.isnan(rows).sum(axis=1) <= rows.shape[1])
            rows = np.where(valid[:, None], np.clip(rows, -LARGEST, LARGEST), 0.0)
        if self._snv:
            rows = rows - np.nanmean(rows, axis=1, keepdims=True)
            rows /= np.maximum(np.nanstd(rows, axis=1, keepdims=True), 1e-150)
        if self._derivative:
            rows = _differentiate(rows, self._derivative)
        return Prepared(rows, valid)


@kernel
def _all_ordinary(rows: F64) -> bool:
    odd = 0
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            odd += not abs(rows[i, j]) <= LARGEST
    return odd == 0


def _differentiate(rows: F64, order: int) -> F64:
    """Savitzky and Golay's quadratic derivative. A gap is bridged for its neighbours' sake, and stays a gap."""
    from scipy.signal import savgol_filter  # slow to import, and seldom needed

    gaps, bridged = np.isnan(rows), rows.copy()
    for i in np.flatnonzero(gaps.any(axis=1)):
        bridged[i, gaps[i]] = np.interp(np.flatnonzero(gaps[i]), np.flatnonzero(~gaps[i]), rows[i, ~gaps[i]])
    return np.where(gaps, np.nan, savgol_filter(bridged, DERIVATIVE_WIDTH, 2, deriv=order, mode="nearest"))
