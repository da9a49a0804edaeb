"""The published test: the largest |y| before the first below a. Its limit is never under b.

It sees a large fault of any form, and assumes nothing about it. A fault in a few of many channels is spread thin over
random directions, so `channel` and `band` see those long before it does.

Source: Navarro-Esteban and Cuesta-Albertos, "High-dimensional outlier detection using random projections".
"""

import numpy as np

from rpstream.monitor.arrays import F32
from rpstream.monitor.checks.check import Check, Look, Stateless
from rpstream.monitor.jit import inner_finite_kernel


@inner_finite_kernel
def _measure(state: Stateless, look: Look, mine: F32, gross: bool) -> float:
    """Leaves in `mine[0]` how many directions it took to pass a or the limit. It comes first in the list."""
    y, r, largest, used = look.y, look.first, 0.0, 0
    for _ in range(len(y)):
        used += largest <= look.bounds.limit[0]
        largest = max(largest, y[r])
        if y[r] <= look.a:
            break
        r = r + 1 if r + 1 < len(y) else 0
    mine[0] = used
    return largest


def _slowly(state: Stateless, look: Look) -> float:
    in_turn = np.roll(look.y, -look.first)
    return float(in_turn[: next((i + 1 for i, size in enumerate(in_turn) if size <= look.a), None)].max())


CHECK = Check("sequential", "it lies far out along a random direction", 2.0, _measure, _slowly, lambda null: null.b)
