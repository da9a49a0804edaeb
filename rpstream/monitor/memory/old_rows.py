"""A thinned memory of old rows, for normals that are no separate clouds: a batch's course, a ramp, a daily cycle.

It says how strange a row is beside the nearest of them, which ranks the rows that are not flagged, and it offers those
as witnesses for a row that is. Rows count only once they are old, so that a fault cannot vouch for itself. The memory
is a random sample, so what it forgets first is what is oldest and rarest.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.jit import glue, kernel, lean_finite_kernel, lean_kernel
from rpstream.monitor.verdict import ADOPTED, CODE, EXCUSED, MARKS, REGIME

MOST_ROWS, FEWEST_ROWS, MOST_CELLS = 512, 128, 65_536  # so that it stays a small part of a monitor at any width
SPARSEST = 32  # at least one row in this many is taken, so 512 rows reach back about 16,000
OLD = 1024  # rows, or half the stream while that is less
RENEW_EVERY = 512  # rows, or a quarter of the stream while that is less
COORDINATES = 64  # wider rows are folded into this many, with random signs, which keeps distances
RIDGE = 0.5  # of a channel's variance; fuller whitening ranked the faults of real streams no better
PARTS = 4  # the nearest row is found in each of this many parts of the memory
FAR = 1e6  # in spreads; keeps squares within float32
SMOOTHING, CLIP = 0.12, 3.0  # of the running average of what the nearest rows leave unexplained
AVERAGED = SMOOTHING / (2 - SMOOTHING)  # the share of their variance that independent rows keep in it
NOT_ROUTINE = 2.0  # times stranger; a steady regime's own rows stay under this
CLOSE_CALL = 8.0  # a row's own score counts from an eighth under the limit, where it starts to mean something
SLOT_BITS = 511  # the low bits of a distance, which carry the place of its row through a search for the least


class Sample(NamedTuple):
    origin: F64
    rows: F32  # less the origin
    numbers: I64  # in the stream; negative in an empty slot
    regimes: I64


class Frame(NamedTuple):
    """The old rows in coordinates that stay put between renewals."""

    centre: F64
    gain: F64
    whitener: F32
    points: F32  # coordinates by rows
    slots: I64
    average: F32


@dataclass(eq=False)
class OldRows:
    sample: Sample
    frame: Frame
    next_renewal: int = 0

    @classmethod
    def of(cls, rows: F64, regimes: I64) -> Self:
        """From the first rows of a stream, each with its regime's id, or 0 if it is not to be kept."""
        d, k = rows.shape[1], min(rows.shape[1], COORDINATES)
        size = min(max(MOST_CELLS // d, FEWEST_ROWS), MOST_ROWS)
        origin = np.nan_to_num(rows[np.argmax(regimes > 0)])
        sample = Sample(origin, np.zeros((size, d), np.float32), np.full(size, -1), np.zeros(size, np.int64))
        empty = np.zeros((k, k), np.float32), np.zeros((k, 0), np.float32), np.zeros(0, np.int64)
        _keep_all(sample, rows, regimes)
        return cls(sample, Frame(origin, np.zeros(d), *empty, np.zeros(k, np.float32)))

    def renew(self, seen: int, routine: list[int], seed: int, every_row: bool = False) -> None:
        """Let in the rows that have become old, and fit the frame. Only those of routine regimes become witnesses."""
        sample, self.next_renewal = self.sample, seen + min(max(seen // 4, 32), RENEW_EVERY)
        sample.regimes[np.isin(sample.regimes, routine)] *= -1  # the mark outlives the regime
        old = sample.numbers < (seen if every_row else max(seen - OLD, seen // 2))
        slots = np.flatnonzero(old & (sample.numbers >= 0))
        slots = slots[: len(slots) // PARTS * PARTS]
        if len(slots) < 2 * PARTS:
            self.frame = self.frame._replace(points=self.frame.points[:, :0].copy(), slots=slots[:0])
            return
        centre, gain, folded = _folded(sample.rows, slots, _signs(len(sample.origin), seed))
        variances, axes = np.linalg.eigh(folded.T @ folded / len(folded))
        share = len(centre) / len(variances)
        whitener = ((axes / np.sqrt(np.maximum(variances, 0) + RIDGE * share)) @ axes.T).astype(np.float32)
        self.frame = Frame(sample.origin + centre, gain, whitener, whitener @ folded.T, slots, self.frame.average)

    def forget(self, regime: int) -> None:
        self.sample.numbers[np.abs(self.sample.regimes) == regime] = -1
        self.next_renewal = 0

    def rank(self, rows: F64, scores: F64, codes: I64, start: int, learn: bool) -> None:
        """Score the rows that are not flagged by their strangeness. With `learn` they are in order, and are sampled."""
        work = np.empty((3, MOST_ROWS), np.float32)
        _rank(self.sample, self.frame, rows, scores, codes, start, learn, work)

    def witnesses(self, row: F64) -> tuple[F64, I64]:
        """The nearest old rows, and their numbers in the stream."""
        frame, sample, nearest = self.frame, self.sample, np.zeros(PARTS, np.int32)
        if len(frame.slots):
            _search(frame, row, np.empty((3, MOST_ROWS), np.float32), nearest)
        slots = frame.slots[nearest] if len(frame.slots) else frame.slots
        slots = slots[(sample.regimes[slots] < 0) & (sample.numbers[slots] >= 0)]  # some have been replaced since
        return sample.origin + sample.rows[slots], sample.numbers[slots]


def _signs(d: int, seed: int) -> Bools:
    return np.random.default_rng(seed).random(d) < 0.5 if d > COORDINATES else np.zeros(d, bool)


@kernel
def _folded(rows: F32, slots: I64, flipped: Bools) -> tuple[F64, F64, F32]:
    """The mean of these rows, the gain that standardises and signs each channel, and the rows folded."""
    d, k = rows.shape[1], min(rows.shape[1], COORDINATES)
    first, sums, squares, counts = np.zeros(d), np.zeros(d), np.zeros(d), np.full(d, 1e-9)
    for j in range(d):
        first[j] = rows[slots[0], j] if rows[slots[0], j] == rows[slots[0], j] else 0.0
    for slot in slots:
        for j in range(d):
            value = rows[slot, j] - first[j]
            counts[j] += value == value
            value = value if value == value else 0.0
            sums[j], squares[j] = sums[j] + value, squares[j] + value * value
    centre, gain, folded = np.empty(d), np.empty(d), np.empty((len(slots), k), np.float32)
    for j in range(d):
        mean = sums[j] / counts[j]
        variance = squares[j] / counts[j] - mean * mean
        centre[j], gain[j] = first[j] + mean, (1 - 2 * flipped[j]) / np.sqrt(variance) if 0 < variance < np.inf else 0.0
    for i in range(len(slots)):
        _fold(rows[slots[i]], centre, gain, folded[i])
    return centre, gain, folded


@lean_kernel
def _fold(row: F64, centre: F64, gain: F64, folded: F32) -> None:
    k = len(folded)
    for j in range(k):
        folded[j] = 0
    for start in range(0, len(row), k):
        part, middle, scale = row[start : start + k], centre[start:], gain[start:]
        for j in range(len(part)):
            value = (part[j] - middle[j]) * scale[j]
            value = value if value == value else 0.0
            value = value if value < FAR else FAR
            folded[j] += np.float32(value if value > -FAR else -FAR)


@lean_kernel
def _search(frame: Frame, row: F64, work: F32, nearest: np.ndarray) -> None:
    """Leaves in `work[1]` what the mean of the nearest rows does not explain."""
    _fold(row, frame.centre, frame.gain, work[0, : len(frame.average)])
    _find_nearest(frame.whitener, frame.points, work[0], work[1], work[2], nearest)


@lean_finite_kernel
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
            best = min(best, np.int32(bits[m] & ~SLOT_BITS | m))
        nearest[part] = part * size + (best & SLOT_BITS)
    for c in range(k):
        for part in range(PARTS):
            x[c] -= points[c, nearest[part]] * np.float32(1 / PARTS)


@glue
def _keep(sample: Sample, row: F64, number: int, regime: int) -> None:
    """Reservoir sampling, with a hash of the row's number for its chance, so that no cycle is in step with it."""
    size, mixed = len(sample.numbers), np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    slot = number * 197 % size if number < size else np.int64(mixed >> np.uint64(33)) % min(number + 1, SPARSEST * size)
    if slot < size:
        sample.numbers[slot], sample.regimes[slot] = number, regime
        for j in range(len(row)):
            sample.rows[slot, j] = row[j] - sample.origin[j]


@lean_kernel
def _keep_all(sample: Sample, rows: F64, regimes: I64) -> None:
    for i in range(len(rows)):
        if regimes[i]:
            _keep(sample, rows[i], i, regimes[i])


@glue
def _ranked(score: float, strangeness: float, adopted: bool) -> float:
    strangeness = NOT_ROUTINE * strangeness if adopted else strangeness
    return max(strangeness / (1 + strangeness), 1 - CLOSE_CALL * (1 - score))


@lean_kernel
def _rank(sample: Sample, frame: Frame, rows: F64, scores: F64, codes: I64, start: int, learn: bool, work: F32) -> None:
    k, left, nearest = len(frame.average), work[1], work[0, COORDINATES : COORDINATES + PARTS].view(np.int32)
    for i in range(len(rows)):
        strangeness = 1.0
        if len(frame.slots):
            _search(frame, rows[i], work, nearest)
            now = lately = 0.0
            for c in range(k):
                average = frame.average[c] + SMOOTHING * (min(max(left[c], -CLIP), CLIP) - frame.average[c])
                now, lately = now + np.float64(left[c]) ** 2, lately + average**2
                if learn and codes[i, CODE] == 0:
                    frame.average[c] = average
            codes[i, 4], codes[i, 5] = 1e4 * np.sqrt(now / k), 1e4 * np.sqrt(lately / k)
            strangeness = (now * lately / AVERAGED) ** 0.25 / np.sqrt(k)
        if codes[i, CODE] == 0:
            scores[i] = _ranked(scores[i], strangeness, codes[i, MARKS] & ADOPTED > 0)
        if learn and codes[i, CODE] == 0 and not codes[i, MARKS] & EXCUSED:
            _keep(sample, rows[i], start + i, codes[i, REGIME])
