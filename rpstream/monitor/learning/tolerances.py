"""Moves that the engineer calls harmless, by `least` and `direction`.

A harmless cell that stands out at all is tested as a missing one, so that it neither fires a check nor hides a fault in
another channel. The window still learns it, clipped, or its channel would seem ever calmer.
"""

from typing import NamedTuple

import numpy as np

from rpstream.monitor.arrays import F64, Bools
from rpstream.monitor.covariance.model import Covariance, Transformed, prediction_errors

STANDS_OUT = 1.5  # in units of noise; what is left of a lasting smaller move is too little for `sustained`
LEARNED_CLIP = 3.5  # in units of noise; a normal reading is hardly ever further


class Tolerances(NamedTuple):
    """The largest harmless move of each channel."""

    rise: F64
    fall: F64

    def allows(self, moves: F64) -> Bools:
        return np.where(moves > 0, moves < self.rise, -moves < self.fall)

    def apply(self, covariance: Covariance, rows: F64, gaps: bool) -> tuple[Transformed, Bools]:
        """The rows with their harmless cells set aside, and which those are."""
        transformed, scales, noise = covariance.apply(rows, gaps), covariance.scales, prediction_errors(covariance)
        moves, errors = rows - scales.centre, transformed.residuals * noise
        # A harmless move that is common to several channels leaves no residual, so a channel's own spread counts too.
        harmless = self.allows(moves) & (np.abs(moves) > STANDS_OUT * scales.spread)
        harmless |= self.allows(errors) & (np.abs(transformed.residuals) > STANDS_OUT) & ~np.isnan(rows)
        for _ in range(3):
            if not harmless.any():
                return covariance.apply(rows, gaps), harmless
            transformed = covariance.apply(np.where(harmless, np.nan, rows), True)
            harmful = harmless & ~self.allows(rows - transformed.filled) & ~self.allows(moves)
            if not harmful.any():
                break
            harmless &= ~harmful
        else:
            return covariance.apply(rows, gaps), np.zeros_like(harmless)
        bound = LEARNED_CLIP * np.maximum(noise, scales.spread * (harmless.sum(axis=1, keepdims=True) > 1))
        learned = np.clip(rows, transformed.filled - bound, transformed.filled + bound)
        return transformed._replace(filled=np.where(harmless, learned, transformed.filled)), harmless
