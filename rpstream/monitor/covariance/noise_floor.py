"""A unit of noise for channels that mostly rest, as an error counter or a tag under a deadband does."""

import numpy as np

from rpstream.monitor.arrays import F64, I64, Bools
from rpstream.monitor.jit import kernel
from rpstream.monitor.window.rows import column_quantiles

PROBES = 16
FEWEST_BLIPS, FEWEST_SHARING = 4, 3  # rows, and channels
COARSE_SHARE = 0.06  # of the rows must lie on each side of a gap; fewer may be a recurring fault
MOST_LEVELS = 32
WIDEST_COARSE = 64  # channels; a detector's counts tie too, but have no jitter, and sorting them all is slow
FEWEST_LEVELS = 3  # two may be a set point that was changed, which is news
OVERFLOW_CODE = 1e30


def noise_floor(rows: F64, given: F64, before: F64) -> F64:
    """Each channel's least noise: the `given` one or, for a resting channel, half its usual blip or least step.

    Such a channel has no noise to measure a blip against, so the first few are flagged. Once they recur they are its
    unit, and remain so for as long as it rests.
    """
    level, holding, tying = _resting_level(rows)
    if not tying.any():
        return given
    floor, free = given.copy(), given == 0
    if len(held := (holding & free).nonzero()[0]):
        floor[held] = before[held]
        if (rows[:, held] != rows[0, held]).any():  # often they are only an instrument's unused channels
            _add_resting_floors(floor, rows, level, held)
    if len(given) <= WIDEST_COARSE:
        coarse = (tying & free).nonzero()[0]
        channels = rows.T.take(coarse, axis=0)
        floor[coarse] = np.maximum(floor[coarse], _coarse_steps(channels, np.sort(channels)) / 2)
    return floor


@kernel
def _coarse_steps(channels: F64, ordered: F64) -> F64:
    """The widest gap between a channel's few values that it keeps crossing, or 0.

    A coarse reading may jitter a little around each of its levels, and the jitter would pass for its noise.
    """
    n, steps = ordered.shape[1], np.zeros(len(channels))
    edge = max(int(COARSE_SHARE * n), 1)
    for j in range(len(channels)):
        gaps, crossings, widest, below = 0, 0, 0.0, 0.0
        for i in range(n - 1):
            gap = ordered[j, i + 1] - ordered[j, i]
            gaps += gap > 0
            if edge - 1 <= i < n - edge and gap > widest:
                widest, below = gap, ordered[j, i]
        for i in range(n - 1):
            crossings += (channels[j, i] > below) != (channels[j, i + 1] > below)
        if gaps <= min(MOST_LEVELS, n / 3) and crossings >= 2 * FEWEST_BLIPS and widest < OVERFLOW_CODE:
            steps[j] = widest
    return steps


def _add_resting_floors(floor: F64, rows: F64, level: F64, held: I64) -> None:
    floor[held], resting = _deadbands(rows.take(held, axis=1), floor[held]), held[np.isfinite(level[held])]
    if not resting.size:
        return
    blips = np.abs(rows[:, resting] - level[resting])
    real = (blips > 0) & (blips < OVERFLOW_CODE)
    # A detector's pixels share its step. A few valves do too, but that says nothing of a trip bit beside them.
    if len(floor) >= WIDEST_COARSE and (step := _shared_step(blips, real)) > 0:
        floor[resting] = np.where(floor[resting] > 0, floor[resting], step / 2)
    if (recurring := real.sum(axis=0) >= FEWEST_BLIPS).any():
        floor[resting[recurring]] = column_quantiles(np.where(real, blips, np.nan)[:, recurring], (0.5,))[0] / 2


@kernel
def _deadbands(rows: F64, before: F64) -> F64:
    """Half the least step of each channel that goes from one level to another, and holds each for a while.

    Such a channel may hold still for a whole window, and its next step would then be infinitely many times its noise.
    """
    floor, levels = before.copy(), np.empty(FEWEST_LEVELS)
    for j in range(len(before)):
        least, found = np.inf, 0
        for i in range(1, len(rows)):
            step = abs(rows[i, j] - rows[i - 1, j])
            least = min(least, step) if 0 < step < OVERFLOW_CODE else least
            new = step == 0 and found < FEWEST_LEVELS and i + 1 < len(rows) and rows[i + 1, j] == rows[i, j]
            for level in range(found):
                new &= levels[level] != rows[i, j]
            if new:
                levels[found], found = rows[i, j], found + 1
        if found == FEWEST_LEVELS and least < np.inf:
            floor[j] = least / 2
    return floor


def _shared_step(blips: F64, real: Bools) -> float:
    """The size of blip that many resting channels have made, at different times, or 0. It is one instrument's step."""
    if blips.shape[1] < FEWEST_SHARING or real.any(axis=1).sum() < FEWEST_BLIPS:
        return 0.0
    smallest = np.sort(blips.min(axis=0, where=real, initial=np.inf)[real.any(axis=0)])
    step = float(smallest[len(smallest) // 2])
    sharing = np.count_nonzero(np.abs(smallest - step) <= 0.01 * step)
    return step if sharing >= max(FEWEST_SHARING, blips.shape[1] / 20) else 0.0


@kernel
def _resting_level(rows: F64) -> tuple[F64, Bools, Bools]:
    """The value that two thirds of a few evenly spaced rows share, by Boyer and Moore's vote, or else NaN.

    Also which channels rest so, or are unchanged from the row before in two thirds of those rows, and which tie at all.
    """
    probes, d = min(PROBES, len(rows)), rows.shape[1]
    level, lead, votes, repeats = np.zeros(d), np.zeros(d), np.zeros(d), np.zeros(d)
    holding, tying = np.empty(d, np.bool_), np.empty(d, np.bool_)
    for probe in range(probes):
        row = rows[probe * len(rows) // probes]
        for j in range(d):
            level[j] = row[j] if lead[j] == 0 else level[j]
            lead[j] += 1 if row[j] == level[j] else -1 if lead[j] else 0
    for probe in range(probes):
        row, last = rows[probe * len(rows) // probes], rows[probe * len(rows) // probes - 1]
        for j in range(d):
            votes[j] += row[j] == level[j]
            repeats[j] += row[j] == last[j]
    for j in range(d):
        level[j] = level[j] if 3 * votes[j] >= 2 * probes else np.nan
        holding[j] = 3 * max(votes[j], repeats[j]) >= 2 * probes
        tying[j] = votes[j] > 1 or repeats[j] > 0
    return level, holding, tying
