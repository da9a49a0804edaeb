"""What a regime was like at its baseline, and noticing that it has crept away or grown dull since."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.jit import lean_kernel
from rpstream.monitor.learning.model import Model
from rpstream.monitor.normal.shape import Shape
from rpstream.monitor.normal.shape_kernels import standardised

FAR = 3.0  # in units of one row's noise; the centre of a window is far steadier than that
WANDERING_FAR = 15.0
NEW_SHARE = 0.5  # of the whole drift; a smaller turn may only be the error in the direction that was announced
AGAIN = 2.0  # growth since the last notice at which another is due
FORGIVEN = 0.97  # a look; a channel that is dull by turns is so told of about once in a hundred windows
DULL_LOOKS = 3  # windows between looks at the limits, until one is half way to being told
NEARLY = 0.75
DULL = 3.0  # growth of a detection limit; between fits of a steady stream it varies by well under 2


@dataclass(eq=False)
class Baseline:
    shape: Shape
    residual_gain: F32
    announced: F64  # the last drift told of: by each channel's spread, and by its noise
    limits: F64  # of detection
    dull_from: F64  # the growth of each that is to be told next
    last_growth: F64
    looked_at: int  # the model's count of rows; about once a window
    looks: int = 0

    @classmethod
    def of(cls, model: Model) -> Self:
        d, gain = len(model.centre), model.checks.channel_gain.copy()
        return cls(
            model.shape,
            gain,
            np.zeros((2, d)),
            _limits_of(model),
            np.full(d, DULL),
            np.ones(d),
            model.clock.seen,
        )

    def drifted(self, centre: F64) -> F32 | None:
        """The channels' deviations, if `centre` has gone far in a new direction, or twice as far as was told."""
        scales, shaped = self.shape.scales, self.shape.apply(centre[None], bool(np.isnan(centre).any()))
        moved, far, residuals = np.empty((2, len(centre))), np.empty(len(centre)), shaped.residuals[0]
        usual = scales.centre, scales.spread, scales.gain, scales.slow_share
        reach = _measure_drift(shaped.filled[0], *usual, residuals * self.residual_gain, moved, far)
        if reach <= 1:
            if reach <= 0.5:  # half way back, it can be announced again
                self.announced.fill(0)
            return None
        along = np.vdot(moved, self.announced) / max(float(np.vdot(self.announced, self.announced)), 1e-30)
        new = moved if along >= AGAIN else moved - along * self.announced
        if np.abs(new).max() <= max(1, NEW_SHARE * reach):
            return None
        self.announced = moved
        return (far * np.where(np.abs(new[0]) > np.abs(new[1]), new[0], new[1])).astype(np.float32)

    def dulled(self, model: Model) -> F64 | None:
        """How much each channel's limit has grown, if some have enough to tell of twice running."""
        self.looked_at, self.looks = model.clock.seen, self.looks + 1
        if self.looks % DULL_LOOKS and (AGAIN * self.last_growth < self.dull_from).all():
            return None
        growth, lasting = self.last_growth, np.empty(len(self.limits))
        if not _measure_growth(_limits_of(model), self.limits, growth, self.dull_from, lasting):
            return None
        # Neighbours that are nearly there are told of now, rather than one a window.
        told = lasting >= NEARLY * self.dull_from
        self.dull_from[told] = AGAIN * np.maximum(lasting, self.dull_from)[told]
        return np.where(told, growth, 0.0)


@lean_kernel
def _measure_drift(
    now: F64, centre: F64, spread: F64, gain: F64, slow_share: F64, residuals: F32, moved: F64, far: F64
) -> float:
    """Fill in how `far` each channel may go, and the share of that which it has `moved`. Returns the largest."""
    reach = 0.0
    for j in range(len(now)):
        # The baseline saw only part of the range of a channel that moves slowly by nature.
        far[j] = FAR + (WANDERING_FAR - FAR) * min(max(slow_share[j] - 0.1, 0), 1)
        moved[0, j] = standardised(now[j], centre[j], (gain[j] > 0) / spread[j]) / far[j]
        moved[1, j] = standardised(residuals[j], 0.0, 1.0) / far[j]
        reach = max(reach, abs(moved[0, j]), abs(moved[1, j]))
    return reach


@lean_kernel
def _measure_growth(limits: F64, first: F64, growth: F64, dull_from: F64, lasting: F64) -> bool:
    """Bring `growth` up to date, and fill in the lesser of it and the last. Returns whether any is to be told."""
    due = False
    for j in range(len(limits)):
        first[j] = limits[j] if np.isinf(first[j]) else first[j]  # it has only now got values, or moved
        last, growth[j] = growth[j], limits[j] / first[j] if np.isfinite(limits[j]) else 1.0
        lasting[j] = min(growth[j], last)
        if growth[j] < DULL / AGAIN:
            dull_from[j] = max(FORGIVEN * dull_from[j], DULL)
        due |= lasting[j] >= dull_from[j]
    return due


def _limits_of(model: Model) -> F64:
    """Infinite too for a channel that stands still, whose limit says nothing of its noise."""
    return np.where(model.checks.state_of("step").power > 0, model.detection_limits(), np.inf)
