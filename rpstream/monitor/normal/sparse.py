"""A unit of noise for channels that mostly rest at one value, as an error counter does."""

import numpy as np

from rpstream.monitor.arrays import F64, Bools
from rpstream.monitor.jit import kernel
from rpstream.monitor.normal.window import column_quantiles

PROBES = 16
FEWEST_BLIPS = 4
OVERFLOW_CODE = 1e30


def sparse_floor(rows: F64, given: F64, before: F64) -> F64:
    """Each channel's least noise: the `given` one or, for a resting channel, half its usual blip.

    Such a channel has no noise to measure a blip against, so the first few are flagged. Once they recur they are its
    unit, and remain so for as long as it rests.
    """
    level = _resting_level(rows)
    resting = np.flatnonzero((level == level) & (given == 0))
    if not len(resting):
        return given
    floor = given.copy()
    floor[resting] = before[resting]
    blips = np.abs(rows[:, resting] - level[resting])
    real = (blips > 0) & (blips < OVERFLOW_CODE)
    if (step := _shared_step(blips, real)) > 0:
        floor[resting] = np.where(floor[resting] > 0, floor[resting], step / 2)
    if (recurring := real.sum(axis=0) >= FEWEST_BLIPS).any():
        floor[resting[recurring]] = column_quantiles(np.where(real, blips, np.nan)[:, recurring], (0.5,))[0] / 2
    return floor


def _shared_step(blips: F64, real: Bools) -> float:
    """The size of blip that many resting channels have made, at different times, or 0. It is one instrument's step."""
    if real.any(axis=1).sum() < FEWEST_BLIPS:
        return 0.0
    smallest = np.sort(blips.min(axis=0, where=real, initial=np.inf)[real.any(axis=0)])
    step = float(smallest[len(smallest) // 2])
    return step if np.isclose(smallest, step, rtol=0.01, atol=0).sum() >= max(3, blips.shape[1] / 20) else 0.0


@kernel
def _resting_level(rows: F64) -> F64:
    """The value that two thirds of a few evenly spaced rows share, by Boyer and Moore's vote, or else NaN."""
    probes, d = min(PROBES, len(rows)), rows.shape[1]
    level, lead, votes = np.zeros(d), np.zeros(d), np.zeros(d)
    for probe in range(probes):
        row = rows[probe * len(rows) // probes]
        for j in range(d):
            level[j] = row[j] if lead[j] == 0 else level[j]
            lead[j] += 1 if row[j] == level[j] else -1 if lead[j] else 0
    for probe in range(probes):
        row = rows[probe * len(rows) // probes]
        for j in range(d):
            votes[j] += row[j] == level[j]
    for j in range(d):
        level[j] = level[j] if 3 * votes[j] >= 2 * probes else np.nan
    return level
