"""Rows a second, the time of one row and memory, beside other streaming detectors, on one core.

Every detector scores and learns each row, and gets it in the form that it wants, converted beforehand. The rows are
eight drifting factors over unit noise. Memory needs Linux.
"""

import argparse
import cProfile
import multiprocessing
import os
import pstats
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pysad.models
import rcf3
from river import anomaly
from tables import print_table
from threadpoolctl import threadpool_limits

from rpstream import Monitor, RandomProjectionDetector
from rpstream.cli.demos.data import demo_run

WARM, TIMED, BATCH, ROUNDS = 320, 1280, 64, 8


class Contender(NamedTuple):
    make: Callable[[int], Callable[[Any], object]]  # from the width to a function that scores and learns one item
    items: Callable[[np.ndarray], list[Any]]


def river_step(detector: Any) -> Callable[[Any], object]:
    return lambda x: (detector.score_one(x), detector.learn_one(x))


def batches(rows: np.ndarray) -> list[np.ndarray]:
    return np.split(rows, len(rows) // BATCH)


def dicts(rows: np.ndarray) -> list[dict[int, float]]:
    return [dict(enumerate(row)) for row in rows.tolist()]


CONTENDERS = {
    "`Monitor()`, batches of 64": Contender(lambda d: Monitor().update_many, batches),
    "`Monitor()`, row by row": Contender(lambda d: Monitor().update, list),
    "`Monitor.paper()`, batches of 64": Contender(lambda d: Monitor.paper().update_many, batches),
    "river step": Contender(lambda d: river_step(RandomProjectionDetector()), dicts),
    "river HalfSpaceTrees": Contender(lambda d: river_step(anomaly.HalfSpaceTrees(seed=0)), dicts),
    "river LODA": Contender(lambda d: river_step(anomaly.LODA(seed=0)), dicts),
    "PySAD LODA": Contender(lambda d: pysad.models.LODA().fit_score_partial, list),
    "rcf3 OnlineIForest": Contender(lambda d: rcf3.OnlineIForest(d, seed=0).update_and_score, np.ndarray.tolist),
}


def stream(d: int) -> np.ndarray:
    rng, n = np.random.default_rng(0), WARM + TIMED
    factors = rng.standard_normal((n, 8)) + 0.05 * rng.standard_normal((n, 8)).cumsum(axis=0)
    return 0.5 + (factors @ rng.standard_normal((8, d)) / 3 + rng.standard_normal((n, d))) / 20


def call_times(contender: Contender, rows: np.ndarray) -> np.ndarray:
    step, times = contender.make(rows.shape[1]), []
    for item in contender.items(rows[:WARM]):
        step(item)
    for item in contender.items(rows[WARM:]):
        start = time.perf_counter()
        step(item)
        times.append(time.perf_counter() - start)
    return np.array(times)


def megabytes_a_stream(name: str, d: int) -> float:
    """The growth of the resident set with each further detector, in a new process."""
    threadpool_limits(1)
    items, kept, pages = CONTENDERS[name].items(stream(d)[:WARM]), [], []
    for _ in range(3 if "river LODA" in name else 10):
        kept.append(CONTENDERS[name].make(d))
        for item in items:
            kept[-1](item)
        pages.append(int(Path("/proc/self/statm").read_text().split()[1]))
    return (pages[-1] - pages[1]) / (len(pages) - 2) * os.sysconf("SC_PAGE_SIZE") / 1e6


def table_rows(widths: list[int]) -> Iterator[list[object]]:
    for d in widths:
        rows = stream(d)
        # In turns, so that a slow spell of the machine does not fall on all of one detector's runs.
        rounds = [{name: call_times(contender, rows) for name, contender in CONTENDERS.items()} for _ in range(ROUNDS)]
        for name in CONTENDERS:
            times = min((each[name] for each in rounds), key=np.sum)
            latency = [f"{1e6 * t:,.0f}" if len(times) == TIMED else "" for t in np.quantile(times, [0.5, 0.99, 1])]
            memory = ""
            if Path("/proc/self/statm").exists():
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    memory = f"{pool.apply(megabytes_a_stream, (name, d)):.1f}"
            yield [f"{d:,}", name, f"{float(f'{TIMED / times.sum():.2g}'):,.0f}", *latency, memory]


def profile() -> Iterator[list[object]]:
    rows, monitor, profiler = demo_run()[2].values[:1280], Monitor(), cProfile.Profile()
    monitor.update_many(rows[:WARM])
    profiler.runcall(lambda: [monitor.update_many(batch) for batch in batches(rows[WARM:])])
    spent = {(Path(file).stem, name): entry[3] for (file, _, name), entry in pstats.Stats(profiler).stats.items()}
    parts = {
        "Following the latest rows": spent["model", "_follow"],
        "Refitting the shape": spent["model", "_refit"],
        "Whitening and projecting": spent["judging", "_project"],
        "The checks": spent["judging", "_judge"],
        "Medians, MADNs, limits and gains": spent["model", "_refresh"],
        "Old rows": spent["strangeness", "judge"] + spent["whereabouts", "renew_old_rows"],
    }
    parts["Storing rows, notices and Python"] = spent["monitor", "update_many"] - sum(parts.values())
    for part, seconds in parts.items():
        yield [part, f"{seconds / sum(parts.values()):.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("channels", nargs="*", type=int, default=[10, 100, 1000, 10_000])
    header = ["Channels", "Detector", "Rows a second", "Median µs", "99th", "Worst", "MB"]
    print_table("Speed and memory", header, table_rows(parser.parse_args().channels))
    print_table("Where the time goes", ["Part", "Share"], profile())


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
