"""Tables whose cells already have types: arrays and Parquet."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rpstream.formats.bytes.sizes import check_channels
from rpstream.formats.cells.numbers import NumberStyle
from rpstream.formats.cells.preview import Preview, Row
from rpstream.formats.cells.seconds import IN_UTC
from rpstream.formats.cells.times import DIGITS
from rpstream.formats.columns.late_tags import TagByTag
from rpstream.formats.columns.roles import Roles, assign_roles
from rpstream.formats.job import Job, Writing
from rpstream.formats.records import BadLine, Block, Floats, Item, NoRows
from rpstream.formats.reshaping.long_reading import read_long
from rpstream.formats.reshaping.upright import lay_flat
from rpstream.formats.wording import quoted

Batch: TypeAlias = NDArray[Any] | list[NDArray[Any]]  # one array for each column, so a matrix comes transposed

_PREVIEW_CELLS, _PREVIEW_ROWS = 2**14, (24, 256)


@dataclass(frozen=True)
class Slices:
    """Batches from a source that can give any stretch of its rows."""

    columns: Callable[[int, int], Batch]
    length: int
    step: int

    def __iter__(self) -> Iterator[Batch]:
        step = max(self.step, _PREVIEW_ROWS[0])
        return (self.columns(start, min(start + step, self.length)) for start in range(0, self.length, step))


def read_typed(
    batches: Iterable[Batch], names: list[str] | None, form: str, job: Job, units: Sequence[str] = ()
) -> Iterator[Item | None]:
    """`batches` that are no iterator may be gone through more than once. `units` are those of all the columns."""
    rest = _filled(batches)
    if (first := next(rest, None)) is None:
        raise NoRows("it has no rows")
    check_channels(len(first))
    style = NumberStyle("," if job.options.decimal == "comma" else ".", missing=job.options.missing)
    count = int(np.clip(_PREVIEW_CELLS // len(first), *_PREVIEW_ROWS))
    if isinstance(first, np.ndarray):
        rows = [list(map(_text, row)) for row in first[:, :count].T.tolist()]
    else:
        rows = list(map(list, zip(*(_texts(column[:count]) for column in first), strict=True)))
    preview = Preview([Row.of(row, style) for row in rows], len(first), names)
    roles, can_repeat = assign_roles(preview, job.options, job.expected), not isinstance(batches, Iterator)

    def lines() -> Iterator[Item]:
        return _items(_filled(batches) if can_repeat else chain([first], rest), roles, style, job)

    if roles.first_tag and can_repeat:
        try:
            next((item for item in lines() if roles.first_tag.is_settled), None)
        except TagByTag as found:
            roles = assign_roles(preview, replace(job.options, tag_column=str(found.column + 1)), job.expected)
    if units and any(own := [units[column] for column in roles.numbers]):
        roles.units = own
    if not roles.long:
        roles.clock.settle(job.other_dates)
    job.findings.notes, job.findings.axis_name = [*filter(None, [form]), *roles.notes], roles.axis_name
    if roles.long:  # such a file is written whole, so its last row is complete
        whole = replace(job, writing=Writing.DONE, holds_last_line=False)
        yield from read_long(lines, roles, whole, can_repeat=can_repeat)
    else:
        items = lines() if roles.first_tag else _items(chain([first], rest), roles, style, job)
        yield from lay_flat(items, roles) if roles.upright else items


def _filled(batches: Iterable[Batch]) -> Iterator[Batch]:
    return (batch for batch in batches if len(batch) and len(batch[0]))


def _cells(column: NDArray[Any], as_text: bool) -> NDArray[Any] | list[str]:
    """A long table's column, kept as an array where that is quicker."""
    if column.dtype.kind in "fiuM" and not as_text:
        return column
    cells = column.tolist()
    return cells if set(map(type, cells)) == {str} else _texts(column)


def _items(batches: Iterable[Batch], roles: Roles, style: NumberStyle, job: Job) -> Iterator[Item]:
    count = 0
    for batch in batches:
        if roles.long:
            as_text = roles.time if len(roles.time) > 1 or roles.clock.kind == DIGITS else ()
            job.findings.afterthoughts["dates"] = roles.clock.note
            yield roles.cells([_cells(batch[column], column in as_text) for column in roles.texts], style, None)
            continue
        faults: dict[int, str] = {}
        with np.errstate(invalid="ignore", over="ignore"):
            if isinstance(batch, np.ndarray):
                values = batch.T[:, roles.numbers].astype(float, order="C")
            else:
                values = np.column_stack([_numbers(batch, column, roles, style, faults) for column in roles.numbers])
        block: Block = roles.block(values, [_texts(batch[column]) for column in roles.texts], style, None)
        job.findings.afterthoughts.update(roles.afterthoughts, dates=roles.clock.note)
        job.findings.date_order = roles.clock.order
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
    if column.dtype.metadata == IN_UTC:
        moments = np.datetime_as_string(column, "us", "UTC").tolist()
        return [moment.replace(".000000", "").replace("NaT", "") for moment in moments]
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
