"""The furthest position along a principal component.

It sees too much of a usual variation, which leaves no residual. It is idle where the full covariance is used.

Source: the chart of component scores that goes with the residuals of Jackson and Mudholkar (1979), "Control procedures
for residuals associated with principal component analysis".
"""

import numpy as np

from rpstream.monitor.arrays import F32
from rpstream.monitor.checks.check import Blame, Check, Look, Null, Stateless
from rpstream.monitor.jit import inner_finite_kernel


@inner_finite_kernel
def _measure(state: Stateless, look: Look, mine: F32, gross: bool) -> float:
    components, furthest = look.transformed.components[look.place], np.float32(0)
    for j in range(len(components)):
        furthest = max(furthest, abs(components[j]))
    return furthest  # type: ignore[return-value]


def _slowly(state: Stateless, look: Look) -> float:
    return float(np.abs(look.transformed.components[look.place]).max(initial=0))


def _floor(null: Null) -> float:
    return null.student(16)  # eight components, either way


CHECK = Check(
    "mode", "it varies in the usual way, but much further", 2.0, _measure, _slowly, _floor, blame=Blame.SPREADS
)
