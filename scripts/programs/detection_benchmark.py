"""rpstream beside other detectors, on the same rows.

Simulated cases and the fermentation run always run. The labelled streams, the tablets and the plants need
the folder that RPSTREAM_DATA names.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from labelled_streams import print_streams
from rivals import DETECTORS, Detector
from scipy.signal import lfilter
from tables import print_table
from threadpoolctl import threadpool_limits

from rpstream import read
from rpstream.cli.demos.data import demo_run

RATE = 0.01


@dataclass
class Scores:
    clean: list[float] = field(default_factory=list)
    faulty: list[float] = field(default_factory=list)

    def add(self, scores: np.ndarray, clean: np.ndarray, faulty: np.ndarray) -> None:
        self.clean += scores[clean].tolist()
        self.faulty += scores[faulty].tolist()

    @property
    def caught(self) -> float:
        return float(np.mean(np.array(self.faulty) > np.quantile(self.clean, 1 - RATE)))


Case = Callable[[type[Detector]], dict[str, Scores]]


def injected(rows: np.ndarray, faults: dict[str, np.ndarray], kind: type[Detector]) -> dict[str, Scores]:
    """After 200 rows, each is scored as it is and with each fault added, then learned as it is."""
    detector, found = kind(rows[:200], 200, RATE, frozen=False), {name: Scores() for name in faults}
    variant = np.arange(len(faults) + 1)
    for i in range(200, len(rows)):
        scores = detector.score(np.array([rows[i], *(rows[i] + added[i] for added in faults.values())]))
        for number, result in enumerate(found.values(), start=1):
            result.add(scores, variant == 0, variant == number)
        detector.learn(rows[i : i + 1])
    return found


def labelled(name: str, runs: list[tuple[np.ndarray, ...]], frozen: bool, kind: type[Detector]) -> dict[str, Scores]:
    """Each run is a reference, the rows after it, and which of those are faulty."""
    result = Scores()
    for reference, rows, faulty in runs:
        detector = kind(reference, min(len(reference), 2048), RATE, frozen)
        result.add(detector.run(rows), ~faulty, faulty)
    return {name: result}


def spectra(name: str, rows: np.ndarray, rng: np.random.Generator) -> Case:
    """Peaks 1% of the axis wide, and spikes, in units of the channel's fine noise over the last 200 rows."""
    n, d = rows.shape
    fine = np.abs(np.diff(np.diff(rows, axis=0), 2, axis=1)) / (0.6745 * 12**0.5)
    places = rng.integers(d // 20, d - d // 20, n)
    noise = np.array([np.median(fine[max(i - 200, 0) : max(i - 1, 1), j - 1]) for i, j in enumerate(places)])[:, None]
    distance = np.arange(d) - places[:, None]
    peak = noise * np.exp(-0.5 * (distance / (0.01 * d)) ** 2)
    faults = {"peak x5": 5 * peak, "peak x20": 20 * peak, "spike x30": 30 * noise * (distance == 0)}
    return partial(injected, rows, {f"{name}, {fault}": added for fault, added in faults.items()})


def simulated(rng: np.random.Generator) -> Iterator[Case]:
    rows = lfilter([1], [1, -0.3], rng.standard_normal((3000, 30)), axis=0)
    faulty = np.arange(2500) % 500 >= 400
    rows[500:][faulty, :3] += 1.5
    yield partial(labelled, "Simulated sensors, small lasting offset", [(rows[:500], rows[500:], faulty)], True)

    rows = rng.standard_normal((1200, 10)).cumsum(axis=0)
    yield partial(
        injected, rows, {"Simulated random walks, jump of 8 steps": 8 * np.eye(10)[rng.integers(10, size=1200)]}
    )

    compound = np.sin(np.linspace(0, 3, 400))
    rows, excess = 30 * rng.standard_normal((1200, 1)) * compound, np.tile(7 * 30 * compound, (1200, 1))
    yield partial(injected, rows + rng.standard_normal(rows.shape), {"Simulated spectra, usual compound x7": excess})

    states = rng.choice([-5.0, 5.0], (1200, 1)) * np.ones(6)
    yield partial(
        injected, states + rng.standard_normal((1200, 6)), {"Simulated two states, row between them": -states}
    )


def public(folder: Path, rng: np.random.Generator) -> Iterator[Case]:
    yield spectra("Tablets", rng.permutation(read(folder / "tablet_nir.csv").values), rng)

    reference, runs = np.loadtxt(folder / "tep/d00.dat.gz").T, []
    for fault in range(22):
        rows = np.loadtxt(folder / f"tep/d{fault:02d}_te.dat.gz")
        runs.append((reference, rows, (np.arange(len(rows)) >= 160) & (fault > 0)))
    yield partial(labelled, "Tennessee Eastman", runs, True)

    tables = [read(path).values for path in sorted((folder / "skab").glob("*-[0-9]*.csv"))]
    yield partial(labelled, "SKAB", [(t[:400, :8], t[400:, :8], t[400:, 8] > 0) for t in tables], True)

    first, second = np.array_split(read(folder / "server_metrics.csv.gz").values, 2)
    yield partial(labelled, "Server metrics", [(first[:, :-1], second[:, :-1], second[:, -1] > 0)], False)


def cell(kind: type[Detector], result: Scores) -> str:
    return f"{result.caught:.2f}" + (f" ({np.mean(np.array(result.clean) > 1):.1%})" if kind.has_limit else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--streams", action="store_true", help="only the labelled streams with no options")
    arguments, folder = parser.parse_args(), os.environ.get("RPSTREAM_DATA")
    if folder:
        print_streams(Path(folder))
    elif arguments.streams:
        parser.error("the labelled streams need the folder that RPSTREAM_DATA names")
    if arguments.streams:
        return
    rng = np.random.default_rng(arguments.seed)
    stream, _, run = demo_run()
    cases = [spectra(stream.capitalize(), run.values[:1300], rng), *(public(Path(folder), rng) if folder else [])]

    def rows() -> Iterator[list[str]]:
        for case in [*cases, *simulated(rng)]:
            columns = [[(kind, case(kind)) for kind in kinds] for kinds in DETECTORS.values()]
            for name in columns[0][0][1]:
                best = [max(column, key=lambda variant: variant[1][name].caught) for column in columns]
                yield [name, *(cell(kind, results[name]) for kind, results in best)]

    print_table("Faulty rows caught at 1% false alarms", ["Case", *DETECTORS], rows())
    if not folder:
        print("\nSkipped the cases on public data: RPSTREAM_DATA is not set.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
