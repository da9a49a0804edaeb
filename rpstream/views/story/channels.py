"""How a stream's channels are laid out in a picture: along an axis, or one by one under their names."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.intake.rows import axis_of, is_axis
from rpstream.monitor.verdict import Channel
from rpstream.views import words

MOST_SENSORS = 10


class Channels:
    def __init__(self, names: Sequence[Channel], axis_name: str | None = None) -> None:
        self.names = names
        self.axis: F64 | None = axis_of(names) if is_axis(names) else None
        indices = isinstance(names[0], int) and isinstance(names[-1], int) and names[-1] == len(names) - 1
        self.axis_name = axis_name or ("Channel" if self.axis is None or indices else "Wavelength or wavenumber")

    def label(self, index: int) -> str:
        return words.channel(self.names[index])

    def shown(self, deviations: F32 | F64, most_points: int) -> I64:
        """The channels to draw: the worst sensors, worst first, or a curve thinned so that it keeps its peaks."""
        size = np.abs(deviations)
        if self.axis is None:
            return np.argsort(-size, kind="stable")[:MOST_SENSORS].copy()
        step = -(-len(size) // most_points)
        stretches = np.pad(size, (0, -len(size) % step), constant_values=-1).reshape(-1, step)
        return stretches.argmax(axis=1) + np.arange(0, len(size), step)

    def places(self, indices: I64) -> list[Any]:
        """Positions on the axis, or names."""
        return [self.label(j) for j in indices] if self.axis is None else numbers(self.axis[indices])

    def group_places(self, edges: I64) -> list[Any]:
        """The same for the groups of channels between these edges."""
        if self.axis is not None:
            return numbers((self.axis[edges[:-1]] + self.axis[edges[1:] - 1]) / 2)
        return [self.label(a) + f" … {self.label(b - 1)}" * (b - a > 1) for a, b in pairwise(edges.tolist())]

    def to_dict(self) -> dict[str, Any]:
        return {"onAxis": self.axis is not None, "axisName": self.axis_name, "count": len(self.names)}


def numbers(values: np.ndarray, digits: int = 10) -> list[float | None]:
    """For JSON, which has no NaN."""
    return [float(f"{value:.{digits}g}") if abs(value) < 1e300 else None for value in values.tolist()]
