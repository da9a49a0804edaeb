"""How far each channel has crept from the others since the stream was young.

The memory follows a creep that is slow enough, and adopts one that goes on. So the relations between channels are also
kept as they first were, and a departure from them is told as a notice, and again each time that it doubles.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32
from rpstream.monitor.expectation.limits import BAND
from rpstream.monitor.expectation.model import Model
from rpstream.monitor.expectation.residuals import READING, RESIDUAL_MEAN


@dataclass(eq=False)
class Drift:
    centre: F32
    gain: F32
    loadings: F32
    noise: F32
    due: F32  # the departure of each channel that is to be told next

    @classmethod
    def of(cls, model: Model) -> Self | None:
        """Once there are limits, which say how far each channel wanders anyway."""
        fit, noise, limits = model.fit, model.noise.astype(np.float32), model.tracks.limits[RESIDUAL_MEAN]
        due = np.maximum(BAND * noise, 3 * limits)
        return cls(fit.centre.copy(), fit.gain.copy(), fit.loadings.copy(), noise, due) if due.min() < np.inf else None

    def told_of(self, model: Model) -> F32 | None:
        """The deviations, if one is due to be told."""
        setting, scaled = model.setting, (model.tracks.series[READING] - self.centre) * self.gain
        weights = self.gain * np.maximum(1 - np.einsum("jc,jc->j", self.loadings, self.loadings), 1e-6)
        left = (scaled - self.loadings @ (scaled @ self.loadings)) / np.where(weights > 0, weights, np.inf)
        left *= np.abs(left) * model.unit >= np.where(left > 0, setting.harmless_rise, setting.harmless_fall)
        if not (np.abs(left) > self.due).any():
            return None
        self.due = np.maximum(self.due, 2 * np.abs(left))
        return left / np.maximum(self.noise, 1e-9)
