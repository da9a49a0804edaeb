"""Each channel's noise, in its own units."""

import numpy as np

from rpstream.monitor.arrays import F64
from rpstream.monitor.normal.shape import FullShape, Shape


def prediction_errors(shape: Shape) -> F64:
    """The usual error in predicting a channel from the others. An untested channel gets its spread."""
    own = 1 / shape.predictor.diagonal() if isinstance(shape, FullShape) else shape.gains[0]
    scales = shape.scales
    return np.divide(own, scales.gain, out=scales.spread.copy(), where=scales.gain > 0)
