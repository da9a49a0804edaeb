"""Which procedure a sample gets, and what comes back."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpstream.errors import InputError, one_of, whole_number
from rpstream.method.calibration import calibrate
from rpstream.method.sequential import CUTS, count_votes, peel_sample, sweep_sample, votes_allowed
from rpstream.monitor.arrays import F32, F64, Bools
from rpstream.monitor.covariance.kernels import standardise
from rpstream.monitor.intake.prepare import Preparation
from rpstream.monitor.intake.rows import as_rows
from rpstream.monitor.options import FEWEST_ROWS, Options
from rpstream.monitor.scan.shaped import shaped_votes
from rpstream.monitor.verdict import data_frame
from rpstream.monitor.window.rows import robust_spread

SMALL_SAMPLE = 64  # rows; in larger samples the published procedure's removals start to feed each other
MOST_SHAPED_REPEATS = 20  # each is a whole cross-fit
SNOWBALL = (
    "over a quarter of the rows were flagged; the published procedure tests all rows again after each removal, "
    "which snowballs in a large sample, so try the shaped option"
)


@dataclass(eq=False)
class ScanResult:
    """One entry a row. `votes` are shares of the repeats, and a row with more than `threshold` is an outlier."""

    votes: F64
    outliers: Bools
    invalid: Bools  # not tested: an infinity, or over half the cells missing
    deviations: F32  # rows by channels, in units of noise
    threshold: float
    shaped: bool = False  # whether the votes are the shaped scan's, rather than the sequential test's

    def to_frame(self) -> Any:
        """A pandas data frame with one row for each of the sample's."""
        return data_frame({"vote": self.votes, "outlier": self.outliers, "invalid": self.invalid})

    def __repr__(self) -> str:
        return f"<ScanResult: {len(self.votes):,} rows, {self.outliers.sum():,} with a vote above {self.threshold:g}>"


def scan(
    rows: Any,
    *,
    repeats: int = 100,
    projections: int = 100,
    seed: int = 0,
    alpha: float = 0.05,
    delta: float = 0.05,
    radius: float | None = None,
    robust: bool = True,
    cut: str = "strict",
    shaped: bool = False,
    published: bool = False,
    progress: Callable[[float], None] | None = None,
) -> ScanResult:
    """Find the outliers among `rows`, in any order. A row's vote is the share of `repeats` that flagged it.

    Up to 64 rows get the published procedure, and more get the shaped scan. `published` or `shaped` asks for one of
    them at any size. A missing cell is tested around. `progress` is called with the share of the work done.

    The published procedure tests every row again after each removal, which snowballs in a large sample. See
    `calibrate` for its options. The `cut` is "strict" (above the 0.95 quantile of Binomial(repeats, alpha)), "share"
    (above alpha) or "lenient" (above the 0.05 quantile). A large sample with `projections`, `alpha`, `radius`,
    `robust` or `cut` changed gets its sequential test, once for each row.

    In the shaped scan each row faces `Monitor`'s checks and a distance against the other rows, which sees far smaller
    faults in correlated channels. Limits aim at `delta` false alarms in the whole sample, at most 20 repeats split the
    rows in different ways, and a majority of them decides.

    >>> rows = np.random.default_rng(0).standard_normal((40, 400))
    >>> rows[7] *= 3
    >>> int(scan(rows).votes.argmax())
    7
    """
    repeats, cut = whole_number("repeats", repeats, 1, 100_000), one_of("cut", cut, CUTS)
    if shaped and (published or radius is not None or not robust or cut != "strict"):
        raise InputError("published, radius, robust and cut are the paper's procedure, so they cannot go with shaped")
    options = Options(FEWEST_ROWS, seed, alpha=alpha, delta=delta)
    values, least = as_rows(rows, None)[0], FEWEST_ROWS if shaped else 3
    valid = np.zeros(len(values), dtype=bool)
    if values.size:
        values, usable = Preparation(options, range(values.shape[1]))(values)
        valid = ~valid if usable is None else usable
    if valid.sum() < least:
        raise InputError(f"a scan needs {least} usable rows, and this has {valid.sum()}")
    values, report = values[valid], progress or (lambda share: None)
    published = published or len(values) <= SMALL_SAMPLE
    tuned = (projections, alpha, radius, robust, cut) != (100, 0.05, None, True, "strict")
    shaped = shaped or not (published or tuned)
    if shaped:
        repeats = min(repeats, MOST_SHAPED_REPEATS)
        (counts, deviations), allowed = shaped_votes(values, repeats, options, report), repeats / 2
    else:
        pair = calibrate(*values.shape, alpha=alpha, delta=delta, projections=projections, radius=radius, robust=robust)
        centre, spread = robust_spread(values)
        values = np.where(np.isnan(values), centre, values)
        deviations = standardise(values, centre, 1 / np.where(spread > 0, spread, 1e-6 * np.abs(centre) + 1e-6))
        counts = count_votes(values, pair, repeats, seed, robust, report, peel_sample if published else sweep_sample)
        allowed = votes_allowed(cut, repeats, alpha)
        if published and 4 * np.count_nonzero(counts > allowed) > len(counts):
            warnings.warn(SNOWBALL, stacklevel=2)
    all_counts, all_deviations = np.zeros(len(valid), dtype=int), np.zeros((len(valid), values.shape[1]), np.float32)
    all_counts[valid], all_deviations[valid] = counts, deviations
    return ScanResult(
        all_counts / repeats, all_counts > allowed, ~valid, all_deviations, allowed / repeats, bool(shaped)
    )
