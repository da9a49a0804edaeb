"""The lines of a long table to columns of cells. What a cell means is left to those who know its tag."""

from collections.abc import Iterator, Sequence

import numpy as np

from rpstream.formats.cells.preview import Row
from rpstream.formats.columns.roles import Roles
from rpstream.formats.delimited.dialect import COMMENT, Dialect, join_quoted_lines
from rpstream.formats.delimited.other_tables import TableBelow
from rpstream.formats.delimited.outline import Outline
from rpstream.formats.records import BadLine, Item, Remark
from rpstream.formats.wording import counted

_COMMENT_STARTS = ("\n#", "\n//", "\n%", "\n!", "\n`")


class CellParser:
    order = None  # a header that moves the columns starts another table

    def __init__(self, dialect: Dialect, outline: Outline, roles: Roles) -> None:
        assert roles.long is not None
        self._dialect, self._headers, self.roles = dialect, outline.header_lines, roles
        self._width, self._columns = outline.preview.width, roles.texts
        # Cells may be absent from the end of a line only where their tags have simply ended.
        self._least_width = 2 if roles.long.own_times else max(self._columns) + 1
        self._below = TableBelow(outline.preview, is_timed=True)

    def begin(self, line: int, order: list[int] | None) -> None:
        self._below.begin(line)

    def parse(self, lines: list[str], first_line: int) -> Iterator[Item]:
        numbers = range(first_line, first_line + len(lines))
        if lines and (columns := self._split_clean(lines)):
            self._below.last_row = numbers[-1]
            yield self.roles.cells(columns, self._dialect.numbers, numbers)
        else:
            yield from self._parse_one_by_one(lines, numbers)

    def _split_clean(self, lines: list[str]) -> list[list[str]] | None:
        text, delimiter = "\n" + "\n".join(lines), self._dialect.delimiter
        has_asides = any(start[1] in text and start in text for start in _COMMENT_STARTS)
        if has_asides or self._below.names_line or not lines[0].strip() or not self._headers.isdisjoint(lines):
            return None
        try:
            mark = None if delimiter == " " else delimiter
            table = np.loadtxt(lines, object, comments=None, delimiter=mark, quotechar='"', ndmin=2)
        except ValueError:
            return None
        if len(table) != len(lines) or not max(self._columns) < table.shape[1] <= self._width:
            return None
        columns = [table[:, column].tolist() for column in self._columns]
        has_words = max(columns[0])[:1].isalpha() and not all(map(_has_digit, set(columns[0])))
        if has_words or f'{delimiter} "' in text:
            return None  # a quote after a blank, which numpy leaves in, or words in place of a time
        return columns

    def _parse_one_by_one(self, lines: list[str], numbers: Sequence[int]) -> Iterator[Item]:
        rows: list[tuple[int, list[str]]] = []
        for number, line in zip(numbers, join_quoted_lines(lines), strict=True):
            if line in self._headers:
                self._below.begin(number)
                continue
            cells = self._dialect.split(line)
            if COMMENT.match(line) or not "".join(cells).strip():
                continue
            fits = len(cells) >= self._least_width and not "".join(cells[self._width :]).strip()
            if fits:
                cells += [""] * (self._width - len(cells))
            has_time = fits and (
                self._least_width == 2
                or cells[self._columns[0]].strip()[:1].isdigit()
                or _has_digit(cells[self._columns[0]])
            )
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


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))
