"""The features that several checks share, and how large each usually is.

A row's features are each channel's isolated part, then its residual, then ever wider bands of residuals. Rows that
fitted a covariance look far too tame under it, so every size is measured on rows as they were tested, before they
were learned.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32
from rpstream.monitor.covariance.model import Transformed
from rpstream.monitor.jit import inner_finite_kernel, kernel, lean_finite_kernel

NARROWEST_BANDED = 32  # fewer channels are rarely an axis, and too few to measure a row's own noise level on
SHORTEST_LEVEL = 8  # the smoothing's width; a shorter level is not smoothed again
CLIP = 3.0  # in units of noise: the most that one feature adds to a mean, so that a spike cannot pose as a level
POWER_CLIP = 5.0  # the same for a feature's variance; a Gaussian loses nothing to it
MEAN_SIZE = 0.8  # of a standard normal
LEAST_LEVEL = 0.9  # a calm row is not made more sensitive than this
TAIL_CHANCE, TAIL_STEP = 0.003, 0.15  # the quantile that `tail` tracks, and its relative step
USUAL_TAIL = 4.0  # a feature that often goes further is turned down, so as not to drown the rest
LEAST_CHANNEL_POWER = 0.64  # of what the covariance expects; a smaller estimate is more likely luck than calm
PADDING = 8  # the cells that smoothing needs beyond a level


class Sizes(NamedTuple):
    """One entry a feature."""

    inv_scale: F32  # into units of noise
    power: F32
    tail: F32
    weight: F32  # but this has one a channel: how much of its size counts in the `channel` check


@kernel
def count_features(d: int) -> int:
    total, length = 2 * d, d
    while d >= NARROWEST_BANDED and length >= SHORTEST_LEVEL:
        length = (length + 1) // 2
        total += length
    return total


@inner_finite_kernel
def fill_features(transformed: Transformed, place: int, sizes: Sizes, features: F32, padded: F32) -> None:
    _fill(transformed.isolated[place], transformed.despiked[place], features, padded)


@lean_finite_kernel
def _fill(isolated: F32, residuals: F32, features: F32, padded: F32) -> None:
    """Each level of bands is the last one, smoothed with binomial weights and halved."""
    start = length = len(residuals)
    for j in range(length):
        features[j] = isolated[j]
    target = features[start:]
    for j in range(length):
        target[j] = residuals[j]
    while start + length < len(features):
        # With the odd and even cells apart, the smoothing reads each in turn, and so vectorises.
        source, pairs, half = features[start:], length // 2, (length + 1) // 2
        odd, even = padded[: half + 3], padded[half + 3 :]
        odd[0] = odd[1] = odd[half + 1] = odd[half + 2] = even[0] = even[half + 1] = even[half + 2] = 0
        even[half] = source[length - 1]
        for j in range(pairs):
            even[j + 1], odd[j + 2] = source[2 * j], source[2 * j + 1]
        start, length = start + length, half
        target = features[start:]
        for j in range(length):
            outer = odd[j] + even[j + 3] + np.float32(7) * (even[j] + odd[j + 3])
            core = np.float32(21) * (odd[j + 1] + even[j + 2]) + np.float32(35) * (even[j + 1] + odd[j + 2])
            target[j] = (outer + core) * np.float32(1 / 128)


def features_slowly(isolated: F32, residuals: F32) -> F32:
    levels = [isolated, residuals]
    while len(residuals) >= NARROWEST_BANDED and len(levels[-1]) >= SHORTEST_LEVEL:
        smooth = np.convolve(levels[-1], np.array([1, 7, 21, 35, 35, 21, 7, 1]) / 128)
        levels.append(smooth[4 : 4 + len(levels[-1]) : 2])
    return np.concatenate(levels)


def features_of(transformed: Transformed) -> F32:
    n, d = transformed.residuals.shape
    features, padded = np.empty((n, count_features(d)), np.float32), np.empty(d + PADDING, np.float32)
    for isolated, residuals, target in zip(transformed.isolated, transformed.despiked, features, strict=True):
        _fill(isolated, residuals, target, padded)
    return features


@inner_finite_kernel
def peak(magnitudes: F32, count: int) -> Any:
    # Floats that are not negative order as their bits do, and an integer maximum vectorises where a float one does not.
    bits, best = magnitudes.view(np.int32), np.int32(0)
    for j in range(count):
        best = max(best, bits[j])
    return np.int32(best).view(np.float32)


@inner_finite_kernel
def own_level(values: F32, inv_scales: F32, sizes: F32) -> float:
    """Put the features into units of noise, and return their level. Some rows are just noisier all over."""
    total = np.int64(0)  # in fixed point, since a sum of integers vectorises without changing its rounding
    for j in range(len(values)):
        sizes[j] = abs(values[j] * inv_scales[j])
        total += np.int32(min(sizes[j], np.float32(CLIP)) * np.float32(2**20))
    return max(total / (2**20 * len(values) * MEAN_SIZE), LEAST_LEVEL) if len(values) >= NARROWEST_BANDED else 1.0


def own_level_slowly(sizes: F32) -> float:
    return max(np.minimum(sizes, CLIP).mean() / MEAN_SIZE, LEAST_LEVEL) if len(sizes) >= NARROWEST_BANDED else 1.0


def measure_sizes(features: F32, d: int) -> Sizes:
    """From out-of-sample features. The scale factors follow at `refresh_scales`."""
    power = np.minimum(np.square(features, dtype=np.float64).mean(axis=0), 1e24).astype(np.float32)
    tail = np.sort(np.abs(features).T)[:, -2 - int(TAIL_CHANCE * len(features))].copy()
    return Sizes(np.zeros_like(power), power, tail, np.ones(d, np.float32))


@inner_finite_kernel
def learn_sizes(sizes: Sizes, features: F32, rate: float) -> None:
    learn_power(features, sizes.inv_scale, sizes.power, POWER_CLIP, rate)
    tail, up, down = sizes.tail, np.float32(1 + TAIL_STEP), np.float32(1 - TAIL_STEP * TAIL_CHANCE)
    for j in range(len(features)):
        tail[j] = max(tail[j] * (up if abs(features[j]) > tail[j] else down), np.float32(0.01))


@inner_finite_kernel
def learn_power(values: F32, inv_scale: F32, power: F32, clip: float, rate: float) -> None:
    top, step = np.float32(clip), np.float32(rate)
    for j in range(len(power)):
        value = min(abs(values[j]), top / inv_scale[j])
        power[j] += step * (value * value - power[j])


@lean_finite_kernel
def refresh_scales(sizes: Sizes, white: F32, work: F32) -> None:
    """Turn the sizes learned so far into scale factors. `work[0]` gets the least power credited to each feature."""
    # Where channels move less than their noise floor allows, their bands are credited with that noise too.
    d = len(sizes.weight)
    least, idle = work[0, : len(white)], work[1, :d]
    for j in range(d):
        idle[j] = max(np.float32(1) - sizes.power[d + j] * np.float32(4), np.float32(0))
    _fill(idle, idle, least, work[2])
    for j in range(len(least)):
        least[j] = np.float32(LEAST_CHANNEL_POWER) if j < 2 * d else max(least[j] * white[j], np.float32(1e-4))
        sizes.inv_scale[j] = 1 / max(np.sqrt(max(sizes.power[j], least[j])), sizes.tail[j] / USUAL_TAIL)


def work_for_scales(sizes: Sizes) -> tuple[F32, F32]:
    """The other arguments of `refresh_scales`."""
    return _white_power(len(sizes.weight)), np.empty((3, len(sizes.inv_scale) + PADDING), np.float32)


@lru_cache(maxsize=64)
def _white_power(d: int) -> F32:
    """Roughly each feature's variance under independent unit noise: a fifth for the narrowest bands, then halving."""
    levels = [np.ones(d), np.ones(d)]
    while sum(map(len, levels)) < count_features(d):
        levels.append(np.full((len(levels[-1]) + 1) // 2, 0.8 / 2 ** len(levels)))
    return np.concatenate(levels, dtype=np.float32)
