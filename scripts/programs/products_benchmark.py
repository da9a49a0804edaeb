"""Real adulterated, foreign and faulty items: rpstream beside a ridge Mahalanobis distance and DD-SIMCA.

The sets are the .npz files in the folder `products` of RPSTREAM_DATA. Each has `rows`, `faulty` and, where its authors
published a split, `train`, the number of leading rows that are the reference.
"""

import argparse
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from scipy import stats
from tables import print_table
from threadpoolctl import threadpool_limits

from rpstream import Monitor, scan

RATE = 0.01
REFERENCE_SHARE, MOST_GOOD = 0.7, 400
GOOD_PER_FAULTY = 20  # in a sample to scan
PENALTY = 0.01  # of a channel's variance
RIDGE_CUT = 2.5  # robust spreads of the log distances in a sample
COMPONENTS = 3

Product = Mapping[str, np.ndarray]
Trial = tuple[np.ndarray, list[np.ndarray]]  # which rows are faulty, and which each detector flagged


def ridge_distances(reference: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log squared distances: of each reference row from the others, and of `rows` from all."""
    (n, d), centre = reference.shape, reference.mean(axis=0)
    units = np.where(np.ptp(reference, axis=0) > 0, reference.std(axis=0), 1)
    scaled = (np.r_[reference, rows] - centre) / units
    solved = np.linalg.solve(scaled[:n].T @ scaled[:n] + PENALTY * n * np.eye(d), scaled.T)
    distances = np.einsum("ij,ji->i", scaled, solved)
    return np.log(distances[:n] / (1 - 1 / n - distances[:n]) * n / (n - 1)), np.log(distances[n:])


def ridge(reference: np.ndarray, rows: np.ndarray) -> np.ndarray:
    own, new = ridge_distances(reference, rows)
    return new > stats.t.isf(RATE, len(own) - 1, own.mean(), own.std(ddof=1) * np.sqrt(1 + 1 / len(own)))


def dd_simca(reference: np.ndarray, rows: np.ndarray, autoscale: bool) -> np.ndarray:
    """Score and orthogonal distances, each a scaled chi-squared by its moments in the reference, and added."""
    n, units = len(reference), np.where(autoscale & (np.ptp(reference, axis=0) > 0), reference.std(axis=0), 1)
    centred = (np.r_[reference, rows] - reference.mean(axis=0)) / units
    loadings = np.linalg.svd(centred[:n], full_matrices=False)[2][:COMPONENTS]
    scores = centred @ loadings.T
    distances = np.c_[scores**2 @ (1 / scores[:n].var(axis=0)), np.sum((centred - scores @ loadings) ** 2, axis=1)]
    mean = distances[:n].mean(axis=0)
    freedom = np.maximum(np.round(2 * mean**2 / distances[:n].var(axis=0, ddof=1)), 1)
    return distances[n:] @ (freedom / mean) > stats.chi2.isf(RATE, freedom.sum())


def against_a_reference(product: Product, rng: np.random.Generator) -> Trial:
    rows, faulty = product["rows"].astype(float), product["faulty"]
    good, chosen = np.flatnonzero(~faulty), np.zeros(len(rows), dtype=bool)
    if "train" in product:
        chosen[: int(product["train"])] = True
    else:
        chosen[rng.choice(good, min(int(REFERENCE_SHARE * len(good)), MOST_GOOD), replace=False)] = True
    reference, rest = rows[chosen], rows[~chosen]
    ours = Monitor(len(reference), RATE, "frozen").fit(reference).test_many(rest).outliers
    simca = [dd_simca(reference, rest, autoscale) for autoscale in (False, True)]
    return faulty[~chosen], [ours, ridge(reference, rest), *simca]


def in_a_sample(product: Product, rng: np.random.Generator) -> Trial:
    good, bad = (rng.permutation(np.flatnonzero(product["faulty"] == kind))[:MOST_GOOD] for kind in (False, True))
    chosen = rng.permutation(np.r_[good, bad[: max(len(good) // GOOD_PER_FAULTY, 2)]])
    rows = product["rows"][chosen].astype(float)
    own = ridge_distances(rows, rows[:1])[0]
    cut = np.median(own) + RIDGE_CUT * stats.median_abs_deviation(own, scale="normal")
    return product["faulty"][chosen], [scan(rows, shaped=True, repeats=5).outliers, own > cut]


def table(products: Mapping[str, Product], trial: Callable[[Product], Trial], draws: int) -> Iterator[list[str]]:
    shares = {}
    for name, product in products.items():
        trials = [trial(product) for _ in range(draws)]
        found = [[(flags[faulty].mean(), flags[~faulty].mean()) for flags in each] for faulty, each in trials]
        shares[name] = np.mean(found, axis=0)
    shares["mean"] = np.mean(list(shares.values()), axis=0)
    for name, cells in shares.items():
        yield [name, *(f"{caught:.2f} at {alarms:.1%}" for caught, alarms in cells)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=10, help="splits and samples of each set")
    args = parser.parse_args()
    folder, rng = os.environ.get("RPSTREAM_DATA"), np.random.default_rng(args.seed)
    paths = sorted(Path(folder, "products").glob("*.npz")) if folder else []
    if not paths:
        print("Skipped: RPSTREAM_DATA does not name a folder with products/*.npz.")
        return
    products = {path.stem.replace("_", " "): dict(np.load(path)) for path in paths}
    print_table(
        "Against a good reference: caught, at false alarms (1% asked)",
        ["Product", "`Monitor`", "Ridge", "DD-SIMCA", "DD-SIMCA, autoscaled"],
        table(products, lambda product: against_a_reference(product, rng), args.draws),
    )
    print_table(
        "In a sample with one faulty item in twenty: caught, at false alarms",
        ["Product", "`scan(shaped=True)`", "Ridge"],
        table(products, lambda product: in_a_sample(product, rng), args.draws),
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
