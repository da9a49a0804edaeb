"""How far the channels that began to creep have gone since.

A creep that goes on is adopted, and its alarm clears. So it is told again, as a notice, each time that it doubles.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.expectation.model import BAND, Model
from rpstream.monitor.expectation.residuals import READING


@dataclass(eq=False)
class Drift:
    anchor: F32  # the memory's centre when the first creep was found
    noise: F64  # of each channel when its own was, and infinite for the others
    told: F64

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(model.fit.centre.copy(), np.full(len(model.unit), np.inf), np.zeros(len(model.unit)))

    def watch(self, j: int, noise: float) -> None:
        self.noise[j] = min(self.noise[j], max(noise, 1e-9))

    def told_of(self, model: Model) -> F32 | None:
        """The deviations of what the other channels leave unexplained, if one is due to be told."""
        fit, setting = model.fit, model.setting
        scaled = (model.tracks.series[READING] - self.anchor) * fit.gain
        left = (scaled - fit.loadings @ (scaled @ fit.loadings)) / (
            fit.freedom * np.where(fit.gain > 0, fit.gain, np.inf)
        )
        harmful = np.abs(left) * model.unit >= np.where(left > 0, setting.harmless_rise, setting.harmless_fall)
        moved = left / self.noise * harmful
        if not (np.abs(moved) > np.maximum(BAND, 2 * self.told)).any():
            return None
        self.told = np.maximum(self.told, np.abs(moved))
        return moved.astype(np.float32)
