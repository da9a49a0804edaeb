"""Noticing that a rolling window has crept away from where it started."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.normal.shape import Shape

FAR = 3.0  # in units of one row's noise; the centre of a window is far steadier than that
WANDERING_FAR = 15.0
NEW_SHARE = 0.5  # of the whole drift; a smaller turn may only be the error in the direction that was announced


@dataclass(eq=False)
class Baseline:
    shape: Shape
    residual_gain: F32
    announced: F64  # the last drift told of: by each channel's spread, and by its noise

    @classmethod
    def of(cls, shape: Shape, residual_gain: F32) -> Self:
        return cls(shape, residual_gain.copy(), np.zeros((2, len(residual_gain))))

    def drifted(self, centre: F64) -> F32 | None:
        """The channels' deviations, if `centre` has gone far in a new direction."""
        scales, shaped = self.shape.scales, self.shape.apply(centre[None], bool(np.isnan(centre).any()))
        plain = (shaped.filled[0] - scales.centre) / scales.spread * (scales.gain > 0)
        # The baseline saw only part of the range of a channel that moves slowly by nature.
        far = FAR + (WANDERING_FAR - FAR) * np.clip(scales.slow_share - 0.1, 0, 1)
        moved = np.clip([plain, shaped.residuals[0] * self.residual_gain], -1e12, 1e12) / far
        reach = np.abs(moved).max()
        if reach <= 1:
            self.announced *= reach > 0.5  # half way back, it can be announced again
            return None
        along = np.sum(moved * self.announced) / max(np.sum(self.announced**2), 1e-30)
        new = moved - along * self.announced
        if np.abs(new).max() <= max(1, NEW_SHARE * reach):
            return None
        self.announced = moved
        return (far * np.where(np.abs(new[0]) > np.abs(new[1]), new[0], new[1])).astype(np.float32)
