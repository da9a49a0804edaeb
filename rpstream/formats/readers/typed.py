"""Tables whose cells already have types: arrays and Parquet."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rpstream.formats.bytes.sizes import check_channels
from rpstream.formats.cells.numbers import NumberStyle
from rpstream.formats.cells.preview import Preview, Row
from rpstream.formats.columns.roles import Roles, assign_roles
from rpstream.formats.job import Job
from rpstream.formats.records import BadLine, Block, Floats, Item, NoRows
from rpstream.formats.reshaping.upright import lay_flat
from rpstream.formats.wording import quoted

Batch: TypeAlias = NDArray[Any] | list[NDArray[Any]]  # one array for each column, so a matrix comes transposed

_PREVIEW_CELLS, _PREVIEW_ROWS = 2**14, (24, 256)


def read_typed(batches: Iterable[Batch], names: list[str] | None, form: str, job: Job) -> Iterator[Item | None]:
    batches = (batch for batch in batches if len(batch) and len(batch[0]))
    if (first := next(batches, None)) is None:
        raise NoRows("it has no rows")
    check_channels(len(first))
    style = NumberStyle("," if job.options.decimal == "comma" else ".", missing=job.options.missing)
    count = int(np.clip(_PREVIEW_CELLS // len(first), *_PREVIEW_ROWS))
    if isinstance(first, np.ndarray):
        rows = [list(map(_text, row)) for row in first[:, :count].T.tolist()]
    else:
        rows = list(map(list, zip(*(_texts(column[:count]) for column in first), strict=True)))
    roles = assign_roles(Preview([Row.of(row, style) for row in rows], len(first), names), job.options, job.expected)
    job.findings.notes, job.findings.axis_name = [form, *roles.notes], roles.axis_name
    items = _items(chain([first], batches), roles, style, job)
    yield from lay_flat(items, roles) if roles.upright else items


def _items(batches: Iterable[Batch], roles: Roles, style: NumberStyle, job: Job) -> Iterator[Item]:
    count = 0
    for batch in batches:
        faults: dict[int, str] = {}
        with np.errstate(invalid="ignore", over="ignore"):
            if isinstance(batch, np.ndarray):
                values = batch.T[:, roles.numbers].astype(float, order="C")
            else:
                values = np.column_stack([_numbers(batch, column, roles, style, faults) for column in roles.numbers])
        block: Block = roles.block(values, [_texts(batch[column]) for column in roles.texts], style, None)
        job.findings.afterthoughts.update(roles.afterthoughts, dates=roles.clock.note)
        start = 0
        for row in sorted(faults):
            if row > start:
                yield block.part(start, row)
            yield BadLine(None, f"row {count + row + 1:,}: {quoted(faults[row])} is not a number")
            start = row + 1
        if start < len(block):
            yield block.part(start)
        count += len(block)


def _numbers(batch: Batch, column: int, roles: Roles, style: NumberStyle, faults: dict[int, str]) -> Floats:
    if batch[column].dtype.kind in "fiub":
        return batch[column].astype(float)
    cells = _texts(batch[column])
    numbers = style.parse_all(cells)
    words = {row: cells[row] for row, number in enumerate(numbers) if number is None}
    faults.update({row: word for row, word in words.items() if not roles.is_status(column, word)})
    return np.array(numbers, dtype=float)


def _texts(column: NDArray[Any]) -> list[str]:
    if column.dtype.kind == "M":
        return [
            moment.isoformat() if hasattr(moment, "isoformat") else "" for moment in column.astype("M8[us]").tolist()
        ]
    if column.dtype.kind == "m":
        column = column / np.timedelta64(1, "s")
    return list(map(_text, column.tolist()))


def _text(value: Any) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else value.isoformat() if hasattr(value, "isoformat") else str(value).strip()
