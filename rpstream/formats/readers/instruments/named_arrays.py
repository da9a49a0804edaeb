"""Finding the table among a file's named arrays, and the vectors that give its axis, times and labels."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import MAX_CHANNELS, check_channels, check_whole_size, rows_per_block
from rpstream.formats.cells import series, vocabulary
from rpstream.formats.cells.channels import axis_names
from rpstream.formats.job import Job, Writing
from rpstream.formats.readers.typed import Batch, Slices, read_typed
from rpstream.formats.records import BadLine, Item, NoRows
from rpstream.formats.wording import listed, quoted

_CLEARLY_LARGER = 4  # times the next, for an array to be the table with no word from the user
_MOST_ARRAYS = MAX_CHANNELS // 100


@dataclass(frozen=True, eq=False)
class Array:
    name: str  # with slashes between groups
    shape: tuple[int, ...]  # without dimensions of length 1
    dtype: np.dtype[Any]
    part: Callable[[slice], NDArray[Any]]  # along the first of them
    unit: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.shape) * len(self.dtype.names or "1")

    @property
    def title(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def is_text(self) -> bool:
        return self.dtype.kind in "OSU"

    def whole(self) -> NDArray[Any]:
        check_whole_size(self.size * max(8, self.dtype.itemsize))
        return self.part(slice(self.shape[0]))


def check_count(arrays: int) -> None:
    if arrays > _MOST_ARRAYS:
        raise InputError(f"it has over {_MOST_ARRAYS:,} arrays; save the observations as the rows of one")


def read_arrays(arrays: list[Array], job: Job) -> Iterator[Item | None]:
    arrays = [array for array in arrays if array.shape and array.size]
    vectors = [array for array in arrays if len(array.shape) == 1 and not array.dtype.names]
    chosen = _choose(arrays, vectors, job.options.sheet)
    job = replace(job, options=replace(job.options, decimal="point"))
    if chosen[0].dtype.names:
        used, items = chosen, _records(chosen[0], job)
    elif len(chosen[0].shape) == 1:
        used, items = chosen, _columns(chosen, job)
    else:
        used, items = _matrix(chosen[0], vectors, job)
    others = [array.name for array in arrays if array not in used]
    job.findings.afterthoughts["arrays"] = f"left out {listed(others)} (--sheet)" if others else ""
    yield from items
    yield from much_left_out(_numbers_in(used), _numbers_in(arrays), job)


def _numbers_in(arrays: list[Array]) -> int:
    return sum(array.size for array in arrays if not array.is_text)


def much_left_out(used: int, present: int, job: Job) -> Iterator[BadLine]:
    if 2 * used <= present and job.options.sheet is None and job.writing is Writing.DONE:
        yield BadLine(None, f"only {used:,} of its {present:,} values were read; --sheet says which are meant")


def _choose(arrays: list[Array], vectors: list[Array], wanted: str | None) -> list[Array]:
    """One matrix or array of records, or vectors of one length in one group."""
    if wanted is not None:
        name = wanted.strip("/")
        within = [array for array in arrays if f"{array.name}/".startswith(f"{name}/")]
        if not (within := within or [array for array in arrays if array.title == name]):
            raise InputError(f"no array is called {quoted(wanted)}; {_choice(arrays)}")
        arrays, vectors = within, [array for array in vectors if array in within]
    tables = [[array] for array in arrays if array.dtype.names or (len(array.shape) > 1 and not array.is_text)]
    largest = max((array for (array,) in tables), key=lambda array: array.size, default=None)
    alike = defaultdict[tuple[str, int], list[Array]](list)
    for vector in vectors:
        if largest is None or vector.shape[0] not in largest.shape:
            alike[vector.name.rpartition("/")[0], vector.shape[0]].append(vector)
    tables += alike.values()
    if len(tables) > 1 and all(len(table) == 1 and len(table[0].shape) == 1 for table in tables):
        tables = [[*vectors]] if len({vector.shape for vector in vectors}) == 1 else tables  # a group for each sensor
    sizes = sorted((_numbers_in(table), at) for at, table in enumerate(tables))
    if not sizes or not sizes[-1][0]:
        raise NoRows("it holds no array of numbers")
    if len(sizes) > 1 and sizes[-1][0] < _CLEARLY_LARGER * sizes[-2][0]:
        raise InputError(f"more than one array could be the table; {_choice([tables[at][0] for _, at in sizes[::-1]])}")
    return tables[sizes[-1][1]]


def _choice(arrays: list[Array]) -> str:
    return f"choose among {listed([array.name for array in arrays], 8)} with --sheet"


def _records(array: Array, job: Job) -> Iterator[Item | None]:
    fields = list(array.dtype.names or ())
    if len(array.shape) > 1 or any(array.dtype[name].shape or array.dtype[name].names for name in fields):
        raise InputError(
            f"the records of {quoted(array.name)} are nested; save a 2-D array, or records of single values"
        )

    def columns(start: int, stop: int) -> Batch:
        part = array.part(slice(start, stop))
        return [part[name] for name in fields]

    batches = Slices(columns, array.shape[0], rows_per_block(max(len(fields), array.dtype.itemsize // 8)))
    return read_typed(batches, fields, f"array {quoted(array.name)}", job)


def _columns(vectors: list[Array], job: Job) -> Iterator[Item | None]:
    vectors = sorted(vectors, key=lambda vector: not (_is_axis(vector) or _is_time(vector)))
    names = [vector.title for vector in vectors]
    if len(set(names)) < len(names):
        names = [vector.name for vector in vectors]

    def columns(start: int, stop: int) -> Batch:
        return [vector.part(slice(start, stop)) for vector in vectors]

    batches = Slices(columns, vectors[0].shape[0], rows_per_block(len(vectors)))
    form = f"arrays {listed([vector.name for vector in vectors])}"
    return read_typed(batches, names, form, job, [vector.unit for vector in vectors])


def _is_axis(vector: Array) -> bool:
    return bool(
        vocabulary.SPECTRAL_AXIS.search(f"{vector.title} {vector.unit}") or vocabulary.AXIS.fullmatch(vector.title)
    )


def _is_time(vector: Array) -> bool:
    is_named = vocabulary.TIME.fullmatch(vector.title) or vocabulary.TIME_WORD.search(vector.title)
    return bool(is_named) or vector.dtype.kind == "M"


def _matrix(table: Array, vectors: list[Array], job: Job) -> tuple[list[Array], Iterator[Item | None]]:
    """Its last dimension is the channels, unless a vector shows that the first is. The others count the rows."""
    vectors = sorted(vectors, key=lambda vector: _kinship(vector, table), reverse=True)
    first, last = (_names(vectors, length) for length in (table.shape[0], table.shape[-1]))
    times = [vector.shape[0] for vector in vectors if _is_time(vector)]
    has_axis_first = first is not None and _is_axis(first[0]) and not (last and _is_axis(last[0]))
    has_times_last = table.shape[-1] in times and table.shape[0] not in times
    is_turned = table.shape[0] != table.shape[-1] and (has_axis_first or has_times_last)
    is_turned = is_turned if job.options.orient == "auto" else job.options.orient == "columns"
    naming, width = (first, table.shape[0]) if is_turned else (last, table.shape[-1])
    check_channels(width)
    count, step = table.size // width, rows_per_block(width)
    is_streamed = len(table.shape) == 2 and not is_turned
    whole = None if is_streamed else np.moveaxis(table.whole(), 0 if is_turned else -1, -1).reshape(-1, width)
    beside = [vector for vector in vectors if vector.shape[0] == count and not (naming and vector is naming[0])]
    beside = [
        *[vector for vector in beside if _is_time(vector)][:1],
        *[vector for vector in beside if vector.is_text and vector.title != job.options.batch_column][:1],
        *[vector for vector in beside if vector.title == job.options.batch_column][:1],
    ]
    beside = list(dict.fromkeys(beside))

    def columns(start: int, stop: int) -> Batch:
        part = (table.part(slice(start, stop)) if whole is None else whole[start:stop]).T
        return [*(vector.part(slice(start, stop)) for vector in beside), *part] if beside else part

    names = naming[1] if naming else [f"column {at + 1}" for at in range(width)] if beside else None
    names = names and [*("time" if _is_time(vector) else vector.title for vector in beside), *names]
    form = f"array {quoted(table.name)}" + (", one observation a column" if is_turned else "")
    form += f"; channel names from {quoted(naming[0].name)}" if naming else ""
    if naming or is_turned or len(table.shape) > 2:
        job = replace(job, options=replace(job.options, orient="rows"))

    def items() -> Iterator[Item | None]:
        for item in read_typed(
            Slices(columns, count, step), names, form, job, [""] * len(beside) + [table.unit] * width
        ):
            if naming and not naming[0].is_text:
                job.findings.axis_name = naming[0].title + (f" ({naming[0].unit})" if naming[0].unit else "")
            yield item

    return [table, *beside, *([naming[0]] if naming else [])], items()


def _kinship(vector: Array, table: Array) -> int:
    """How far their names agree, so that a table's own group comes before others."""
    return len(list(takewhile(bool, map(str.__eq__, vector.name, table.name))))


def _names(vectors: list[Array], length: int) -> tuple[Array, list[str]] | None:
    """A vector of this length that could name channels, and those names."""
    fitting = [vector for vector in vectors if vector.shape[0] == length and not _is_time(vector)]
    for vector in sorted(fitting, key=lambda vector: not _is_axis(vector)):
        cells = vector.whole()
        if vector.is_text:
            return vector, [
                cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell).strip() for cell in cells
            ]
        if (np.abs(cells) < 1e150).all() and series.runs_one_way(cells.astype(float)):
            return vector, axis_names(cells)
    return None
