"""What the checks of one regime remember."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.checks.check import Evidence, Setting
from rpstream.monitor.checks.each import CHECKS, PLACE
from rpstream.monitor.checks.each.sustained import downweight_unsteady_channels
from rpstream.monitor.checks.features import Sizes, measure_sizes, refresh_scales, work_for_scales
from rpstream.monitor.checks.runs import Runs, no_runs
from rpstream.monitor.covariance.model import Scales
from rpstream.monitor.jit import Direct, inner_kernel, lean_finite_kernel
from rpstream.monitor.switches import ON

STEP, SUSTAINED = PLACE["step"], PLACE["sustained"]


@dataclass(eq=False)
class Checks:
    sizes: Sizes
    states: tuple[Any, ...]  # one a check
    runs: Runs
    taught: I64  # one number: the rows that the sizes rest on
    centre: F64  # with `spread_gain`, each channel on its own, for naming the ones that moved
    inv_spread: F64

    @classmethod
    def measure(cls, rows: F64, features: F32, chosen: Bools, scales: Scales, floor: F64) -> Self:
        """Start from the `chosen` of `rows`, in time order, whose out-of-sample `features` are given."""
        sizes = measure_sizes(features, len(floor))
        refresh_scales(sizes, *work_for_scales(sizes))
        states = tuple(check.start(Evidence(rows, chosen, features, sizes)) for check in CHECKS)
        checks = cls(sizes, states, no_runs(), np.array([len(features)]), scales.centre, scales.inv_scale)
        checks.refresh(scales, floor, len(features))
        return checks

    @property
    def shifting(self) -> bool:
        return bool(self.runs.shifting.item())

    @property
    def channel_inv_scale(self) -> F32:
        return self.sizes.inv_scale[len(self.centre) : 2 * len(self.centre)]

    def state_of(self, name: str) -> Any:
        return self.states[PLACE[name]]

    def refresh(self, scales: Scales, floor: F64, centre_rows: int) -> None:
        """Turn the sizes learned so far into scale factors."""
        given = scales.inv_scale, scales.spread, floor, int(centre_rows)
        _REFRESH.call(self.states, self.sizes, *work_for_scales(self.sizes), *given)
        if not ON.channel_weights:
            self.sizes.weight[:] = 1
        self.centre, self.inv_spread = scales.centre, self.states[STEP].inv_spread

    def continue_averages_of(self, other: Self) -> None:
        self.state_of("sustained").average[:] = other.state_of("sustained").average
        self.state_of("scatter").square[:] = other.state_of("scatter").square

    def forget_order(self) -> None:
        """The next row is no neighbour of the last."""
        for check, state in zip(CHECKS, self.states, strict=True):
            if check.forget_order:
                check.forget_order(state)


def _refreshing(places: list[int]) -> Callable[..., None]:
    """One kernel that refreshes the checks at these places. Their states differ in type, so no loop can."""
    place, refresh = places[0], CHECKS[places[0]].refresh
    rest = _refreshing(places[1:]) if places[1:] else _done

    @inner_kernel
    def refresh_in_turn(states: Any, setting: Setting) -> None:
        refresh(states[place], setting)
        rest(states, setting)

    return refresh_in_turn


@inner_kernel
def _done(states: Any, setting: Setting) -> None:
    pass


_refresh_each = _refreshing([place for place, check in enumerate(CHECKS) if check.refresh])


@lean_finite_kernel
def _refresh(states: Any, sizes: Sizes, white: F32, work: F32, tested: F64, spread: F64, floor: F64, n: int) -> None:
    refresh_scales(sizes, white, work)
    _refresh_each(states, Setting(sizes, work[0], tested, spread, floor, n))
    downweight_unsteady_channels(states[SUSTAINED], sizes, states[STEP].power, spread)


_REFRESH = Direct(_refresh)
