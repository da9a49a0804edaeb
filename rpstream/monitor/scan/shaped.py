"""The shaped scan: each row faces the monitor's checks, and a distance, against the other rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, repeat

import numpy as np
from scipy import special

from rpstream.method.sequential import centre_and_spread
from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.covariance.noise_floor import noise_floor
from rpstream.monitor.learning.crossfit import setting_for
from rpstream.monitor.learning.screening import screened_fit
from rpstream.monitor.options import FEWEST_ROWS, Options
from rpstream.monitor.scan.distance import log_distances
from rpstream.monitor.window.rows import robust_spread

LARGEST_REFERENCE = 768  # the distance costs the square of this, and gains little from more
DRAWN_SHARE = 0.9  # of the trusted rows make one repeat's reference, so that a doubtful row gets a middling vote
SUSPECT = 3.0  # spreads out; such a row leaves the reference, where it would vouch for its like
SETTLING_ROUNDS = 2  # one to drop the gross rows, and one for those that they hid
LEAST_SPREAD = 0.02  # of the log distances, which ties would make 0


def shaped_votes(rows: F64, repeats: int, options: Options, report: Callable[[float], None]) -> tuple[I64, F32]:
    """How many of the repeats flagged each row, and the rows' deviations."""
    rng, counts = np.random.default_rng(options.seed), np.zeros(len(rows), dtype=np.int64)
    rate = options.delta / len(rows)
    floor = noise_floor(rows, np.zeros(rows.shape[1]), np.zeros(rows.shape[1]))
    for done, distant in enumerate(islice(_distant_rows(rows, rate, rng), repeats), start=1):
        order = rng.permutation(len(rows))
        setting = setting_for(rows, replace(options, seed=int(rng.integers(2**31)), false_alarm_rate=rate), floor)
        fit, limits = screened_fit(rows[order], setting, forgiving=False)
        counts[order] += limits.exceeded_alone(fit.statistics) | distant[order]
        report(done / repeats)
    return counts, fit.deviations[np.argsort(order)]


def _distant_rows(rows: F64, rate: float, rng: np.random.Generator) -> Iterator[Bools]:
    """For one repeat after another, the rows whose distance a log-normal law gives a chance under `rate`."""
    filled = np.where(np.isnan(rows), robust_spread(rows)[0], rows)
    distinct, copies = np.unique(filled, axis=0, return_inverse=True)  # a copy must not vouch for its row
    if len(distinct) < FEWEST_ROWS:
        yield from repeat(np.zeros(len(rows), dtype=bool))
    excess = np.zeros(len(distinct))
    for _ in range(SETTLING_ROUNDS):
        excess = _excess(distinct, excess < SUSPECT, rng)
    while True:
        excess = _excess(distinct, excess < SUSPECT, rng)
        yield excess[copies] > -special.stdtrit(len(distinct), rate)


def _excess(rows: F64, trusted: Bools, rng: np.random.Generator) -> F64:
    """How many spreads each row's log distance, from a draw of the `trusted` rows, is above the median."""
    reference = np.zeros(len(rows), dtype=bool)
    reference[rng.permutation(np.flatnonzero(trusted))[: min(int(DRAWN_SHARE * trusted.sum()), LARGEST_REFERENCE)]] = 1
    distances = log_distances(rows, reference)
    centre, spread = centre_and_spread(distances)
    return (distances - centre) / max(spread, LEAST_SPREAD)
