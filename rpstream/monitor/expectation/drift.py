"""How far the channels that began to creep have gone since.

A creep that goes on is adopted, and its alarm clears. So it is told again, as a notice, each time that it doubles.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.expectation.model import BAND, Model
from rpstream.monitor.expectation.residuals import ERROR, KIND, READING


@dataclass(eq=False)
class Drift:
    anchor: F32  # the memory's centre when the first creep was found
    noise: F64  # of each channel when its own was, and infinite for the others
    told: F64

    @classmethod
    def with_creeping(cls, drift: Self | None, model: Model, offsets: I64) -> Self | None:
        """Watch those of these channels whose offset came slowly: their last rows are little worse than their mean."""
        tracks, noise = model.tracks, np.maximum(model.noise[offsets], 1e-9)
        means = np.abs(tracks.statistics[tracks.excursions[KIND, offsets].astype(int), offsets])
        if (slow := np.abs(tracks.series[ERROR, offsets]) < 2 * np.maximum(means, noise)).any():
            drift = drift or cls(model.fit.centre.copy(), np.full(len(model.unit), np.inf), np.zeros(len(model.unit)))
            drift.noise[offsets[slow]] = np.minimum(drift.noise[offsets], noise)[slow]
        return drift

    def told_of(self, model: Model) -> F32 | None:
        """The deviations of what the other channels leave unexplained, if one is due to be told."""
        fit, setting = model.fit, model.setting
        scaled = (model.tracks.series[READING] - self.anchor) * fit.gain
        left = (scaled - fit.loadings @ (scaled @ fit.loadings)) * fit.spread / fit.freedom
        harmful = np.abs(left) * model.unit >= np.where(left > 0, setting.harmless_rise, setting.harmless_fall)
        moved = left / self.noise * harmful
        if not (np.abs(moved) > np.maximum(BAND, 2 * self.told)).any():
            return None
        self.told = np.maximum(self.told, np.abs(moved))
        return moved.astype(np.float32)
