"""Noticing that a regime's detection limits have grown since its first full window."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F64
from rpstream.monitor.learning.model import Model

AGAIN = 2.0  # growth since the last notice at which another is due
FORGIVEN = 0.97  # a look; a channel that is dull by turns is so told of about once in a hundred windows
DULL = 3.0  # growth of a detection limit; between fits of a steady stream it varies by well under 2


@dataclass(eq=False)
class Baseline:
    limits: F64  # of detection
    dull_from: F64  # the growth of each that is to be told next
    last_growth: F64
    looked_at: int  # the model's count of rows; about once a window

    @classmethod
    def of(cls, model: Model) -> Self:
        d = len(model.centre)
        return cls(_limits_of(model), np.full(d, DULL), np.ones(d), model.clock.seen)

    def dulled(self, model: Model) -> F64 | None:
        """How much each channel's limit has grown, if some have enough to tell of twice running."""
        if model.clock.seen - self.looked_at < model.window.size:
            return None
        self.looked_at, limits = model.clock.seen, _limits_of(model)
        np.copyto(self.limits, limits, where=np.isinf(self.limits))  # it has only now got values, or moved
        growth = np.divide(limits, self.limits, out=np.ones_like(limits), where=np.isfinite(limits))
        lasting, self.last_growth = np.minimum(growth, self.last_growth), growth
        np.copyto(self.dull_from, np.maximum(FORGIVEN * self.dull_from, DULL), where=growth < DULL / AGAIN)
        if not (lasting >= self.dull_from).any():
            return None
        told = lasting >= self.dull_from / np.sqrt(AGAIN)  # or a band would be told channel by channel
        self.dull_from[told] = AGAIN * np.maximum(lasting, self.dull_from)[told]
        return np.where(told, growth, 0.0)


def _limits_of(model: Model) -> F64:
    """Infinite too for a channel that stands still, whose limit says nothing of its noise."""
    return np.where(model.checks.state_of("step").power > 0, model.detection_limits(), np.inf)
