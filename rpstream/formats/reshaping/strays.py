"""Lines of a long table whose time is far ahead of the lines around them, as with a mistyped year."""

import math

import numpy as np
from numpy.typing import NDArray

from rpstream.formats.records import Floats

LEAP = 60  # seconds; tags that are polled in turn may be this far out of order


def find_strays(times: Floats, previous: float, leap: float) -> NDArray[np.bool_]:
    """Which readings have a time that leaps ahead, where the next time goes on from the one before it.

    >>> find_strays(np.array([10.0, 9000, 9000, 20, 5000, 5010]), 0, 60).tolist()
    [False, True, True, False, False, False]
    """
    if not (np.diff(times) < -leap).any():
        return np.zeros(len(times), dtype=bool)
    starts = np.flatnonzero(np.diff(times, prepend=math.nan) != 0)
    here = times[starts]
    before, after = np.r_[previous, here[:-1]], np.r_[here[1:], math.inf]
    is_stray = (here > before + leap) & (here > after + leap) & (after >= before - leap)
    return is_stray.repeat(np.diff(starts, append=len(times)))


def count_in_doubt(times: Floats, previous: float, leap: float) -> int:
    """How many readings at the end share a time that has leapt ahead. Only a later line can show if it was right."""
    earlier = np.flatnonzero(times != times[-1:])
    before = times[earlier[-1]] if len(earlier) else previous
    has_leapt = len(times) and math.isfinite(before) and times[-1] > before + leap
    return int(len(times) - (earlier[-1] + 1 if len(earlier) else 0)) if has_leapt else 0
