"""A thinned memory of old rows, for normals that are no separate clouds: a batch's course, a ramp, a daily cycle.

It says what the nearest of them leave unexplained of a row, which `strangeness.py` judges, and offers them as witnesses
for a row that is flagged. Rows count only once they are old, so that a fault cannot vouch for itself. The memory is a
random sample that leans to the recent, so what it forgets first is what is oldest and rarest.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.jit import inner_finite_kernel, inner_kernel, kernel, lean_kernel

MOST_ROWS, FEWEST_ROWS, MOST_CELLS = 512, 128, 8192  # so that it stays a small part of a monitor at any width
REACH = 16_384  # rows of the stream after which a kept one is more likely replaced than not
OLD = 1024  # rows, or half the stream while that is less; with 256, long faults vouched for themselves
RENEW_EVERY = 1024  # rows, or a third of the stream while that is less
COORDINATES = 32  # wider rows are folded into this many, with random signs, which keeps distances
RIDGE = 0.5  # of a channel's variance; fuller whitening ranked the faults of real streams no better
PARTS = 4  # the nearest row is found in each of this many parts of the memory
WELL_KNOWN = 8  # a regime is, with over one in this many of the old rows
FAR = 1e6  # in spreads; keeps squares within float32
PLACE_BITS = 511  # the low bits of a distance, which carry the place of its row through a search for the least


class Kept(NamedTuple):
    origin: F64
    rows: F32  # less the origin
    numbers: I64  # in the stream; negative in an empty slot
    regimes: I64  # negated once the regime has been routine, which so outlives it


class Frame(NamedTuple):
    """The old rows, in coordinates that stay put between renewals."""

    centre: F64
    gain: F64
    whitener: F32
    points: F32  # coordinates by rows
    slots: I64


@dataclass(eq=False)
class OldRows:
    kept: Kept
    frame: Frame
    next_renewal: int = 0

    @classmethod
    def of(cls, rows: F64, regimes: I64) -> Self:
        """From the first rows of a stream, each with its regime's id, or 0 if it is not to be kept."""
        d = rows.shape[1]
        size, origin = min(max(MOST_CELLS // d, FEWEST_ROWS), MOST_ROWS), np.nan_to_num(rows[np.argmax(regimes > 0)])
        kept = Kept(origin, np.zeros((size, d), np.float32), np.full(size, -1), np.zeros(size, np.int64))
        _keep_all(kept, rows, regimes)
        return cls(kept, _no_frame(d))

    def well_known(self, routine: list[int]) -> list[int]:
        """Those of these regimes that a good share of the old rows are from."""
        regimes = self.kept.regimes[self.frame.slots]
        return [regime for regime in routine if WELL_KNOWN * np.count_nonzero(regimes == -regime) > len(regimes)]

    def renew(self, seen: int, routine: list[int], ignored: Bools, seed: int, every_row: bool) -> None:
        """Let in the rows that have become old, and fit the frame. Only those of routine regimes become witnesses."""
        kept, d = self.kept, len(ignored)
        self.next_renewal = seen + min(max(seen // 3, 64), RENEW_EVERY)
        for regime in routine:
            kept.regimes[kept.regimes == regime] = -regime
        newest = seen if every_row else max(seen - OLD, seen // 2)
        slots = ((kept.numbers >= 0) & (kept.numbers < newest)).nonzero()[0]
        slots = slots[: len(slots) // PARTS * PARTS]
        if len(slots) < 2 * PARTS:
            self.frame = _no_frame(d)
            return
        centre, gain, folded = _folded(kept.rows, slots, _signs(d, seed) * ~ignored)
        exact = folded.astype(np.float64)
        covariance = exact.T.dot(exact) / len(exact)
        covariance.flat[:: len(covariance) + 1] += RIDGE * d / len(covariance)
        whitener = lapack.dtrtri(lapack.dpotrf(covariance, lower=1)[0], lower=1)[0].T.astype(np.float32, order="C")
        self.frame = Frame(kept.origin + centre, gain, whitener, whitener.T.dot(folded.T), slots)

    def forget(self, regime: int) -> None:
        self.kept.numbers[np.abs(self.kept.regimes) == regime] = -1

    def witnesses(self, row: F64) -> tuple[F64, I64]:
        """The nearest old rows, and their numbers in the stream."""
        frame, kept, nearest = self.frame, self.kept, np.zeros(PARTS, np.int32)
        if len(frame.slots):
            search(frame, row, scratch(), nearest)
        slots = frame.slots[nearest] if len(frame.slots) else frame.slots
        slots = slots[(kept.regimes[slots] < 0) & (kept.numbers[slots] >= 0)]  # some have been replaced since
        return kept.origin + kept.rows[slots], kept.numbers[slots]


def scratch() -> F32:
    return np.empty((3, MOST_ROWS), np.float32)


@lru_cache(maxsize=64)
def _signs(d: int, seed: int) -> F64:
    return np.sign(np.random.default_rng(seed).random(d) - 0.5) if d > COORDINATES else np.ones(d)


def _no_frame(d: int) -> Frame:
    k = min(d, COORDINATES)
    return Frame(np.zeros(d), np.zeros(d), np.zeros((k, k), np.float32), np.zeros((k, 0), np.float32), np.zeros(0, int))


@kernel
def _folded(rows: F32, slots: I64, signs: F64) -> tuple[F64, F64, F32]:
    """The mean of these rows, the gain that standardises and signs each channel, and the rows folded."""
    d, k = rows.shape[1], min(rows.shape[1], COORDINATES)
    sums = np.zeros((5, d))
    first, total, squares, counts, row = sums[0], sums[1], sums[2], sums[3], sums[4]
    for j in range(d):
        first[j] = rows[slots[0], j] if np.isfinite(rows[slots[0], j]) else 0.0
    for slot in slots:
        for j in range(d):
            value = rows[slot, j] - first[j]
            counts[j] += abs(value) < np.inf
            value = value if abs(value) < np.inf else 0.0
            total[j], squares[j] = total[j] + value, squares[j] + value * value
    centre, gain, folded = np.empty(d), np.empty(d), np.empty((len(slots), k), np.float32)
    for j in range(d):
        mean = total[j] / max(counts[j], 1)
        variance = squares[j] / max(counts[j], 1) - mean * mean
        centre[j], gain[j] = first[j] + mean, signs[j] / np.sqrt(variance) if variance > 0 else 0.0
    for i in range(len(slots)):
        for j in range(d):
            row[j] = rows[slots[i], j]
        _fold(row, centre, gain, folded[i])
    return centre, gain, folded


@inner_kernel
def _fold(row: F64, centre: F64, gain: F64, folded: F32) -> int:
    """Returns how many of the cells that count are missing."""
    k, missing = len(folded), 0
    for j in range(k):
        folded[j] = 0
    for start in range(0, len(row), k):
        part, middle, scale = row[start : start + k], centre[start:], gain[start:]
        for j in range(len(part)):
            value = (part[j] - middle[j]) * scale[j]
            missing += (value != value) & (scale[j] != 0)
            value = value if value == value else 0.0
            value = value if value < FAR else FAR
            folded[j] += np.float32(value if value > -FAR else -FAR)
    return missing


@lean_kernel
def search(frame: Frame, row: F64, work: F32, nearest: np.ndarray) -> int:
    """Leaves in `work[1]` what the mean of the nearest rows does not explain. Returns the cells that are missing."""
    missing = _fold(row, frame.centre, frame.gain, work[0, : len(frame.points)])
    _find_nearest(frame.whitener, frame.points, work[0], work[1], work[2], nearest)
    return missing


@inner_finite_kernel
def _find_nearest(whitener: F32, points: F32, folded: F32, x: F32, squares: F32, nearest: np.ndarray) -> None:
    k, count = points.shape
    for j in range(k):
        x[j] = 0
    for c in range(k):
        value, column = folded[c], whitener[c]
        for j in range(k):
            x[j] += value * column[j]
    for m in range(count):
        squares[m] = 0
    for c in range(0, k - 3, 4):
        p, q, r, s = points[c], points[c + 1], points[c + 2], points[c + 3]
        xp, xq, xr, xs = x[c], x[c + 1], x[c + 2], x[c + 3]
        for m in range(count):
            a, b, e, f = p[m] - xp, q[m] - xq, r[m] - xr, s[m] - xs
            squares[m] += (a * a + b * b) + (e * e + f * f)
    for c in range(k // 4 * 4, k):
        p, xp = points[c], x[c]
        for m in range(count):
            squares[m] += (p[m] - xp) * (p[m] - xp)
    size = count // PARTS
    for part in range(PARTS):
        bits, best = squares[part * size :].view(np.int32), np.int32(2**31 - 1)
        for m in range(size):
            best = np.int32(min(best, np.int32(bits[m] & ~PLACE_BITS | m)))
        nearest[part] = part * size + (best & PLACE_BITS)
    for c in range(k):
        for part in range(PARTS):
            x[c] -= points[c, nearest[part]] * np.float32(1 / PARTS)


@inner_kernel
def keep(kept: Kept, row: F64, number: int, regime: int) -> None:
    """Reservoir sampling, with a hash of the row's number for its chance, so that no cycle is in step with it."""
    size, mixed = len(kept.numbers), np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    # The first rows are dealt round the slots, so that each part of the memory has some of each time.
    slot = number * 523 % size if number < size else np.int64(mixed >> np.uint64(33)) % min(number + 1, REACH)
    if slot < size:
        kept.numbers[slot], kept.regimes[slot] = number, regime
        for j in range(len(row)):
            kept.rows[slot, j] = row[j] - kept.origin[j]


@lean_kernel
def _keep_all(kept: Kept, rows: F64, regimes: I64) -> None:
    for i in range(len(rows)):
        if regimes[i]:
            keep(kept, rows[i], i, regimes[i])
