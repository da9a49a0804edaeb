"""What each mechanism of the detector buys: the benchmarks again, with one switch off at a time.

The first lines have everything on, with other seeds, and show how far the figures move by chance. The project's tests
of simulated situations stand for what the real data do not hold.
"""

import argparse
import contextlib
import io
from collections.abc import Iterator
from dataclasses import fields
from functools import partial
from pathlib import Path

import detection_benchmark
import labelled_streams
import numpy as np
import pytest
import real_streams
from pages_benchmark import watcher
from paging import on_labelled, on_ordinary
from rivals import Rpstream
from tables import print_table
from threadpoolctl import threadpool_limits

from rpstream import read
from rpstream.monitor.switches import ON

TESTS = Path(__file__).parents[2] / "tests"
# The switches before this one are the long memory's and the alarms', and the rest are the window's.
FIRST_OF_THE_WINDOW = "sequential_check"
OF_ALARMS = ["alarms"]
OF_THE_WINDOW = ["monitor/engines", "monitor/checks/test_blindness.py", "monitor/checks/test_detection.py"]
HEADER = ["Off", "Pages", "Added faults", "Told", "False pages", "Flagged", "Spectra", "Situations lost"]


class Failures:
    count = 0

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self.count += report.failed


def situations_lost(paths: list[str]) -> int:
    with contextlib.redirect_stdout(io.StringIO()):
        pytest.main([*(str(TESTS / path) for path in paths), "--tb=no"], plugins=[failures := Failures()])
    return failures.count


def main() -> None:
    names = [field.name for field in fields(ON)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("switches", nargs="*", metavar="SWITCH", help=f"any of {', '.join(names)}, or none")
    parser.add_argument("--seeds", type=int, default=3, help="how many lines have everything on")
    arguments, folder = parser.parse_args(), real_streams.data_folder()
    if unknown := set(arguments.switches) - {*names, "none"}:
        parser.error(f"there is no switch {unknown.pop()}")
    streams, sources = real_streams.ordinary(folder), real_streams.labelled(folder)
    runs, rng = dict(labelled_streams.sources(folder)), np.random.default_rng(0)
    spectra = [
        detection_benchmark.spectra("", read(folder / "fermentation_ftir.csv.gz").values[:1300], rng),
        detection_benchmark.spectra("", rng.permutation(read(folder / "tablet_nir.csv").values), rng),
    ]

    def figures(seed: int, alarms: bool, window: bool) -> list[str]:
        """Each half is spared the dearest measure of the other."""
        make, seeded = partial(watcher, seed=seed), type("Rpstream", (Rpstream,), {"seed": seed})
        ordinary = [on_ordinary(make, s, np.random.default_rng(seed) if alarms else None) for s in streams.values()]
        pages, _, *caught = np.transpose(ordinary)
        false_pages, _, told = np.transpose([on_labelled(make, run) for run in sources.values()])
        flagged = np.median([labelled_streams.ours(run, seed)[1] for run in runs.values()])
        small = [scores.caught for case in spectra * window for scores in case(seeded).values()]
        cells = [f"{np.median(pages):.1f}", f"{np.mean(caught):.2f}" * alarms, f"{told.mean():.2f}"]
        cells += [f"{np.median(false_pages):.1f}", f"{flagged:.1f}", f"{np.mean(small):.2f}" if window else ""]
        return [*cells, str(situations_lost(OF_ALARMS * alarms + OF_THE_WINDOW * window)) if seed == 0 else ""]

    def lines() -> Iterator[list[str]]:
        for seed in range(arguments.seeds):
            yield [f"Nothing, seed {seed}", *figures(seed, True, True)]
        for name in (name for name in arguments.switches or names if name != "none"):
            window = names.index(name) >= names.index(FIRST_OF_THE_WINDOW)
            setattr(ON, name, False)
            yield [f"`{name}`", *figures(0, not window, window)]
            setattr(ON, name, True)

    print_table("With one mechanism off", HEADER, lines())


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
