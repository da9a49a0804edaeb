"""The sequential test on directions drawn as they are needed, for one row and for a whole sample."""

from collections.abc import Callable

import numpy as np
from scipy import special

from rpstream.method.calibration import NORMAL_MAD, Constants

CUTS = ("strict", "share", "lenient")
MOST_PROJECTIONS = 8192  # a row that is still between a and b after these is undecided
SLAB = 128  # channels
LARGEST_REFERENCE = 4096  # rows; their median and MADN are within about 2% of those of any more


def project(rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """`rows @ directions`, in slabs that fit a small cache. On one of 512 kB that is over twice as fast."""
    if len(rows) == 1 or len(directions) <= 2 * SLAB:
        return rows @ directions
    projected = rows[:, :SLAB] @ directions[:SLAB]
    for start in range(SLAB, len(directions), SLAB):
        projected += rows[:, start : start + SLAB] @ directions[start : start + SLAB]
    return projected


def centre_and_spread(projected: np.ndarray, robust: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis: the median and MADN, or the mean and standard deviation."""
    if not robust:
        return projected.mean(-1), projected.std(-1, ddof=1)
    centre = _median(projected)
    return centre, _median(np.abs(projected - centre[..., None])) / NORMAL_MAD


def _median(values: np.ndarray) -> np.ndarray:
    ordered, n = np.sort(values), values.shape[-1]  # a vectorised sort beats numpy's own median
    return (ordered[..., (n - 1) // 2] + ordered[..., n // 2]) / 2


def _standardise(offsets: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """|y|, where a spread of 0 leaves the rows at the centre at 0 and sends the others far out."""
    return np.abs(offsets, dtype=np.float64) / np.maximum(spread, 1e-30)


def run_sequence(
    row: np.ndarray, reference: np.ndarray, pair: Constants, rng: np.random.Generator, most: int
) -> tuple[float, int, bool]:
    """Test `row` against the `reference` rows on up to `most` new directions.

    Returns the largest |y| seen, the number of directions used, and whether one of them decided.
    """
    largest, used = 0.0, 0
    while used < most:
        directions = rng.standard_normal((min(max(32, used // 4), 256, most - used), len(row)), dtype=np.float32)
        centre, spread = centre_and_spread(np.ascontiguousarray(project(reference, directions.T).T))
        y = _standardise(directions @ row - centre, spread)
        deciding = np.flatnonzero((y <= pair.a) | (y > pair.b))
        count = int(deciding[0]) + 1 if len(deciding) else len(y)
        largest, used = max(largest, float(y[:count].max())), used + count
        if len(deciding):
            return largest, used, True
    return largest, used, False


def peel_sample(rows: np.ndarray, pair: Constants, rng: np.random.Generator, robust: bool) -> np.ndarray:
    """One pass of the paper's procedure for a whole sample; returns the indices of the rows that it left in.

    A row once accepted is not tested again until a removal starts the pass afresh.
    """
    kept = np.arange(len(rows))
    waiting = np.ones(len(rows), dtype=bool)
    used = 0
    while waiting.any() and len(kept) >= 3 and used < 8 * MOST_PROJECTIONS:
        projected = rng.standard_normal((min(max(16, used), 256), rows.shape[1])) @ rows.T
        centre, spread = centre_and_spread(projected, robust)
        y = _standardise(projected[:, waiting] - centre[:, None], spread[:, None])
        accepted = np.logical_or.accumulate(y <= pair.a, axis=0)
        flagged = (y > pair.b) & ~accepted
        hits = np.flatnonzero(flagged.any(axis=1))
        if len(hits):
            removed = np.flatnonzero(waiting)[flagged[hits[0]]]
            rows, kept = np.delete(rows, removed, axis=0), np.delete(kept, removed)
            waiting, used = np.ones(len(kept), dtype=bool), 0
        else:
            waiting[waiting] = ~accepted[-1]
            used += len(y)
    return kept


def sweep_sample(rows: np.ndarray, pair: Constants, rng: np.random.Generator, robust: bool) -> np.ndarray:
    """As `peel_sample`, but each row is tested once. So the level holds at any size, and time grows with the rows."""
    reference = rows[rng.permutation(len(rows))[:LARGEST_REFERENCE]]
    kept, waiting, used = np.ones(len(rows), dtype=bool), np.arange(len(rows)), 0
    while len(waiting) and used < MOST_PROJECTIONS:
        directions = rng.standard_normal((64, rows.shape[1]))
        centre, spread = centre_and_spread(directions @ reference.T, robust)
        y = _standardise(rows[waiting] @ directions.T - centre, spread)
        deciding = (y <= pair.a) | (y > pair.b)
        kept[waiting] = y[np.arange(len(y)), deciding.argmax(axis=1)] <= pair.b
        waiting, used = waiting[~deciding.any(axis=1)], used + len(directions)
    return np.flatnonzero(kept)


def count_votes(
    rows: np.ndarray,
    pair: Constants,
    repeats: int,
    seed: int,
    robust: bool,
    progress: Callable[[float], None],
    one_pass: Callable[[np.ndarray, Constants, np.random.Generator, bool], np.ndarray],
) -> np.ndarray:
    """How many of `repeats` passes flagged each row."""
    rows = rows - np.median(rows, axis=0)
    if rows.shape[1] > len(rows):
        # Gaussian directions do not mind a rotation, so n coordinates hold all that the test can see.
        distinct, copies = np.unique(rows, axis=0, return_inverse=True)  # rounding must not tell equal rows apart
        rows = np.transpose(np.linalg.qr(distinct.T, mode="r"))[copies]
    rng, counts = np.random.default_rng(seed), np.full(len(rows), repeats)
    for repeat in range(repeats):
        counts[one_pass(rows, pair, rng, robust)] -= 1
        progress((repeat + 1) / repeats)
    return counts


def votes_allowed(cut: str, repeats: int, alpha: float) -> float:
    """The most votes that leave a row regular, under each of the paper's three cuts."""
    if cut == "share":
        return alpha * repeats
    quantile = 0.95 if cut == "strict" else 0.05
    return float(np.searchsorted(special.bdtr(np.arange(repeats + 1), repeats, alpha), quantile))
