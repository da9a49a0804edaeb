"""The lines of a long table to columns of cells. What a cell means is left to those who know its tag."""

import re
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from rpstream.formats.cells.in_bulk import Bytes, characters, distinct_cells, texts_of
from rpstream.formats.cells.preview import Row
from rpstream.formats.columns.roles import Cells, Roles
from rpstream.formats.delimited.dialect import COMMENT, Dialect, join_quoted_lines
from rpstream.formats.delimited.other_tables import TableBelow
from rpstream.formats.delimited.outline import Outline
from rpstream.formats.records import BadLine, Item, Remark
from rpstream.formats.wording import counted

_COMMENT_MARKS = "#/%!`"
_DIGIT = re.compile(r"\d")
_LONGEST_QUICK_CELL = 512  # bytes


class CellParser:
    order = None  # a header that moves the columns starts another table

    def __init__(self, dialect: Dialect, outline: Outline, roles: Roles) -> None:
        assert roles.long is not None
        self._dialect, self._headers, self.roles = dialect, outline.header_lines, roles
        self._width, self._columns = outline.preview.width, roles.texts
        # Cells may be absent from the end of a line only where their tags have simply ended.
        self._least_width = 2 if roles.long.own_times else max({*self._columns} - {roles.long.unit}) + 1
        self._times = roles.long.own_times or roles.time[:1]
        self._usual_width = outline.preview.rows[len(outline.preview.rows) // 2].width
        self._room = {column: max(map(len, outline.preview.cells(column))) // 8 * 8 + 8 for column in self._columns}
        self._below = TableBelow(outline.preview, is_timed=True)

    def begin(self, line: int, order: list[int] | None) -> None:
        self._below.begin(line)

    def parse(self, lines: list[str], first_line: int) -> Iterator[Item]:
        numbers = range(first_line, first_line + len(lines))
        if not self._below.names_line and (cells := self._parse_clean(lines, numbers)):
            yield cells
        else:
            yield from self._parse_one_by_one(lines, numbers)

    def _parse_clean(self, lines: list[str], numbers: Sequence[int]) -> Cells | None:
        text, delimiter = "\n" + "\n".join(lines), self._dialect.delimiter
        has_comments = any(mark in text and f"\n{mark}" in text for mark in _COMMENT_MARKS)
        if has_comments or not all(lines) or any(header in lines for header in self._headers):
            is_row = [bool(line) and line not in self._headers and not COMMENT.match(line) for line in lines]
            lines, numbers = list(compress(lines, is_row)), list(compress(numbers, is_row))
        has_loose_quotes = '"' in text and delimiter != " " and f'{delimiter} "' in text  # numpy leaves them in
        if not lines or lines[0].isspace() or has_loose_quotes:
            return None
        if not text.isascii():
            if delimiter == " " or not delimiter.isascii():
                return None
            lines = "\n".join(lines).encode(errors="replace").decode("latin-1").split("\n")  # which numpy makes bytes
        columns = self._load(lines)
        if columns is None or len(columns[0]) != len(lines):
            return None
        times = columns[0][characters(columns[0])[:, 0] - np.uint8(ord("0")) > 9]
        if len(times) and not all(map(_DIGIT.search, texts_of(distinct_cells(times)[0]))):
            return None  # words in place of a time
        self._below.last_row = numbers[-1]
        return self.roles.cells(columns, self._dialect.numbers, numbers)

    def _load(self, lines: list[str]) -> list[Bytes] | None:
        """numpy cuts a cell to its column's room without a word, so a column that is full gets more."""
        mark = None if self._dialect.delimiter == " " else self._dialect.delimiter
        room = dict(self._room)
        while max(room.values()) <= _LONGEST_QUICK_CELL:
            fields = [(str(column), f"S{room.get(column, 1)}") for column in range(self._usual_width)]
            try:
                table = np.loadtxt(lines, fields, comments=None, delimiter=mark, quotechar='"', ndmin=1)
                columns = {column: np.ascontiguousarray(table[str(column)]) for column in room}
            except ValueError:
                return None
            if not (full := [column for column in room if characters(columns[column])[:, -1].any()]):
                self._room = room
                return [columns[column] for column in self._columns]
            room |= {column: 2 * room[column] for column in full}
        return None

    def _parse_one_by_one(self, lines: list[str], numbers: Sequence[int]) -> Iterator[Item]:
        rows: list[tuple[int, list[str]]] = []
        for number, line in zip(numbers, join_quoted_lines(lines), strict=True):
            if line in self._headers:
                self._below.begin(number)
                continue
            cells = self._dialect.split(line)
            if COMMENT.match(line) or not any(map(str.isalnum, line)):
                continue
            fits = len(cells) >= self._least_width and not "".join(cells[self._width :]).strip()
            if fits:
                cells += [""] * (self._width - len(cells))
            has_time = fits and any(_DIGIT.search(cells[column]) for column in self._times)
            if bad := self._fault(cells, number, fits, has_time):
                yield from self._flush(rows)
                yield bad
            else:
                self._below.last_row = number
                rows.append((number, cells))
        yield from self._flush(rows)

    def _fault(self, cells: list[str], number: int, fits: bool, has_time: bool) -> BadLine | None:
        if has_time and not self._below.names_line:
            return None
        row = Row.of(cells, self._dialect.numbers)
        if self._below.names_line and (remark := self._below.claim(row, number)):
            return remark
        if has_time:
            return None
        cause = "it has no time" if fits else f"it has {counted(len(cells), 'cell')}, not {self._width:,}"
        if self._below.notice(row, number) or not (row.times or cells[0].strip()[:1].isdigit()):
            return Remark(number, cause)
        self._below.last_row = number
        return BadLine(number, cause)

    def _flush(self, rows: list[tuple[int, list[str]]]) -> Iterator[Item]:
        if rows:
            columns = [[cells[column] for _, cells in rows] for column in self._columns]
            numbers = [number for number, _ in rows]
            rows.clear()
            yield self.roles.cells(columns, self._dialect.numbers, numbers)
