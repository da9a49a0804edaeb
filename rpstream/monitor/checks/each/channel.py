"""The largest residual of one channel, less what its neighbours share.

It sees a spike or a failed sensor. A fault that moves correlated channels together leaves each in line with the others,
and is for `mode` and `radius`.
"""

from rpstream.monitor.arrays import F32
from rpstream.monitor.checks.check import Check, Look, Null, Stateless
from rpstream.monitor.checks.features import standing_out, standing_out_slowly
from rpstream.monitor.jit import lean_finite_kernel


@lean_finite_kernel
def _measure(state: Stateless, look: Look, mine: F32, gross: bool) -> float:
    d = len(look.row)
    return standing_out(look.features[:d], look.sizes.gain[:d], look.scratch)


def _slowly(state: Stateless, look: Look) -> float:
    return standing_out_slowly((look.features * look.sizes.gain)[: len(look.row)])


def _floor(null: Null) -> float:
    return null.student(2 * null.d)  # each channel, up or down


CHECK = Check("channel", "one channel stands out", 0.5, _measure, _slowly, _floor, jumpy=True)
