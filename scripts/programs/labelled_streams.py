"""Six labelled sources under `Monitor()` with no options and no reference, beside other streaming detectors.

The rivals start from each run's normal lead, which is not judged. The 32 rows after a fault are no false alarms.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rivals import STREAM_RIVALS
from sklearn.metrics import roc_auc_score
from tables import print_table

from rpstream import Monitor, read

DEFAULT_RATE, AFTERMATH, ENOUGH_FLAGS = 1e-3, 32, 3


class Run(NamedTuple):
    lead: np.ndarray
    rows: np.ndarray
    faulty: np.ndarray

    @classmethod
    def cut(cls, rows: np.ndarray, labels: np.ndarray, lead: int) -> "Run":
        return cls(rows[:lead], rows[lead:], labels[lead:] > 0)


def sources(folder: Path) -> Iterator[tuple[str, list[Run]]]:
    table = read(folder / "server_metrics.csv.gz").values
    yield "Server metrics", [Run.cut(table[:, :-1], table[:, -1], len(table) // 2)]

    file = np.load(folder / "streams/water.npz")
    yield "Drinking water", [Run.cut(file["rows"], file["faulty"], int(file["train"]))]

    for sensors in ("machine", "radio"):
        file = np.load(folder / f"streams/etcher_{sensors}.npz")
        good_wafers = np.unique(file["group"][~file["faulty"]])
        early = np.isin(file["group"], good_wafers[::2])  # so that the lead has all three experiments
        yield f"Etcher, {sensors} sensors", [Run(file["rows"][early], file["rows"][~early], file["faulty"][~early])]

    tables = [read(path).values for path in sorted((folder / "skab").glob("*-[0-9]*.csv"))]
    yield "SKAB", [Run.cut(table[:, :8], table[:, 8], 400) for table in tables]

    lead = np.loadtxt(folder / "tep/d00.dat.gz").T
    tests = [np.loadtxt(folder / f"tep/d{fault:02d}_te.dat.gz") for fault in range(1, 22)]
    yield "Tennessee Eastman", [Run(lead, rows, np.arange(len(rows)) >= 160) for rows in tests]


def ours(runs: list[Run], seed: int = 0) -> list[float]:
    """The area, false alarms over the rate asked, and the share of faults with three flags, or all rows flagged."""
    areas, on_calm_rows, noticed = [], [], []
    for lead, rows, faulty in runs:
        verdicts = Monitor(seed=seed).update_many(np.r_[lead, rows])[len(lead) :]
        areas.append(roc_auc_score(faulty, verdicts.scores))
        calm = np.ones(len(rows), bool)
        for fault in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(faulty)) + 1):
            if faulty[fault[0]]:
                noticed.append(verdicts.outliers[fault].sum() >= min(ENOUGH_FLAGS, len(fault)))
                calm[fault[0] : fault[-1] + 1 + AFTERMATH] = False
        on_calm_rows += verdicts.outliers[calm].tolist()
    return [float(np.mean(areas)), float(np.mean(on_calm_rows)) / DEFAULT_RATE, float(np.mean(noticed))]


def rivals(runs: list[Run]) -> Iterator[float]:
    for kind in STREAM_RIVALS.values():
        areas = [roc_auc_score(run.faulty, kind(run.lead, 256, DEFAULT_RATE, False).run(run.rows)) for run in runs]
        yield float(np.mean(areas))


def print_streams(folder: Path) -> None:
    def lines() -> Iterator[list[str]]:
        figures = []
        for name, runs in sources(folder):
            area, alarms, noticed = ours(runs)
            figures.append([area, *rivals(runs), noticed, alarms])
            yield [name, *(f"{figure:.2f}" for figure in figures[-1])]
        overall = [*np.mean(figures, axis=0)[:-1], np.median(figures, axis=0)[-1]]
        yield ["Mean, and median false alarms", *(f"{figure:.2f}" for figure in overall)]

    header = ["Source", "`Monitor()`", *STREAM_RIVALS, "Faults noticed", "False alarms over the rate"]
    print_table("Area under the ROC curve, with no options", header, lines())
