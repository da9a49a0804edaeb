"""A reservoir of random directions, with the median and MADN of the window's projections on each."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, aligned
from rpstream.monitor.jit import lean_kernel
from rpstream.monitor.window.medians import update_medians
from rpstream.monitor.window.sorted_windows import summarise_rows

STRIDE = 97  # between the directions at which rows start; prime to the size, so every start is visited
WIDEST_EVENED = 4  # channels a direction; among more, random directions are nearly at right angles anyway


class Draw(IntEnum):
    """What a random stream is for. Each is derived from the seed and a count, so no generator is stored."""

    DIRECTIONS = 0
    RENEWAL = 1
    OVERFLOW = 2
    SUBSPACE = 3


def draw_directions(count: int, d: int, *key: int) -> F32:
    """`count` unit directions, as columns."""
    directions = np.random.default_rng(key).standard_normal((d, count), dtype=np.float32)
    return directions / np.maximum(np.sqrt(np.einsum("jr,jr->r", directions, directions)), np.float32(1e-20))


def draw_even_directions(count: int, d: int, *key: int) -> F32:
    """The same, at right angles to each other in sets of `d`, so that together they favour no part of a row."""
    directions = draw_directions(count, d, *key)
    if d > WIDEST_EVENED * count:
        return directions
    sets = [np.linalg.qr(directions[:, first : first + d]) for first in range(0, count, d)]
    return np.ascontiguousarray(np.hstack([turned * np.copysign(1, sizes.diagonal()) for turned, sizes in sets]))


@dataclass(eq=False)
class Reservoir:
    """Keeps the window's rows as they were projected, so that a new direction has a full window at once."""

    directions: F32
    rows: F32
    projected: F32
    median: F32
    madn: F32
    count: int
    renewals: int = 0

    @classmethod
    def of(cls, directions: F32, rows: F32, window: int) -> Self:
        (d, size), n = directions.shape, len(rows)
        ring, projected = np.zeros((window, d), np.float32), np.zeros((size, window), np.float32)
        ring[:n], projected[:, :n] = rows, (rows @ directions).T
        reservoir = cls(aligned(directions), ring, projected, np.empty(size, np.float32), np.empty(size, np.float32), n)
        reservoir._sort()
        return reservoir

    @property
    def n(self) -> int:
        return min(self.count, len(self.rows))

    def push(self, rows: F32, projected: F32, weights: F64) -> None:
        """Add the first rows, one for each weight that is not negative. The medians follow at the next `refresh`."""
        self.count = push_projections(self.rows, self.projected, self.count, rows, projected, weights)

    def refresh(self) -> None:
        if not update_medians(self.projected, self.n, self.median, self.madn, np.empty(self.n, np.float32)):
            self._sort()

    def _sort(self) -> None:
        summarise_rows(np.sort(self.projected[:, : self.n]), self.n, self.median, self.madn)

    def renew(self, seed: int, count: int) -> slice:
        """Replace the `count` oldest directions, where `count` divides the size, and return their place."""
        d, size = self.directions.shape
        place = slice(self.renewals % size, self.renewals % size + count)
        fresh = draw_directions(count, d, seed, Draw.RENEWAL, self.renewals)
        self.directions[:, place] = fresh
        self.projected[place] = (self.rows @ fresh).T
        self.renewals += count
        return place


@lean_kernel
def push_projections(ring: F32, ring_projected: F32, count: int, rows: F32, projected: F32, weights: F64) -> int:
    for i in range(len(weights)):
        if weights[i] >= 0:
            slot = count % len(ring)
            for j in range(rows.shape[1]):
                ring[slot, j] = rows[i, j]
            for r in range(projected.shape[1]):
                ring_projected[r, slot] = projected[i, r]
            count += 1
    return count
