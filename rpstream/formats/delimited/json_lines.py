"""JSON Lines: each line an array of numbers, or an object of names and values."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import check_channels
from rpstream.formats.cells.numbers import NumberStyle
from rpstream.formats.cells.preview import Preview, Row
from rpstream.formats.columns.roles import assign_roles
from rpstream.formats.columns.selection import matches
from rpstream.formats.delimited.dialect import COMMENT
from rpstream.formats.options import ReadOptions
from rpstream.formats.records import BadLine, Block, Item, NoRows
from rpstream.formats.wording import counted, quoted

_AXIS_KEYS = ("channels", "wavelengths", "wavenumbers", "axis")
_MOST_LATE_KEYS = 100
_PLAIN = {float, int, type(None)}


def is_json_lines(lines: list[str]) -> bool:
    filled = [line.strip() for line in lines if line.strip() and not COMMENT.match(line)][:8]
    if filled and (filled[0] in ("[", "{") or filled[0].startswith(("[[", "[{"))):
        raise InputError("line 1: this is one JSON document; write JSON Lines, one array or object for each row")
    return 2 * sum(not isinstance(_parse(line), str) for line in filled) >= max(1, len(filled))


class JsonParser:
    """The first lines fix the columns. A key that is absent later is a missing value."""

    def __init__(self, lines: list[str], options: ReadOptions, expected: Sequence[str] = ()) -> None:
        self.order = None
        self.late_keys: dict[str, None] = {}
        self.takes_late_tags, self._has_flushed, self._options = False, False, options
        self._late: dict[str, dict[int, float]] = {}  # the readings of late keys in the next block, by row
        self._style = NumberStyle("," if options.decimal == "comma" else ".", missing=options.missing)
        records = [record for record in map(_parse, lines) if not isinstance(record, str) and record]
        shapes = Counter(len(record) if isinstance(record, list) else None for record in records)
        if not shapes:
            raise NoRows("no line is a JSON array or object with values")
        self._length = shapes.most_common(1)[0][0]  # None for objects
        self._keys: list[str] | None = None
        if self._length is None:
            objects = [record for record in records if isinstance(record, dict)]
            counts = Counter(key for record in objects for key in record)
            # An element that few lines have is the excess of a ragged array.
            self._keys = [key for key, count in counts.items() if not key.endswith("]") or 2 * count >= len(objects)]
        self._known = set(self._keys or ())
        self._elements = sum(key.endswith("]") for key in self._known)
        rows = [cells for cells in map(self._cells, records) if not isinstance(cells, str)]
        if not rows:
            raise NoRows("the arrays on its lines differ in length")
        self.header_lines = 0
        names = self._keys
        may_have_header = names is None and options.header != "no" and _parse(lines[0]) == rows[0]
        if may_have_header and (options.header == "yes" or all(isinstance(cell, str) for cell in rows[0])):
            names, self.header_lines = list(map(_text, rows.pop(0))), 1
        if not rows:
            raise NoRows("it has names but no rows")
        check_channels(len(rows[0]))
        self.preview = Preview([Row.of(list(map(_text, row)), self._style) for row in rows], len(rows[0]), names)
        self.roles = assign_roles(self.preview, options, expected)

    def _cells(self, record: list[Any] | dict[str, Any]) -> list[Any] | str:
        if isinstance(record, list):
            if self._length is None:
                return "it is an array, and the other lines are objects"
            return (
                record
                if len(record) == self._length
                else f"it has {counted(len(record), 'value')}, not {self._length:,}"
            )
        if self._keys is None:
            return "it is an object, and the other lines are arrays"
        if record.keys() != self._known:
            if self._known.isdisjoint(record):
                return "it has none of the keys of the first lines"
            elements = sum(key.endswith("]") for key in record)
            if elements and elements != self._elements and any(key.endswith("[0]") for key in record):
                return f"its array has {counted(elements, 'value')}, not {self._elements:,}"
            if len(self.late_keys) < _MOST_LATE_KEYS:
                self.late_keys.update(dict.fromkeys(key for key in record if key not in self._known))
        return list(map(record.get, self._keys))

    def begin(self, line: int, order: list[int] | None) -> None:
        """Every line stands alone, so it does not matter where parsing starts."""

    def time_cells(self, lines: list[str]) -> Iterator[str]:
        for record in map(_parse, lines):
            if not isinstance(record, str) and not isinstance(cells := self._cells(record), str):
                yield _text(cells[self.roles.time[0]])

    def parse(self, lines: list[str], first_line: int) -> Iterator[Item]:
        rows: list[tuple[int, list[Any], list[str]]] = []
        for number, line in enumerate(lines, first_line):
            if not line.strip() or COMMENT.match(line):
                continue
            record = _parse(line)
            cells = record if isinstance(record, str) else self._cells(record)
            values = cells if isinstance(cells, str) else self._numbers(cells)
            if isinstance(values, str):
                yield from self._flush(rows)
                yield BadLine(number, values)
            else:
                if self.late_keys and self.takes_late_tags and isinstance(record, dict):
                    if not self._has_flushed:  # or the first block would fix them as channels
                        yield from self._flush(rows)
                    self._note_late(record, len(rows))
                rows.append((number, values, [_text(cells[column]) for column in self.roles.texts]))
                if len(rows) * len(values) > 2**18:  # absent keys make a row far larger than its line
                    yield from self._flush(rows)
        yield from self._flush(rows)

    def _note_late(self, record: dict[str, Any], row: int) -> None:
        chosen, unwanted = self._options.columns, self._options.exclude
        for key in [key for key in self.late_keys if type(record.get(key)) in (float, int, bool)]:
            is_chosen = not chosen or any(matches(key, pattern) for pattern in chosen)
            if is_chosen and not any(matches(key, pattern) for pattern in unwanted):
                self._late.setdefault(key, {})[row] = (
                    math.nan if record[key] in self._style.missing_numbers else record[key]
                )

    def _numbers(self, cells: list[Any]) -> list[Any] | str:
        values = [cells[column] for column in self.roles.numbers]
        if not _PLAIN.issuperset(map(type, values)):
            for place, value in enumerate(values):
                if type(value) not in _PLAIN:
                    values[place] = self._style.parse(_text(value))
                    if values[place] is None and not self.roles.is_status(self.roles.numbers[place], _text(value)):
                        return f"{quoted(_text(value))} is not a number"
        return values

    def _flush(self, rows: list[tuple[int, list[Any], list[str]]]) -> Iterator[Block]:
        if rows:
            numbers, values, texts = zip(*rows, strict=True)
            rows.clear()
            self._has_flushed = True
            columns = list(map(list, zip(*texts, strict=True)))
            block, late, self._late = (
                self.roles.block(np.array(values, float), columns, self._style, numbers),
                self._late,
                {},
            )
            if late and block.channels:
                more = [[readings.get(row, math.nan) for readings in late.values()] for row in range(len(block))]
                units = block.units and [*block.units, *[""] * len(late)]
                block = replace(
                    block, values=np.hstack([block.values, more]), channels=[*block.channels, *late], units=units
                )
            yield block


def _whole_number(digits: str) -> int | float:
    return int(digits) if len(digits) < 300 else math.copysign(math.inf, -1 if digits[0] == "-" else 1)


_DECODER = json.JSONDecoder(parse_int=_whole_number)


def _parse(line: str) -> list[Any] | dict[str, Any] | str:
    """An array, a flat object, or why the line is neither."""
    try:
        record = _DECODER.decode(line)
        if isinstance(record, dict):
            return _flatten(record)
    except (ValueError, RecursionError):
        return "it is not valid JSON"
    return record if isinstance(record, list) else "it is not a JSON array or object"


def _flatten(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested objects give names like "pump.flow", and arrays "name[0]" unless an axis comes with them."""
    flat: dict[str, Any] = {}
    arrays = {key: value for key, value in record.items() if isinstance(value, list)}
    axis_key = next((key for key in _AXIS_KEYS if key in arrays), None) if len(arrays) == 2 else None
    for key, value in record.items():
        if isinstance(value, dict):
            flat.update(_flatten(value, prefix if key == "values" else f"{prefix}{key}."))
        elif not isinstance(value, list):
            flat[prefix + (key if key.isascii() else _text(key))] = value
        elif axis_key is None or len(value) != len(arrays[axis_key]):
            flat.update({f"{prefix}{key}[{index}]": cell for index, cell in enumerate(value)})
        elif key != axis_key:
            flat.update(zip(map(_text, arrays[axis_key]), value, strict=True))
    return flat


def _text(value: object) -> str:
    if isinstance(value, str):
        return value.encode(errors="replace").decode().strip()  # JSON allows half a surrogate pair; output does not
    return "" if value is None else "[...]" if isinstance(value, list | dict) else str(value)
