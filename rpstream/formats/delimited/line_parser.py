"""Lines of a known layout to rows. numpy parses a clean chunk; any other is taken line by line."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.cells import vocabulary
from rpstream.formats.cells.numbers import find_number_style, has_two_readings
from rpstream.formats.cells.preview import Row
from rpstream.formats.cells.times import has_date
from rpstream.formats.columns.roles import Roles
from rpstream.formats.columns.selection import call
from rpstream.formats.delimited.dialect import COMMENT, Dialect, join_quoted_lines
from rpstream.formats.delimited.other_tables import TableBelow
from rpstream.formats.delimited.outline import Outline
from rpstream.formats.options import ReadOptions
from rpstream.formats.records import BadLine, BadPoint, Block, Floats, Item, Remark
from rpstream.formats.wording import counted, quoted

_SWAP_MARKS = str.maketrans(",.", ".,")
_COMMA_AND_THREE = re.compile(r"\d,\d{3}(?!\d)")
_TWO_READINGS = "could have decimals or thousands; say --decimal comma or --decimal point"
_GAP = "-nAn"  # a NaN to numpy, in a spelling that can be taken out of a label again


class LineParser:
    def __init__(self, dialect: Dialect, outline: Outline, roles: Roles) -> None:
        self._dialect, self._outline, self.roles = dialect, outline, roles
        self._preview = preview = outline.preview
        self.order: list[int] | None = None  # where each column is now, after a second header moved them
        self._text_columns = roles.texts
        self._least_width = max(roles.numbers) + 1
        self._below = TableBelow(preview, bool(roles.time))
        self._usual_width = preview.rows[len(preview.rows) // 2].width
        numeric = set(roles.numbers)
        self._fields: list[tuple[Any, ...]] = []
        for is_numeric, run in groupby(range(self._usual_width), numeric.__contains__):
            columns = list(run)
            if is_numeric:
                self._fields.append((f"n{columns[0]}", float, (len(columns),)))
            else:
                self._fields += [(f"t{column}", object) for column in columns]
        is_in_reach = max(roles.numbers + self._text_columns) < self._usual_width
        self._numeric_headers = [line for line in outline.header_lines if self._has_only_numbers(line)]
        self._is_fast = is_in_reach and roles.numbers == sorted(roles.numbers)

    def begin(self, line: int, order: list[int] | None) -> None:
        """Get ready for the lines after this one."""
        self.order = order
        self._below.begin(line)

    def parse(self, lines: list[str], first_line: int) -> Iterator[Item]:
        numbers: Sequence[int] = range(first_line, first_line + len(lines))
        if not all(lines):
            numbers = [number for number, line in zip(numbers, lines, strict=True) if line]
            lines = list(filter(None, lines))
        if lines and (block := self._parse_clean(lines, numbers)):
            self._below.last_row = numbers[-1]
            yield block
        else:
            self._settle_commas(lines)
            yield from self._parse_one_by_one(lines, numbers)

    def _settle_commas(self, lines: list[str]) -> None:
        """If the first lines held only whole numbers, these may show what the comma in 1,234 is."""
        style, delimiter = self._dialect.numbers, self._dialect.delimiter
        is_open = style.decimal == "." and style.other_mark is None
        if not is_open or not any(_COMMA_AND_THREE.search(line) for line in lines if delimiter != "," or '"' in line):
            return
        rows = [*(row.cells for row in self._preview.rows), *map(self._dialect.split, lines)]
        measured = ((0, [cells[at] for at in self.roles.numbers]) for cells in rows if len(cells) >= self._least_width)
        try:
            found = find_number_style(measured, delimiter, ReadOptions(missing=style.missing))
        except InputError:
            return
        # With no cell that has only one reading, it takes semicolons to vouch for decimal commas.
        if found.other_mark or (found.decimal == "," and delimiter == ";"):
            self._dialect = replace(self._dialect, numbers=found)
            mark = "commas" if found.decimal == "," else "points"
            self.roles.afterthoughts["decimal"] = f"decimal {mark} further down (--decimal)"

    def _has_only_numbers(self, line: str) -> bool:
        cells = self._dialect.split(line)[: self._usual_width]
        return None not in (self._dialect.numbers.parse(cells[at]) for at in self.roles.numbers if at < len(cells))

    def time_cells(self, lines: list[str]) -> Iterator[str]:
        column = self.roles.time[0]
        return (cells[column].strip() for cells in map(self._dialect.split, lines) if len(cells) > column)

    def _parse_clean(self, lines: list[str], numbers: Sequence[int]) -> Block | None:
        if self.order or self._below.names_line or not self._is_fast or lines[0].isspace():
            return None
        if any(header in lines for header in self._numeric_headers):
            return None
        delimiter, has_commas = self._dialect.delimiter, self._dialect.numbers.decimal == ","
        if has_commas:  # swapped rather than replaced, so that 1.234 fails here and text can be restored
            lines = "\n".join(lines).translate(_SWAP_MARKS).split("\n")
            delimiter = delimiter.translate(_SWAP_MARKS)
        table = self._load(lines, delimiter)
        has_gaps = table is None and delimiter != " "
        if has_gaps:
            table = self._load(_with_gaps_filled(lines, delimiter), delimiter)
        if table is None or len(table) != len(lines):
            return None
        runs = [table[name] for name, *_ in self._fields if name[0] == "n"]
        values = runs[0] if len(runs) == 1 else np.hstack(runs)
        texts = [[cell.strip() for cell in table[f"t{column}"].tolist()] for column in self._text_columns]
        if has_commas:
            texts = [[cell.translate(_SWAP_MARKS) for cell in cells] for cells in texts]
        if has_gaps:
            texts = [[cell.replace(_GAP, "") for cell in cells] for cells in texts]
        could_be_empty_rows = has_gaps and np.isnan(values).all(axis=1).any()
        if could_be_empty_rows or self._has_unusual_text(table, texts):
            return None
        return self._block(values, texts, numbers)

    def _load(self, lines: list[str], delimiter: str) -> Any:
        mark = None if delimiter == " " else delimiter
        try:
            return np.loadtxt(lines, self._fields, comments=None, delimiter=mark, quotechar='"', ndmin=1)
        except ValueError:
            return None

    def _has_unusual_text(self, table: Any, texts: list[list[str]]) -> bool:
        """Whether a line that numpy took could be a comment or a total, or has a quote that numpy left in."""
        if self._fields[0][0] == "t0" and any(map(_is_aside, set(table["t0"].tolist()))):
            return True
        return any('"' in "".join(cells) for cells in texts)

    def _parse_one_by_one(self, lines: list[str], numbers: Sequence[int]) -> Iterator[Item]:
        rows: list[tuple[int, list[Any], list[str]]] = []
        for number, line in zip(numbers, join_quoted_lines(lines), strict=True):
            if line in self._outline.header_lines and not self.order:
                self._below.begin(number)
                continue
            cells = self._dialect.split(line)
            if not any(map(str.strip, cells)) or COMMENT.match(line):
                continue
            placed = [cells[place] for place in self.order] if self.order and len(cells) == len(self.order) else cells
            outcome = self._parse_cells(placed, number)
            is_header = line in self._outline.header_lines
            if self._below.names_line and not is_header:
                outcome = self._below.claim(Row.of(cells, self._dialect.numbers), number) or outcome
            if isinstance(outcome, list) and not is_header:
                self._below.last_row = number
                texts = [placed[column].strip() if column < len(placed) else "" for column in self._text_columns]
                rows.append((number, outcome, texts))
                continue
            yield from self._flush(rows)
            if self._takes_as_header(cells) or is_header:
                self._below.begin(number)
            elif isinstance(outcome, BadLine):
                yield self._judged(outcome, Row.of(cells, self._dialect.numbers), number)
        yield from self._flush(rows)

    def _judged(self, bad: BadLine, row: Row, number: int) -> BadLine:
        """New names are held back as a remark, so that a later pass meets them again before their rows."""
        if self._below.notice(row, number) or isinstance(bad, Remark):
            return Remark(number, bad.cause, numbers=row.count)
        if self._below.names_line:
            return Remark(number, bad.cause)
        self._below.last_row = number
        return bad

    def _takes_as_header(self, cells: list[str]) -> bool:
        """A logger that restarts writes its names again, perhaps in another order."""
        names, found = self._preview.names, [cell.strip() for cell in cells]
        if not self._preview.is_named or len(found) != len(names) or sorted(found) != sorted(names):
            return False
        places = {name: place for place, name in enumerate(found)}
        if found != names and len(places) < len(names):
            return False
        self.order = None if found == names else [places[name] for name in names]
        return True

    def _parse_cells(self, cells: list[str], number: int) -> list[Any] | BadLine:
        first = cells[0].strip()
        if vocabulary.TOTAL.fullmatch(first):
            return Remark(number, f"{quoted(first)} is a summary, not an observation")
        width = self._preview.width
        if len(cells) < self._least_width or any(map(str.strip, cells[width:])):
            return self._bad(cells, number, f"it has {counted(len(cells), 'cell')}, not {self._usual_width:,}")
        values = self._dialect.numbers.parse_all([cells[column] for column in self.roles.numbers])
        if None in values:
            for place, column in enumerate(self.roles.numbers):
                if values[place] is None and not self._is_gap(place, cells[column], values):
                    fault = _TWO_READINGS if has_two_readings(cells[column]) else "is not a number"
                    cause = f"{quoted(cells[column].strip())} in {call(self._preview, column)} {fault}"
                    return self._bad(cells, number, cause)
        return values

    def _is_gap(self, place: int, cell: str, values: list[float | None]) -> bool:
        column = self.roles.numbers[place]
        if self.roles.is_status(column, cell):  # a line of nothing but new words is a remark or a header
            return cell.strip() in self.roles.statuses[column] or any(value is not None for value in values)
        if is_event := column in self.roles.unproven and not cell[:1].isdigit():
            self.roles.unproven[column] = True
        return is_event

    def _bad(self, cells: list[str], number: int, cause: str) -> BadLine:
        parse, upright = self._dialect.numbers.parse, self.roles.upright
        first = cells[0].strip()
        if upright and upright.axis is not None and upright.axis < len(cells):
            value = parse(cells[upright.axis])
            if value is not None and math.isfinite(value):
                return BadPoint(number, cause, axis_value=value)
        if (first and parse(first) is not None) or first[:1].isdigit() or has_date(first):
            return BadLine(number, cause)
        filled = [cell for cell in cells if cell.strip()]
        is_labelled_row = self.roles.label == 0 and len(filled) > 1 and parse(filled[1]) is not None
        is_short = len(filled) < self._least_width and len(filled) <= 4
        return Remark(number, cause) if upright or (is_short and not is_labelled_row) else BadLine(number, cause)

    def _flush(self, rows: list[tuple[int, list[Any], list[str]]]) -> Iterator[Block]:
        if rows:
            numbers, values, texts = zip(*rows, strict=True)
            rows.clear()
            yield self._block(np.array(values, dtype=float), list(map(list, zip(*texts, strict=True))), numbers)

    def _block(self, values: Floats, texts: list[list[str]], numbers: Sequence[int]) -> Block:
        return self.roles.block(values, texts, self._dialect.numbers, numbers)


def _is_aside(cell: str) -> bool:
    return not cell[:1].isdigit() and bool(COMMENT.match(cell) or vocabulary.TOTAL.fullmatch(cell.strip()))


def _with_gaps_filled(lines: list[str], mark: str) -> list[str]:
    """The lines with a NaN in each empty cell, which numpy would refuse."""
    text = "\n" + "\n".join(lines) + "\n"
    for before, after in ((mark, mark), (mark, mark), (mark, "\n"), ("\n", mark)):  # twice, as gaps share a mark
        text = text.replace(before + after, before + _GAP + after)
    return text[1:-1].split("\n")
