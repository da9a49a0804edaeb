"""The resolution of a channel that mostly holds its level, as an error counter or a tag under a deadband does.

Such a channel has no noise to measure a move against, so its first few moves are flagged. Once they recur, half of the
usual one is its least noise, and remains so for as long as it holds.
"""

import numpy as np

from rpstream.monitor.arrays import F64
from rpstream.monitor.covariance.spikes import NARROWEST_SPIKY
from rpstream.monitor.switches import ON
from rpstream.monitor.window.rows import column_quantiles

PROBES = 32  # pairs of rows that tell whether a channel holds, to within a tenth
FEWEST_MOVES = 4  # in a window; fewer may be a set point that was changed, or a fault and its relapse
JITTER, MOST_VALUES = 0.125, 32  # a coarse reading of so few values may vary by this much of a move about each level
OVERFLOW_CODE = 1e30  # instruments send 9.9e37 for a reading out of range


def noise_floor(rows: F64, given: F64, before: F64) -> F64:
    """Each channel's least noise: the `given` one, or else half its usual move. `before` is the last window's."""
    stride = max(len(rows) // PROBES, 1)
    ties = rows[1::stride] == rows[:-1:stride]
    tied = (ties.any(axis=0) & (given == 0)).nonzero()[0]
    if not (len(tied) and ON.noise_floor):
        return given
    holds, wide = 2 * ties.sum(axis=0)[tied] > len(ties), len(given) >= NARROWEST_SPIKY
    if not wide:
        ordered = np.sort(rows.T[tied])
        holds |= (ordered[:, 1:] > ordered[:, :-1]).sum(axis=1) <= min(MOST_VALUES, len(rows) / 3)
    floor, held = given.copy(), tied[holds]
    floor[held], moves = before[held], _moves(rows.take(held, axis=1))
    if not (counts := np.isfinite(moves).sum(axis=0)).any():
        return floor
    usual = column_quantiles(moves, (0.5,))[0]
    if wide:  # a detector's pixels share its step; a few valves do too, but say nothing of a trip bit beside them
        step = np.sort(usual[counts > 0])[np.count_nonzero(counts) // 2]
        sharing = np.isclose(usual, step, atol=0)
        if min(sharing.sum(), np.isfinite(moves[:, sharing]).any(axis=1).sum()) >= FEWEST_MOVES:
            floor[held] = np.where(floor[held] > 0, floor[held], step / 2)
    floor[held] = np.where(counts >= FEWEST_MOVES, usual / 2, floor[held])
    return floor


def _moves(values: F64) -> F64:
    """How far each row moved: from the channel's resting level if it has one, or else from the last row. NaN if not."""
    steps = np.abs(values[1:] - values[:-1])
    if not steps.any():  # often they are only an instrument's unused channels
        return np.full_like(steps, np.nan)
    usual, large = column_quantiles(steps, (0.5, 0.9))
    jitter = np.where(usual <= JITTER * large, usual / JITTER, 0)
    away = np.abs(values[1:] - column_quantiles(values, (0.5,)))
    moves = np.where(2 * (away == 0).sum(axis=0) > len(away), away, steps)
    return np.where((np.minimum(steps, moves) > jitter) & (moves < OVERFLOW_CODE), moves, np.nan)
