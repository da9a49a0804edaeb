"""`watch --verdicts`: one line for every row, as CSV or Parquet."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from rpstream.errors import InputError, missing_extra
from rpstream.events.event import Event
from rpstream.formats import Block
from rpstream.monitor.verdict import Verdicts

COLUMNS = {
    "row": "int64",
    "time": "string",
    "label": "string",
    "status": "string",
    "score": "float64",
    "reasons": "string",
    "regime": "int64",
    "channel": "string",
    "deviation": "float64",
    "alarms": "string",
    "model": "string",
}
GROUP_ROWS = 65_536
_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")

Line = tuple[Any, ...]


def check_verdict_file(path: Path, goes_on: bool) -> None:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"--verdicts {path}: the name must end in .csv or .parquet")
    if goes_on and path.suffix.lower() == ".parquet" and path.exists():
        raise InputError(f"--verdicts {path}: a Parquet file cannot be added to; choose a new name, or use CSV")


class VerdictFile:
    """It is opened at its first row, so a run that is refused leaves an older file as it was."""

    def __init__(self, path: Path, goes_on: bool, standing: Sequence[Event]) -> None:
        self._writer = _Parquet(path) if path.suffix.lower() == ".parquet" else _Csv(path, goes_on)
        self._standing = [alarm["alarm"] for alarm in standing]

    def add(self, first: int, block: Block, verdicts: Verdicts, events: Sequence[Event], model: str) -> None:
        changes = [event for event in reversed(events) if event["kind"] == "alarm"]
        tested, worst = verdicts.channels, np.abs(verdicts.deviations).argmax(axis=1)
        sizes, lines = verdicts.deviations[np.arange(len(worst)), worst].tolist(), []
        for at, (verdict, size) in enumerate(zip(verdicts, sizes, strict=True)):
            while changes and changes[-1]["row"] <= first + at:
                self.note([changes.pop()])
            marks = [column[at] or None if column else None for column in (block.times, block.labels)]
            judged = (
                verdict.status,
                verdict.score if verdict.regime else None,
                " ".join(verdict.reasons),
                verdict.regime,
            )
            blamed = (str(tested[worst[at]]), float(f"{size:.4g}")) if size else (None, None)
            lines.append((first + at, *marks, *judged, *blamed, " ".join(map(str, self._standing)), model))
        self._writer.write(lines)

    def note(self, events: Sequence[Event]) -> None:
        for event in events:
            if event["kind"] == "alarm" and event["state"] == "raised":
                self._standing.append(event["alarm"])
            elif event["kind"] == "alarm" and event["state"] == "cleared":
                self._standing.remove(event["alarm"])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()


class _Csv:
    def __init__(self, path: Path, goes_on: bool) -> None:
        self._path, self._mode = path, "a" if goes_on else "w"

    def write(self, lines: list[Line]) -> None:
        # The byte-order mark makes spreadsheets read UTF-8. Python writes it only at the start of a file.
        with self._path.open(self._mode, newline="", encoding="utf-8-sig", errors="backslashreplace") as file:
            header = [] if file.tell() else [tuple(COLUMNS)]
            csv.writer(file).writerows([*header, *(map(_as_text, line) for line in lines)])
        self._mode = "a"

    def close(self) -> None:
        pass


class _Parquet:
    def __init__(self, path: Path) -> None:
        try:
            import pyarrow
            import pyarrow.parquet
        except ImportError:
            raise InputError(missing_extra("a Parquet file of verdicts", "parquet")) from None
        self._arrow, self._path, self._schema = pyarrow, path, pyarrow.schema(list(COLUMNS.items()))
        self._file: Any = None
        self._lines: list[Line] = []

    def write(self, lines: list[Line]) -> None:
        self._lines += lines
        if len(self._lines) >= GROUP_ROWS:
            self._flush()

    def close(self) -> None:
        self._flush()
        if self._file:
            self._file.close()

    def _flush(self) -> None:
        if self._lines:
            self._file = self._file or self._arrow.parquet.ParquetWriter(self._path, self._schema)
            columns = [[_encodable(cell) for cell in column] for column in zip(*self._lines, strict=True)]
            self._file.write_table(self._arrow.table(columns, schema=self._schema))
            self._lines = []


def _as_text(cell: Any) -> Any:
    """A spreadsheet shows text that starts with an apostrophe as it is, and would run the rest as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_STARTS_A_FORMULA) else cell


def _encodable(cell: Any) -> Any:
    return cell.encode(errors="backslashreplace").decode() if isinstance(cell, str) else cell
