"""Six labelled sources under `Monitor()` with no options and no reference, beside other streaming detectors.

The rivals start from each run's normal lead, which is not judged. The 32 rows after a fault are no false alarms.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from real_streams import Stream, labelled
from rivals import STREAM_RIVALS
from sklearn.metrics import roc_auc_score
from tables import print_table

from rpstream import Monitor

DEFAULT_RATE, AFTERMATH, ENOUGH_FLAGS = 1e-3, 32, 3
TEP_ROWS = 960  # in a test run


class Run(NamedTuple):
    lead: np.ndarray
    rows: np.ndarray
    faulty: np.ndarray


def sources(folder: Path) -> Iterator[tuple[str, list[Run]]]:
    def runs(streams: list[Stream]) -> list[Run]:
        return [Run(s.rows[: s.lead], s.rows[s.lead :], s.faulty[s.lead :]) for s in streams]

    paged = labelled(folder)
    yield from ((name, runs(paged[name])) for name in ("Server metrics", "Drinking water"))

    for sensors in ("machine", "radio"):
        file = np.load(folder / f"streams/etcher_{sensors}.npz")
        good_wafers = np.unique(file["group"][~file["faulty"]])
        early = np.isin(file["group"], good_wafers[::2])  # so that the lead has all three experiments
        yield f"Etcher, {sensors} sensors", [Run(file["rows"][early], file["rows"][~early], file["faulty"][~early])]

    yield "SKAB", runs(paged["SKAB"])
    # Here a test run follows the training run at once, with no second run of good rows between.
    short = [Run(lead, rows[-TEP_ROWS:], faulty[-TEP_ROWS:]) for lead, rows, faulty in runs(paged["Tennessee Eastman"])]
    yield "Tennessee Eastman", short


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
