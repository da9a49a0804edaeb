"""The largest residual of one channel, less what its neighbours share.

It sees a spike or a failed sensor. A fault that moves correlated channels together leaves each in line with the others,
and is for `mode` and `radius`.

Source: Hawkins (1991), "Multivariate quality control based on regression-adjusted variables".
"""

from rpstream.monitor.arrays import F32
from rpstream.monitor.checks.check import Check, Look, Null, Stateless
from rpstream.monitor.checks.features import own_level, own_level_slowly, peak
from rpstream.monitor.jit import inner_finite_kernel


@inner_finite_kernel
def _measure(state: Stateless, look: Look, mine: F32, gross: bool) -> float:
    d, sizes, weight = len(look.row), look.scratch, look.sizes.weight
    level = own_level(look.features[:d], look.sizes.inv_scale[:d], sizes)
    for j in range(d):
        sizes[j] *= weight[j]
    return peak(sizes, d) / level


def _slowly(state: Stateless, look: Look) -> float:
    sizes = abs(look.features * look.sizes.inv_scale)[: len(look.row)]
    return float((sizes * look.sizes.weight).max() / own_level_slowly(sizes))


def _floor(null: Null) -> float:
    return null.student(2 * null.d)  # each channel, up or down


CHECK = Check("channel", "one channel stands out", 0.5, _measure, _slowly, _floor)
