"""Noticing that a rolling window has crept away from where it started."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.shape import Shape

FAR = 3.0  # in units of one row's noise; the centre of a window is far steadier than that
WANDERING_FAR = 15.0


@dataclass(eq=False)
class Baseline:
    shape: Shape
    residual_gain: Annotated[F32, "d"]
    announced: bool = False

    @classmethod
    def of(cls, shape: Shape, residual_gain: F32) -> Self:
        return cls(shape, residual_gain.copy())

    def drifted(self, centre: F64) -> F32 | None:
        """The channels' deviations, the first time that `centre` is far. Coming half way back arms it again."""
        scales, shaped = self.shape.scales, self.shape.apply(centre[None], bool(np.isnan(centre).any()))
        plain = (shaped.filled[0] - scales.centre) / scales.spread * (scales.gain > 0)
        residuals = shaped.residuals[0] * self.residual_gain
        deviations = np.clip(np.where(np.abs(plain) > np.abs(residuals), plain, residuals), -1e12, 1e12)
        # The baseline saw only part of the range of a channel that moves slowly by nature.
        far = FAR + (WANDERING_FAR - FAR) * np.clip(scales.slow_share - 0.1, 0, 1)
        reach = float(np.max(np.abs(deviations) / far))
        news = reach > 1 and not self.announced
        self.announced = reach > (0.5 if self.announced else 1)
        return deviations.astype(np.float32) if news else None
