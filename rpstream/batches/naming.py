"""Whatever a user calls good batches, or the batch of a row, as names and rows."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from numbers import Real
from typing import Any

import numpy as np

from rpstream.errors import InputError


def name_of(cell: Any) -> str:
    """7 and 7.0 are one batch. A missing cell gives "", the name of none.

    >>> name_of(7.0), name_of("B-12"), name_of(float("nan")), name_of(None)
    ('7', 'B-12', '', '')
    """
    if isinstance(cell, Real) and float(cell).is_integer():
        return str(int(cell))  # type: ignore[call-overload]
    return "" if cell is None or str(cell) in ("nan", "<NA>", "NaT") else str(cell)


def runs_of(names: Sequence[str]) -> Iterator[tuple[str, slice]]:
    start = 0
    for name, run in groupby(names):
        yield name, slice(start, start := start + len(list(run)))


def take_names(rows: Any, given: Any, column: str | None) -> tuple[Any, Any]:
    """The rows without a frame's `column`, and the names: those `given`, that column's, or a table's own."""
    own = getattr(rows, "batches", None) if hasattr(rows, "skipped") else None
    if column is not None and column in getattr(rows, "columns", ()):
        rows, own = rows.drop(columns=column) if hasattr(rows, "iloc") else rows.drop(column), rows[column]
    return rows, own if given is None else given


def names_for(names: Any, count: int) -> list[str]:
    """One for each of `count` rows, from as many or from one."""
    if names is None and count:
        raise InputError("this stream is judged by its batches, and these rows do not say which they are from")
    if isinstance(names, str) or not hasattr(names, "__len__"):
        return [name_of(names)] * count
    if len(names) != count:
        raise InputError(f"there are {len(names):,} batch names for {count:,} rows")
    return list(map(name_of, names))


def split(values: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    """A name that comes again later is another batch, as a counter that starts anew gives."""
    batches: dict[str, np.ndarray] = {}
    for name, rows in runs_of(names):
        if name:
            batches[f"{name} (from row {rows.start})" if name in batches else name] = values[rows]
    return batches


def each_of(good: Any) -> Iterator[tuple[str, Any]]:
    """From a mapping, or from a list, whose batches are named by their places."""
    if isinstance(good, str) or hasattr(good, "columns") or hasattr(good, "skipped") or not hasattr(good, "__iter__"):
        raise InputError("good batches are a list or a mapping of them, or a frame or a table with a batch_column")
    return ((name_of(name), rows) for name, rows in (good.items() if isinstance(good, Mapping) else enumerate(good)))
