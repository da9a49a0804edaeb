"""The real streams on which pages are counted, from the folder that RPSTREAM_DATA names."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rpstream import read

SETTLING = 4000  # rows of a long stream in which nothing is counted


class Stream(NamedTuple):
    rows: np.ndarray
    times: np.ndarray | None = None
    faulty: np.ndarray | None = None
    lead: int = SETTLING


def data_folder() -> Path:
    if not (folder := os.environ.get("RPSTREAM_DATA")):
        sys.exit("This needs the public data in the folder that RPSTREAM_DATA names; see docs/contributing.md.")
    return Path(folder)


def _archive(path: Path) -> Stream:
    with np.load(path) as file:
        times = file["times"].astype(float) if "times" in file else None
        return Stream(file["rows"].astype(float), times, file.get("faulty"), int(file.get("train", SETTLING)))


def ordinary(folder: Path) -> dict[str, Stream]:
    """Streams with no labels."""
    return {p.stem.replace("_", " ").capitalize(): _archive(p) for p in sorted((folder / "ordinary").glob("*.npz"))}


def labelled(folder: Path) -> dict[str, list[Stream]]:
    """Each source's runs."""
    table = read(folder / "server_metrics.csv.gz").values
    sources = {"Server metrics": [Stream(table[:, :-1], None, table[:, -1] > 0, len(table) // 2)]}
    sources["Drinking water"] = [_archive(folder / "streams/water.npz")._replace(times=None)]

    good = np.vstack([np.loadtxt(folder / "tep/d00.dat.gz").T, np.loadtxt(folder / "tep/d00_te.dat.gz")])
    runs = [np.vstack([good, np.loadtxt(folder / f"tep/d{fault:02d}_te.dat.gz")]) for fault in range(1, 22)]
    sources["Tennessee Eastman"] = [Stream(rows, None, np.arange(len(rows)) >= len(good) + 160, 500) for rows in runs]

    tables = [read(path).values for path in sorted((folder / "skab").glob("*-[0-9]*.csv"))]
    sources["SKAB"] = [Stream(table[:, :8], None, table[:, 8] > 0, 400) for table in tables]

    wells, well = _archive(folder / "streams/oil_wells.npz"), np.load(folder / "streams/oil_wells.npz")["run"]
    runs = [(wells.rows[well == number], wells.faulty[well == number]) for number in np.unique(well)]
    sources["Oil wells"] = [Stream(rows[:, ~np.isnan(rows).all(axis=0)], None, faulty, 128) for rows, faulty in runs]

    for site in ("main_street", "tony_grove"):
        sources[f"River, {site.replace('_', ' ').title()}"] = [_archive(folder / f"streams/river_{site}.npz")]
    return sources
