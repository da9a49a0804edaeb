"""Recompute the paper's results. Each cell is ours, with the published figure in brackets.

The wine and octane votes need wine_nmr.csv and octane.csv in the folder that RPSTREAM_DATA names.
"""

import argparse
import os
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import published
from scipy import stats
from tables import print_table
from threadpoolctl import threadpool_limits

from rpstream import Monitor, calibrate, outlier_radius, read, scan
from rpstream.method.sequential import MOST_PROJECTIONS, run_sequence

COVARIANCES = ("identity", "Sigma1", "Sigma2", "Sigma3", "Sigma4")
Rows = Iterator[list[object]]
rng = np.random.default_rng(0)
one_pass = partial(scan, published=True, repeats=1, projections=50)


def spreads(covariance: int, d: int) -> np.ndarray:
    """The roots of the eigenvalues. The test does not mind a rotation, so the matrices can be diagonal."""
    eigenvalues = [
        np.ones(d),
        np.where(np.arange(d) < d // 2, 1, d**2),
        np.linspace(1, d**2, d),
        np.r_[np.ones(d - 1), d**2],
        np.linspace(d**2, 2, d) / np.linspace(d**2, 1, d),
    ]
    return np.sqrt(eigenvalues[covariance])


def at_norms(norms: np.ndarray, d: int) -> np.ndarray:
    rows = rng.standard_normal((len(norms), d))
    return rows * (norms / np.linalg.norm(rows, axis=1))[:, None]


def new_seed() -> int:
    return int(rng.integers(2**31))


def constants(channels: list[int]) -> Rows:
    for d in channels:
        for projections in (50, 100):
            cells = []
            for n in (50, 100, 500):
                ours, (a, b) = calibrate(n, d, projections=projections), published.PAIRS[n, d, projections]
                cells.append(f"{ours.a:.4f} ({a:.4f}), {ours.b:.3f} ({b:.3f})")
            yield [d, projections, *cells]


def power(channels: list[int], samples: int) -> Rows:
    for (d, multiple), figures in published.POWER.items():
        if d in channels:
            cells = []
            for covariance, (used, share) in enumerate(figures):
                scale, verdicts = spreads(covariance, d), []
                for _ in range(samples):
                    monitor = Monitor.paper(50, seed=new_seed()).fit(rng.standard_normal((50, d)) * scale)
                    verdicts += monitor.test_many(at_norms(np.full(10, multiple * outlier_radius(50, d)), d) * scale)
                flagged, mean = np.mean([v.outlier for v in verdicts]), np.mean([v.projections for v in verdicts])
                cells.append(f"{flagged:.3f} ({share:.3f}), {mean:.0f} ({used})")
            yield [d, multiple, *cells]


def masking(channels: list[int], samples: int) -> Rows:
    for (n, d, covariance), figures in published.MASKING.items():
        if d in channels:
            norms, votes = np.repeat([1.05, 1.25, 1.5, 2, 3], n // 50) * outlier_radius(n, d), np.zeros(n)
            for _ in range(samples):
                rows = np.r_[at_norms(norms, d), rng.standard_normal((n - len(norms), d))] * spreads(covariance, d)
                votes += one_pass(rows, seed=new_seed()).votes / samples
            ours = [votes[len(norms) :].mean(), *votes[: len(norms)].reshape(5, -1).mean(axis=1)]
            yield [n, d, COVARIANCES[covariance], *(f"{a:.3f} ({b:.3f})" for a, b in zip(ours, figures, strict=True))]


def comparison(channels: list[int], samples: int) -> Rows:
    for (n, d, dirty), figures in published.COMPARISON.items():
        if d not in channels:
            continue
        norms = np.sqrt(stats.chi2.ppf(np.linspace(0.95, 0.99, n // 10 * dirty), d))
        banded = np.linalg.cholesky(np.exp(-abs(np.subtract.outer(np.arange(d), np.arange(d))) / d)).T
        settings = {"alpha": 0.1, "radius": np.sqrt(stats.chi2.ppf(0.75, d))}
        ours, once = np.zeros(3), np.zeros(3)
        pair = calibrate(n, d, projections=50, alpha=0.1, radius=settings["radius"])
        for _ in range(samples):
            rows = np.r_[at_norms(norms, d), rng.standard_normal((n - len(norms), d))]
            for i, sample in enumerate([rows, rows @ banded, rows @ rng.standard_normal((d, d))]):
                ours[i] += one_pass(sample, seed=new_seed(), **settings).votes[: len(norms) or n].mean() / samples
                for row in rng.choice(len(norms) or n, 5, replace=False):
                    largest = run_sequence(sample[row], np.delete(sample, row, axis=0), pair, rng, MOST_PROJECTIONS)[0]
                    once[i] += (largest > pair.b) / (5 * samples)
        rivals = [", ".join("-" if x is None else f"{x:.2f}" for x in figures[i : i + 3]) for i in (0, 3)]
        cells = [f"{a:.2f} / {b:.2f} ({c:.2f})" for a, b, c in zip(ours, once, figures[6:], strict=True)]
        yield ["outliers found" if dirty else "clean rows flagged", n, d, *cells, *rivals]


def votes(folder: Path) -> Rows:
    for name, figures in published.VOTES.items():
        ours = scan(read(folder / name)).votes
        rest = np.delete(ours, [sample - 1 for sample in figures]).max()
        listed = ", ".join(f"{sample}: {ours[sample - 1]:.2f} ({vote:.2f})" for sample, vote in figures.items())
        yield [Path(name).stem, listed, f"{rest:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    setting = parser.add_mutually_exclusive_group()
    setting.add_argument("--quick", action="store_true", help="50 samples a cell and two widths; the default")
    setting.add_argument("--full", action="store_true", help="500 samples a cell and every width")
    channels, samples = ([50, 100, 500, 1000], 500) if parser.parse_args().full else ([50, 500], 50)
    warnings.filterwarnings("ignore", "over a quarter")  # the last table shows just that
    start = time.process_time()
    print_table("Constants a, b", ["d", "projections", "n = 50", "n = 100", "n = 500"], constants(channels))
    print(f"\n{(time.process_time() - start) / (6 * len(channels)):.3f} s a pair.")
    print_table(
        "Share flagged, and mean projections, at n = 50", ["d", "radii", *COVARIANCES], power(channels, samples)
    )
    header = ["n", "d", "covariance", "regular", "1.05", "1.25", "1.5", "2", "3 radii"]
    print_table("Masking and swamping", header, masking(channels, samples))
    header = ["", "n", "d", "identity", "S2", "S3", "MDP, as published", "PCOut, as published"]
    print_table("Beside MDP and PCOut: `scan` / each row tested once", header, comparison(channels, samples))
    if folder := os.environ.get("RPSTREAM_DATA"):
        print_table("Votes", ["data", "sample: vote", "highest other"], votes(Path(folder)))
    else:
        print("\nSkipped the wine and octane votes: RPSTREAM_DATA is not set.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
