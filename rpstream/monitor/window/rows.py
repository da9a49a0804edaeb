"""The rolling window of reference rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F64, Bools
from rpstream.monitor.jit import lean_kernel

_WHOLE = np.ones(64)  # making these takes longer than storing a block of narrow rows
_LARGEST = np.finfo(np.float64).max


@dataclass(eq=False)
class Window:
    """A ring of rows. A missing cell holds its estimate, and a row's weight is its say in the covariance."""

    values: F64
    missing: Bools
    weights: F64
    count: int = 0

    @classmethod
    def empty(cls, size: int, d: int) -> Self:
        return cls(np.zeros((size, d)), np.zeros((size, d), dtype=bool), np.zeros(size))

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def n(self) -> int:
        return min(self.count, len(self.values))

    def push(self, rows: F64, filled: F64, weights: F64) -> None:
        """Add a row for each weight that is not negative. `filled` has estimates for their NaN cells."""
        self.count = push_rows(self.values, self.missing, self.weights, self.count, rows, filled, weights)

    def append(self, rows: F64) -> None:
        """Add rows at full weight, with no estimates."""
        self.push(rows, rows, _WHOLE[: len(rows)] if len(rows) <= len(_WHOLE) else np.ones(len(rows)))

    def latest(self, count: int | None = None) -> np.ndarray:
        """The slots of the last `count` rows, or of all, oldest first."""
        return np.arange(self.count - min(self.n, self.n if count is None else count), self.count) % self.size

    def rows(self, count: int | None = None) -> F64:
        """The last `count` rows as they came, oldest first, with NaN where a cell was missing."""
        slots = self.latest(count)
        rows = self.values.take(slots, axis=0)
        rows[self.missing.take(slots, axis=0)] = np.nan
        return rows


@lean_kernel
def push_rows(values: F64, missing: Bools, ring_weights: F64, count: int, rows: F64, filled: F64, weights: F64) -> int:
    for i in range(len(weights)):
        if weights[i] >= 0:
            slot = count % len(values)
            ring_weights[slot] = weights[i]
            for j in range(rows.shape[1]):
                values[slot, j] = filled[i, j]
                missing[slot, j] = np.isnan(rows[i, j])
            count += 1
    return count


def column_quantiles(rows: F64, shares: tuple[float, ...]) -> F64:
    """Each channel's quantiles, one row a share, passing over NaN. A channel with no value gets 0."""
    quantiles = np.zeros((len(shares), rows.shape[1]))
    if len(rows):
        _interpolate(np.sort(np.ascontiguousarray(rows.T, np.float64)), np.array(shares), quantiles)
    return quantiles


@lean_kernel
def _interpolate(ordered: F64, shares: F64, quantiles: F64) -> None:
    for j in range(len(ordered)):
        last = ordered.shape[1] - 1
        while last > 0 and np.isnan(ordered[j, last]):  # they sort to the end
            last -= 1
        for place in range(len(shares)):
            rank = shares[place] * last
            below, above = ordered[j, int(rank)], ordered[j, int(np.ceil(rank))]
            value = below + (above - below) * (rank % 1)
            quantiles[place, j] = 0.0 if np.isnan(value) else min(max(value, -_LARGEST), _LARGEST)


def robust_spread(rows: F64) -> tuple[F64, F64]:
    """Each channel's median and MADN. Where most values tie, as counts do, a higher quantile stands in for the MAD."""
    centre = column_quantiles(rows, (0.5,))[0]
    spreads = column_quantiles(np.abs(rows - centre), (0.5, 0.8, 0.97)) / [[0.6745], [1.2816], [2.1701]]
    return centre, spreads[np.argmax(spreads > 0, axis=0), np.arange(len(centre))]
