"""What the checks of one regime remember."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.checks.check import Evidence, Setting
from rpstream.monitor.checks.each import CHECKS, PLACE
from rpstream.monitor.checks.each.sustained import distrust_wanderers
from rpstream.monitor.checks.features import Sizes, measure_sizes, refresh_gains
from rpstream.monitor.checks.runs import Runs, no_runs
from rpstream.monitor.jit import Direct
from rpstream.monitor.normal.shape import Scales

_DISTRUST_WANDERERS = Direct(distrust_wanderers)


@dataclass(eq=False)
class Checks:
    sizes: Sizes
    states: tuple[Any, ...]  # one a check
    runs: Runs
    taught: I64  # one number: the rows that the sizes rest on
    centre: F64  # with `spread_gain`, each channel on its own, for naming the ones that moved
    spread_gain: F64

    @classmethod
    def measure(cls, rows: F64, features: F32, chosen: Bools, scales: Scales, floor: F64) -> Self:
        """Start from the `chosen` of `rows`, in time order, whose out-of-sample `features` are given."""
        sizes = measure_sizes(features, len(floor))
        refresh_gains(sizes, len(floor))
        states = tuple(check.start(Evidence(rows, chosen, features, sizes)) for check in CHECKS)
        checks = cls(sizes, states, no_runs(), np.array([len(features)]), scales.centre, scales.gain)
        checks.refresh(scales, floor, len(features))
        return checks

    @property
    def shifting(self) -> bool:
        return bool(self.runs.shifting.item())

    @property
    def channel_gain(self) -> F32:
        return self.sizes.gain[len(self.centre) : 2 * len(self.centre)]

    def state_of(self, name: str) -> Any:
        return self.states[PLACE[name]]

    def refresh(self, scales: Scales, floor: F64, centre_rows: int) -> None:
        """Turn the sizes learned so far into gains."""
        setting = Setting(self.sizes, refresh_gains(self.sizes, len(floor)), scales, floor, centre_rows)
        for check, state in zip(CHECKS, self.states, strict=True):
            if check.refresh:
                check.refresh(state, setting)
        _DISTRUST_WANDERERS.call(self.state_of("sustained"), self.sizes, self.state_of("step").power, scales.spread)
        self.centre, self.spread_gain = scales.centre, (scales.gain > 0) / scales.spread

    def forget_order(self) -> None:
        """The next row is no neighbour of the last."""
        for check, state in zip(CHECKS, self.states, strict=True):
            if check.forget_order:
                check.forget_order(state)
