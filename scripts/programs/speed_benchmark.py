"""The time of one row, and memory, beside other streaming detectors, on one core and on real streams.

Every detector scores and learns each row, and gets it in the form that it wants, converted beforehand. The pump needs
the folder that RPSTREAM_DATA names, and memory needs Linux.
"""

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

from rpstream import Monitor, RandomProjectionDetector, read
from rpstream.cli.demos.data import demo_run

WARM, TIMED, BATCH, ROUNDS = 320, 960, 64, 5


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
    "river step": Contender(lambda d: river_step(RandomProjectionDetector()), dicts),
    "river HalfSpaceTrees": Contender(lambda d: river_step(anomaly.HalfSpaceTrees(seed=0)), dicts),
    "river LODA": Contender(lambda d: river_step(anomaly.LODA(seed=0)), dicts),
    "PySAD LODA": Contender(lambda d: pysad.models.LODA().fit_score_partial, list),
    "rcf3 OnlineIForest": Contender(lambda d: rcf3.OnlineIForest(d, seed=0).update_and_score, np.ndarray.tolist),
}


def streams() -> dict[str, np.ndarray]:
    """Each is scaled to the unit cube, which HalfSpaceTrees needs."""
    spectra, folder = demo_run()[2].values, os.environ.get("RPSTREAM_DATA")
    found = {"Pump": read(Path(folder) / "skab/anomaly-free.csv").values} if folder else {}
    found |= {"Thinned spectra": spectra[:, ::20], "Spectra": spectra}
    found = {f"{name}, {rows.shape[1]:,} channels": rows[: WARM + TIMED] for name, rows in found.items()}
    return {name: (rows - rows.min(axis=0)) / (np.ptp(rows, axis=0) + 1e-12) for name, rows in found.items()}


def call_times(contender: Contender, rows: np.ndarray) -> np.ndarray:
    step, times = contender.make(rows.shape[1]), []
    for item in contender.items(rows[:WARM]):
        step(item)
    for item in contender.items(rows[WARM:]):
        start = time.perf_counter()
        step(item)
        times.append(time.perf_counter() - start)
    return np.array(times)


def megabytes_a_stream(name: str, rows: np.ndarray) -> float:
    """The growth of the resident set with each further detector, in a new process."""
    threadpool_limits(1)
    items, kept, pages = CONTENDERS[name].items(rows[:WARM]), [], []
    for _ in range(6):
        kept.append(CONTENDERS[name].make(rows.shape[1]))
        for item in items:
            kept[-1](item)
        pages.append(int(Path("/proc/self/statm").read_text().split()[1]))
    return (pages[-1] - pages[1]) / (len(pages) - 2) * os.sysconf("SC_PAGE_SIZE") / 1e6


def table_rows(sets: list[np.ndarray]) -> Iterator[list[object]]:
    # In turns, so that a slow spell of the machine does not fall on all of one detector's runs.
    rounds = [{name: [call_times(c, rows) for rows in sets] for name, c in CONTENDERS.items()} for _ in range(ROUNDS)]
    for name in CONTENDERS:
        best = [min((each[name][place] for each in rounds), key=np.sum) for place in range(len(sets))]
        worst, memory = f"{1e3 * best[-1].max():.1f}" if len(best[-1]) == TIMED else "", ""
        if Path("/proc/self/statm").exists():
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                memory = f"{pool.apply(megabytes_a_stream, (name, sets[-1])):.1f}"
        yield [name, *(f"{float(f'{1e6 * times.sum() / TIMED:.2g}'):g}" for times in best), worst, memory]


def profile() -> Iterator[list[object]]:
    rows, monitor, profiler = demo_run()[2].values[:1280], Monitor(), cProfile.Profile()
    monitor.update_many(rows[:WARM])
    profiler.runcall(lambda: [monitor.update_many(batch) for batch in batches(rows[WARM:])])
    spent = {(Path(file).stem, name): entry[3] for (file, _, name), entry in pstats.Stats(profiler).stats.items()}
    parts = {
        "Expected values and their statistics": spent["long_memory", "update"],
        "Renewing the window's covariance, medians and limits": spent["model", "stop"],
        "Whitening, projecting and the checks": spent["scoring", "advance"],
        "The other conditions, and alarms": spent["alarming", "follow"],
    }
    parts["Storing rows, notices and Python"] = spent["monitor", "update_many"] - sum(parts.values())
    for part, seconds in parts.items():
        yield [part, f"{seconds / sum(parts.values()):.0%}"]


def main() -> None:
    sets = streams()
    header = ["Detector", *sets, "Slowest row, ms", "MB"]
    print_table("Microseconds a row; the last two are for the widest", header, table_rows(list(sets.values())))
    print_table("Where the time goes", ["Part", "Share"], profile())


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
