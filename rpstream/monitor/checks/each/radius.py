"""The root mean square of y over the whole reservoir, which estimates the row's Mahalanobis norm.

It sees small changes in many channels, and decides the rows that pass every direction without a verdict. In a wide row
it hardly feels a fault in one channel.

Source: the norm that defines an outlier in Navarro-Esteban and Cuesta-Albertos, "High-dimensional outlier detection
using random projections". Under a full covariance it is the root of Hotelling's T2.
"""

import numpy as np
from scipy import special

from rpstream.monitor.arrays import F32
from rpstream.monitor.checks.check import Check, Look, Null, Stateless
from rpstream.monitor.jit import inner_finite_kernel


@inner_finite_kernel
def _measure(state: Stateless, look: Look, mine: F32, gross: bool) -> float:
    total = 0.0
    for r in range(len(look.y)):
        total += np.float64(look.y[r]) ** 2
    return np.sqrt(total / len(look.y))


def _slowly(state: Stateless, look: Look) -> float:
    return float(np.sqrt(np.mean(look.y**2)))


def _floor(null: Null) -> float:
    return float(np.sqrt(special.chdtri(null.d, null.rate) / null.d))


CHECK = Check("radius", "it is far from normal over all channels together", 2.0, _measure, _slowly, _floor)
