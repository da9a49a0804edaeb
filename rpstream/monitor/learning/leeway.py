"""Moves that the engineer calls harmless, by `least` and `direction`.

A harmless cell that stands out at all is tested as a missing one, so that it neither fires a check nor hides a fault in
another channel. The window still learns it, within reach, or its channel would seem ever calmer.
"""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F64, Bools
from rpstream.monitor.normal.shape import Shape, Shaped, prediction_errors

STANDS_OUT = 1.5  # in units of noise; what is left of a lasting smaller move is too little for `sustained`
LEARNED_REACH = 3.5  # in units of noise; a normal reading is hardly ever further


class Leeway(NamedTuple):
    """The largest harmless move of each channel."""

    rise: F64
    fall: F64

    def allows(self, moves: F64) -> Bools:
        return np.where(moves > 0, moves < self.rise, -moves < self.fall)

    def apply(self, shape: Shape, rows: F64, gaps: bool) -> tuple[Shaped, Bools]:
        """The rows with their harmless cells set aside, and which those are."""
        shaped, scales, noise = shape.apply(rows, gaps), shape.scales, prediction_errors(shape)
        moves, surprises = rows - scales.centre, shaped.residuals * noise
        # A harmless move that is common to several channels leaves no residual, so a channel's own spread counts too.
        harmless = self.allows(moves) & (np.abs(moves) > STANDS_OUT * scales.spread)
        harmless |= self.allows(surprises) & (np.abs(shaped.residuals) > STANDS_OUT) & ~np.isnan(rows)
        for _ in range(3):
            if not harmless.any():
                return shape.apply(rows, gaps), harmless
            shaped = shape.apply(np.where(harmless, np.nan, rows), True)
            harmful = harmless & ~self.allows(rows - shaped.filled) & ~self.allows(moves)
            if not harmful.any():
                break
            harmless &= ~harmful
        else:
            return shape.apply(rows, gaps), np.zeros_like(harmless)
        reach = LEARNED_REACH * np.maximum(noise, scales.spread * (harmless.sum(axis=1, keepdims=True) > 1))
        learned = np.clip(rows, shaped.filled - reach, shaped.filled + reach)
        return shaped._replace(filled=np.where(harmless, learned, shaped.filled)), harmless
