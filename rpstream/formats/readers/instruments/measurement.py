"""What the spectrometers' files have in common: spectra on one axis, and perhaps several blocks to choose from."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import check_channels, check_whole_size, rows_per_block
from rpstream.formats.cells.channels import axis_names, distinct
from rpstream.formats.job import Job
from rpstream.formats.records import Block, NoRows
from rpstream.formats.wording import listed, quoted


@dataclass(frozen=True)
class Measurement:
    values: NDArray[Any]  # spectra x points
    axis: NDArray[Any] | None
    axis_name: str | None
    unit: str | None  # of the values
    times: list[str] | None = None
    labels: list[str] | None = None

    def blocks(self, job: Job, *notes: str) -> Iterator[Block]:
        count, width = self.values.shape
        check_channels(width)
        if not count or not width:
            raise NoRows("it holds no spectrum")
        if self.axis is not None and (len(self.axis) != width or not np.isfinite(self.axis).all()):
            raise ValueError("its axis does not fit its spectra")
        job.findings.notes = [*filter(None, notes), *([f"values in {quoted(self.unit)}"] if self.unit else [])]
        job.findings.axis_name = self.axis_name
        channels = None if self.axis is None else distinct(axis_names(self.axis))
        labels = self.labels if count > 1 else None  # in a folder, the file's name then serves
        units = [self.unit] * width if self.unit else None
        for start in range(0, count, step := rows_per_block(width)):
            rows = slice(start, start + step)
            with np.errstate(invalid="ignore"):
                values = self.values[rows].astype(float, order="C")
            yield Block(values, channels, self.times and self.times[rows], labels and labels[rows], units=units)


def whole_size(path: Path) -> int:
    """The size of a file that its library reads all at once."""
    check_whole_size(size := path.stat().st_size)
    return size


def require(size: int, needed: int) -> None:
    """The libraries allocate whatever a header asks for, so it is held against the file's size first."""
    if not 0 <= needed <= size:
        raise ValueError(f"{size:,} of {needed:,} bytes")


def choose(names: Sequence[str], noun: str, job: Job) -> tuple[str, str]:
    """The one that --sheet names or else the first, and a note that says so where there is a choice."""
    wanted = job.options.sheet
    chosen = (
        names[0] if wanted is None else next((name for name in names if name.casefold() == wanted.casefold()), None)
    )
    if chosen is None:
        raise InputError(f"no {noun} is called {quoted(wanted or '')}; choose among {listed(names, 8)} with --sheet")
    others = [name for name in names if name != chosen]
    return chosen, f"{noun} {quoted(chosen)}, not {listed(others)} (--sheet)" if others else ""


def moments(start: datetime | None, seconds: Iterable[float]) -> list[str] | None:
    """The times so many seconds after the start. With no start they are those seconds, if they differ."""
    seconds = list(map(float, seconds))
    if start is None:
        return [f"{second:.7g}" for second in seconds] if len(set(seconds)) > 1 else None
    try:
        return [(start + timedelta(seconds=second)).isoformat() for second in seconds]
    except (ValueError, OverflowError):
        return None
