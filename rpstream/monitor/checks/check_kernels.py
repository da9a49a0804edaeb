"""The checks, fused into one pass over the rows. `checks.py` owns the arrays that these kernels read and advance."""

from typing import Any

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.jit import finite_kernel, kernel

SEQUENTIAL, RADIUS, CHANNEL, BAND, MODE, STEP, SUSTAINED, SCATTER = range(8)  # as in verdict.CHECKS
LIMIT, CEILING, APPROACH = range(3)  # rows of the limits: near misses lie up to the ceiling, close calls from the last
# Rows of `features`, which has a column for each feature; see `fill_features`.
GAIN, POWER, REACH, AVERAGE, AVERAGE_GAIN, AVERAGE_POWER, AVERAGE_ORIGIN = range(7)
# Rows of `channels`.
ANCHOR, STEP_GAIN, STEP_POWER, CENTRE, SPREAD_GAIN = range(5)
# Entries of `memory`.
RECENT_FLAGS, SHIFTING, STREAK, ANCHOR_AGE, RADIUS_AVERAGE, TAUGHT, LAST_CULPRIT, OVER_SHARE = range(
    8
)  # the last has one entry a check
# What a pass may change.
NOTHING, TIME_ORDER, EVERYTHING = range(3)
# Why a pass ended early.
SHIFT_BEGAN, SHIFT_ENDED, PILING_UP = 1, 2, 3

SMOOTHING = 0.08  # the weight of the newest row in the accumulating checks
CLIP = 3.0
REACH_SHARE, REACH_STEP = 0.003, 0.15
MEAN_SIZE = 0.8  # of a standard normal
LEAST_LEVEL = 0.9
LEAST_MADN = 0.8  # whitened rows have about 1; ties would make it 0
OLDEST_ANCHOR = 16
NARROWEST_BANDED = 32
RUN, DENSE_RUN, QUIET = 8, 12, 2  # flagged rows: in a row or of the last 16 to start a shift, of the last 16 to end it


@kernel
def count_features(d: int) -> int:
    total, length = 2 * d, d
    while d >= NARROWEST_BANDED and length >= 8:
        length = (length + 1) // 2
        total += length
    return total


@finite_kernel
def fill_features(isolated: F32, residuals: F32, features: F32, padded: F32) -> None:
    """The isolated parts, the residuals, then ever wider bands: each level is the last one smoothed and halved."""
    start = length = len(residuals)
    for j in range(length):
        features[j] = isolated[j]
    for j in range(length):
        features[start + j] = residuals[j]
    while start + length < len(features):
        source, inner = features[start:], padded[3:]
        for j in range(length):
            inner[j] = source[j]
        inner[length : length + 5] = 0
        start, length = start + length, (length + 1) // 2
        target = features[start:]
        for j in range(length):
            k = 2 * j
            outer = padded[k] + padded[k + 7] + np.float32(7) * (padded[k + 1] + padded[k + 6])
            core = np.float32(21) * (padded[k + 2] + padded[k + 5]) + np.float32(35) * (padded[k + 3] + padded[k + 4])
            target[j] = (outer + core) * np.float32(1 / 128)


@finite_kernel
def _standing_out(values: F32, gains: F32, scratch: F32) -> float:
    """The largest feature. Among many, it is set against the rest, since some rows are just noisier all over."""
    total = np.int64(0)  # in fixed point, since a sum of integers vectorises without changing its rounding
    for j in range(len(values)):
        scratch[j] = abs(values[j] * gains[j])
        total += np.int32(min(scratch[j], np.float32(CLIP)) * np.float32(2**20))
    level = total / (2**20 * len(values) * MEAN_SIZE) if len(values) >= NARROWEST_BANDED else 1.0
    return _peak(scratch, len(values)) / max(level, LEAST_LEVEL)


@finite_kernel
def _peak(magnitudes: F32, count: int) -> Any:
    # Floats that are not negative order as their bits do, and an integer maximum vectorises where a float one does not.
    bits, best = magnitudes.view(np.int32), np.int32(0)
    for j in range(count):
        best = max(best, bits[j])
    return np.int32(best).view(np.float32)


@finite_kernel
def _root_mean_square(values: F32) -> float:
    total = 0.0
    for j in range(len(values)):
        total += np.float64(values[j]) ** 2
    return np.sqrt(total / max(len(values), 1))


@finite_kernel
def _sequential(
    projected: F32, median: F32, madn: F32, start: int, a: float, limit: float, y: F32
) -> tuple[float, int]:
    """The largest |y| before the first below a, and how many directions it took to pass a or the limit."""
    size = len(y)
    for r in range(size):
        y[r] = abs(projected[r] - median[r]) / max(madn[r], np.float32(LEAST_MADN))
    r, largest, used = start * 97 % size, 0.0, 0
    for _ in range(size):
        used += largest <= limit
        largest = max(largest, y[r])
        if y[r] <= a:
            break
        r = r + 1 if r + 1 < size else 0
    return largest, used


@kernel
def _steps(row: F64, channels: F64, age: float, steps: F32, scratch: F32) -> float:
    """Each channel's move since the anchor row, which may grow with the root of the anchor's age."""
    anchor, gain, allowance = channels[ANCHOR], channels[STEP_GAIN], 1 / np.sqrt(age)
    for j in range(len(row)):
        step = (row[j] - anchor[j]) * gain[j] * allowance
        step = step if step == step else 0.0
        step = step if step < 1e12 else 1e12
        steps[j] = step if step > -1e12 else -1e12
        scratch[j] = abs(steps[j])
    return _peak(scratch, len(row))


@finite_kernel
def _accumulate(values: F32, features: F32, share: float, averages: F32, scratch: F32) -> float:
    average, gain, origin = features[AVERAGE], features[GAIN], features[AVERAGE_ORIGIN]
    average_gain = features[AVERAGE_GAIN]
    keep, add, clip = np.float32(1 - share), np.float32(share), np.float32(CLIP)
    for j in range(len(values)):
        averages[j] = keep * average[j] + add * min(max((values[j] - origin[j]) * gain[j], -clip), clip)
        scratch[j] = abs(averages[j] * average_gain[j])
    return _peak(scratch, len(values))


@finite_kernel
def _keep_averages(averages: F32, features: F32, ceiling: float) -> None:
    """Held at the ceiling, an average falls below its limit within a few rows of a fault's end."""
    average, gain, top = features[AVERAGE], features[AVERAGE_GAIN], np.float32(ceiling)
    for j in range(len(averages)):
        bound = top / gain[j]
        average[j] = min(max(averages[j], -bound), bound)


@finite_kernel
def _learn_power(values: F32, gain: F32, power: F32, clip: float, rate: float) -> None:
    top, step = np.float32(clip), np.float32(rate)
    for j in range(len(values)):
        value = min(abs(values[j]), top / gain[j])
        power[j] += step * (value * value - power[j])


@finite_kernel
def _learn_reach(values: F32, reach: F32) -> None:
    """Track the size that REACH_SHARE of each feature's values exceed."""
    up, down = np.float32(1 + REACH_STEP), np.float32(1 - REACH_STEP * REACH_SHARE)
    for j in range(len(values)):
        reach[j] = max(reach[j] * (up if abs(values[j]) > reach[j] else down), np.float32(0.01))


@kernel
def _learn_steps(row: F64, channels: F64, rate: float) -> None:
    anchor, power, gain = channels[ANCHOR], channels[STEP_POWER], channels[SPREAD_GAIN]
    for j in range(len(row)):
        square = (row[j] - anchor[j]) ** 2
        usable = square * gain[j] * gain[j] < 100  # false for a missing cell too
        power[j] += rate * (square - power[j]) if usable else 0.0


@kernel
def _note_flag(memory: F64, flagged: bool) -> int:
    """Track runs of flagged rows, and say when one becomes a shift or stops being one."""
    memory[RECENT_FLAGS] = bits = (int(memory[RECENT_FLAGS]) << 1 | flagged) & 0xFFFF
    count = 0
    for place in range(16):
        count += bits >> place & 1
    if memory[SHIFTING]:
        memory[SHIFTING] = count > QUIET
        return 0 if memory[SHIFTING] else SHIFT_ENDED
    memory[SHIFTING] = count >= DENSE_RUN or (bits + 1) % (1 << RUN) == 0
    return SHIFT_BEGAN if memory[SHIFTING] else 0


@kernel
def _recurs(found: F32, limits: F64, memory: F64, culprit: int) -> bool:
    """Whether a flagged row looks like a recurring fault, which must teach nothing however small it is.

    A limit that is too low has more close calls just under it than rows over it. A fault stands apart, and
    mostly comes back in the same place. `culprit` is the worst channel of a flagged row, and negative for another.
    """
    recurs, same_place = False, abs(culprit - memory[LAST_CULPRIT]) <= 2
    if culprit >= 0:
        memory[LAST_CULPRIT] = culprit
    for check in range(SUSTAINED):
        if found[check] > limits[APPROACH, check]:
            over = found[check] > limits[LIMIT, check]
            memory[OVER_SHARE + check] += 0.35 * (over - memory[OVER_SHARE + check])
            # Counts jump from under a limit to over it, but each time in another channel.
            enough = 0.5 if same_place else 1.0 if check in (CHANNEL, BAND) else 0.85
            recurs |= over and memory[OVER_SHARE + check] > enough
    return recurs


@kernel
def _blame(check: int, row: F64, steps: F32, averages: F32, channels: F64, deviations: F32) -> None:
    """Make `deviations` show what a check saw."""
    for j in range(len(row)):
        if np.isnan(row[j]):
            deviations[j] = 0
        elif check == SUSTAINED:
            deviations[j] = averages[j]
        elif check == STEP:
            deviations[j] = steps[j]
        else:
            plain = min(max((row[j] - channels[CENTRE, j]) * channels[SPREAD_GAIN, j], -1e12), 1e12)
            # A move of all channels together leaves each in line with the others, but far from its own centre.
            if abs(plain) > max(abs(deviations[j]), 0.0 if check == MODE else 4.0):
                deviations[j] = plain


@kernel
def run_checks(
    rows: F64,
    residuals: F32,
    isolated: F32,
    modes: F32,
    projected: F32,
    median: F32,
    madn: F32,
    features: F32,
    channels: F64,
    memory: F64,
    limits: F64,
    a: float,
    start: int,
    window: int,
    changing: int,
    statistics: F32,
    scores: F64,
    codes: I64,
    weights: F64,
) -> tuple[int, int]:
    """Judge rows in turn until one calls for attention; returns how many were judged, and why it stopped, or 0.

    `residuals` become deviations in units of noise. `codes` get the checks that fired, as bits, and the number of
    projections used. `weights` get each row's say in the shape: 1 if regular, less if a near miss, else 0.
    """
    d, width = rows.shape[1], features.shape[1]
    work = np.zeros((5, max(width, len(median)) + 8), np.float32)
    values, averages, steps, y = work[0, :width], work[1, :width], work[2, :d], work[2, : len(median)]
    scratch, padded, gain = work[3], work[4], features[GAIN]
    residual_gain = gain[d : 2 * d]
    for i in range(len(rows)):
        row, found, deviations = rows[i], statistics[i], residuals[i]
        place = start + i * (changing != NOTHING)
        found[SEQUENTIAL], used = _sequential(projected[i], median, madn, place, a, limits[LIMIT, SEQUENTIAL], y)
        found[RADIUS] = _root_mean_square(y)
        fill_features(isolated[i], deviations, values, padded)
        found[CHANNEL] = _standing_out(values[:d], gain[:d], scratch)
        found[BAND] = _standing_out(values[2 * d :], gain[2 * d :], scratch)
        found[MODE] = 0
        for position in modes[i]:
            found[MODE] = max(found[MODE], abs(position))
        found[STEP] = _steps(row, channels, memory[ANCHOR_AGE], steps, scratch)

        # A gross row is flagged anyway. Kept out of the averages, it cannot taint the clean rows after it.
        gross = False
        for check in range(SUSTAINED):
            gross |= found[check] > limits[CEILING, check]
        found[SUSTAINED] = _accumulate(values, features, 0.0 if gross else SMOOTHING, averages, scratch)
        pull = memory[RADIUS_AVERAGE] if gross else min(np.float64(found[RADIUS]) ** 2, CLIP)
        found[SCATTER] = np.sqrt((1 - SMOOTHING) * memory[RADIUS_AVERAGE] + SMOOTHING * pull)

        score, strongest, fired, convincing = 0.0, 0, 0, False
        for check in range(len(found)):
            ratio = found[check] / limits[LIMIT, check]
            fired |= (ratio > 1) << check
            gross |= found[check] > limits[CEILING, check]
            # An average that crosses its limit by chance stays over it for a while, which is not yet a shift.
            convincing |= ratio > 1 and (
                check < SUSTAINED or 2 * found[check] > limits[LIMIT, check] + limits[CEILING, check]
            )
            if ratio > score:
                score, strongest = ratio, check
        scores[i], codes[i, 0], codes[i, 1] = score, fired, used
        if changing == EVERYTHING:
            gross |= _recurs(found, limits, memory, np.abs(deviations).argmax() if fired else -9)
        weights[i] = 0.0 if gross else 1 / max(score, 1.0) ** 4
        for j in range(d):
            deviations[j] *= residual_gain[j]
        if fired or changing == NOTHING:
            in_the_row = not fired or (fired % (1 << STEP) > 0 and strongest >= STEP)
            _blame(CHANNEL if in_the_row else strongest, row, steps, averages, channels, deviations)
        if changing == NOTHING:
            continue

        if changing == EVERYTHING and not gross:
            memory[TAUGHT] += 1
            rate = 1 / min(memory[TAUGHT], window)
            _learn_power(values, gain, features[POWER], 5.0, rate)
            _learn_reach(values, features[REACH])
            if memory[ANCHOR_AGE] == 1:
                _learn_steps(row, channels, rate)
            if not fired:
                rate = 1 / min(memory[TAUGHT], 4 * window)
                _learn_power(averages, features[AVERAGE_GAIN], features[AVERAGE_POWER], CLIP, rate)
        _keep_averages(averages, features, limits[CEILING, SUSTAINED])
        memory[RADIUS_AVERAGE] = min(found[SCATTER], limits[CEILING, SCATTER]) ** 2
        if fired >> STEP & 1 and memory[ANCHOR_AGE] < OLDEST_ANCHOR:
            memory[ANCHOR_AGE] += 1
        else:
            memory[ANCHOR_AGE] = 1
            for j in range(d):
                channels[ANCHOR, j] = row[j]
        memory[STREAK] = memory[STREAK] + 1 if fired else 0
        change = _note_flag(memory, convincing)
        if change:
            return i + 1, change
        if changing == EVERYTHING and memory[STREAK] == 2:
            return i + 1, PILING_UP
    return len(rows), 0
