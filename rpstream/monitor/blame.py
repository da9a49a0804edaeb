"""From a row's deviations to the few channels, or bands of wavelengths, that a person should look at."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.loop import PLAINLY_OFF
from rpstream.monitor.jit import finite_kernel
from rpstream.monitor.verdict import Channel

MOST_CHANNELS, MOST_BANDS = 5, 3  # as many as fit in one line of a message
NOISELESS = 1000.0  # times the median deviation of a row that moved as a whole


def blame(deviations: F32, names: Sequence[Channel], on_axis: bool) -> dict[str, Any]:
    """The `channels` of an event and, on a wavelength axis, its `bands`, worst first. `whole_row` if most moved."""
    size, fields = np.abs(deviations), dict[str, Any]()
    if len(size) > MOST_CHANNELS and 2 * np.count_nonzero(size > PLAINLY_OFF) > len(size):
        # A channel that hardly ever moves would outrank all others, though it only went along with them.
        counted = size < NOISELESS * np.median(size)
        deviations, size, fields["whole_row"] = deviations * counted, size * counted, True
    worst = np.argsort(-size, kind="stable")[:MOST_CHANNELS].tolist()
    least = min(max(3.0, size[worst[0]] / 3), 0.8 * size[worst[0]])
    fields["channels"] = [{"channel": names[j], "deviation": _short(deviations[j])} for j in worst if size[j] >= least]
    if on_axis:
        fields["bands"] = [
            {"first": names[first], "last": names[last], "deviation": _short(height)}
            for first, last, height in _bands(deviations.astype(np.float64))
        ]
    return fields


def listing(sizes: dict[int, float], names: Sequence[Channel], on_axis: bool) -> dict[str, Any]:
    """The `channels` and `bands` of a notice about these channels: the five largest, and the three widest runs."""
    worst = sorted(sizes, key=lambda j: -abs(sizes[j]))[:MOST_CHANNELS]
    fields = {"channels": [{"channel": names[j], "deviation": _short(sizes[j])} for j in worst]}
    if on_axis:
        runs: list[list[int]] = []
        for j in sorted(sizes):
            if not runs or j - runs[-1][-1] > 2:
                runs.append([])
            runs[-1].append(j)
        fields["bands"] = [
            {"first": names[run[0]], "last": names[run[-1]], "deviation": _short(max((sizes[j] for j in run), key=abs))}
            for run in sorted(runs, key=len, reverse=True)[:MOST_BANDS]
        ]
    return fields


def band_around(profile: F32, j: int) -> tuple[int, int]:
    """The first and last channel of the peak at j, at a third of its height. One low channel does not end it."""
    high = profile * np.sign(profile[j]) > abs(profile[j]) / 3
    ends = np.flatnonzero(~(high[:-1] | high[1:]))  # the first of two low ones
    first, last = ends[ends < j].max(initial=-2) + 2, ends[ends > j].min(initial=len(high)) - 1
    return min(int(first), j), max(int(last), j)


def worst_in_a_band(deviations: F32) -> int:
    """The channel that is furthest off within the most significant stretch."""
    first, width, _ = _strongest_stretch(deviations.astype(np.float64))
    return first + int(np.abs(deviations[first : first + width]).argmax())


def _short(value: float) -> float:
    return float(f"{value:.4g}")


def _bands(left: F64) -> list[tuple[int, int, float]]:
    bands: list[tuple[int, int, float]] = []
    least = 0.0
    while len(bands) < MOST_BANDS:
        first, width, strength = _strongest_stretch(left)
        if abs(strength) <= least:
            break
        stretch = left[first : first + width]
        bands.append((first, first + width - 1, stretch.max() if strength > 0 else stretch.min()))
        least = max(least, 5.0, 0.4 * abs(strength))
        left[max(first - width // 2, 0) : first + width + width // 2] = 0  # with its flanks
    return bands


@finite_kernel
def _strongest_stretch(deviations: F64) -> tuple[int, int, float]:
    """The neighbours whose sum is largest against the root of their number: where they start, how many, and that."""
    sums = np.zeros(len(deviations) + 1)
    for j in range(len(deviations)):
        sums[j + 1] = sums[j] + deviations[j]
    best, width, sizes = (0, 1, 0.0), 1, np.empty(len(deviations))
    bits = sizes.view(np.int64)  # they order as the sizes do, and their maximum vectorises
    while width <= len(deviations):
        scale, ends, top = 1 / np.sqrt(width), sums[width:], 0
        for first in range(len(ends)):
            sizes[first] = abs(ends[first] - sums[first])
        for first in range(len(ends)):
            top = max(top, bits[first])
        if np.int64(top).view(np.float64) * scale > abs(best[2]):
            first = 0
            while bits[first] != top:
                first += 1
            best = (first, width, (ends[first] - sums[first]) * scale)
        width = len(deviations) if width < len(deviations) < 1.2 * width else width + 1 + width // 6
    return best
