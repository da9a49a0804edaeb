"""Which mark separates the cells of a line."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from rpstream.formats.cells.numbers import NumberStyle, find_number_style
from rpstream.formats.cells.times import looks_like_time
from rpstream.formats.options import DELIMITER_NAMES, ReadOptions

COMMENT = re.compile(r"\s*(#(?!\d|N/A|[A-Z/0]+[!?])|//|[%!] |```)")
_DECLARED = re.compile(r'"?sep=([^\w\s"]|\t)"?[,;\t ]*')  # the line that tells Excel
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+)')
_NUMBERS_RUN_TOGETHER = re.compile(r"(?=.*\d[,;|\s]+[-+]?\d)[-+\d.,;:/|\seE]+")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"[^"]*$')
_EITHER_MARK = NumberStyle(other_mark="decimal")
_LINES_TRIED, _CELLS_TRIED, _CELLS_FOR_STYLE = 48, 16, 1500
_MOST_LINES_IN_A_CELL = 8


@dataclass(frozen=True)
class Dialect:
    delimiter: str  # a space stands for any run of blanks
    numbers: NumberStyle

    def split(self, line: str) -> list[str]:
        return split(line, self.delimiter)

    def __str__(self) -> str:
        name = next((name for name, mark in DELIMITER_NAMES.items() if mark == self.delimiter), repr(self.delimiter))
        return f"{name}-separated" + (" with decimal commas" if self.numbers.decimal == "," else "")


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else line.split(delimiter)
    if delimiter == " ":
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell over the csv module's limit, which is no number either way
        return line.split(delimiter)


def join_quoted_lines(lines: list[str]) -> list[str]:
    """Put a quoted cell that spans lines on the first of them, and blank the others, so that line numbers hold."""
    joined = list(lines)
    for start, line in enumerate(joined):
        if '"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line.replace('""', "")):
            for end in range(start + 1, min(start + _MOST_LINES_IN_A_CELL, len(joined))):
                if joined[end].count('"') % 2:
                    if not _OPEN_QUOTE.search(joined[end].replace('""', "")):
                        joined[start : end + 1] = [" ".join(joined[start : end + 1])] + [""] * (end - start)
                    break
    return joined


def find_dialect(lines: list[str], options: ReadOptions) -> Dialect:
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip() and not COMMENT.match(line)]
    declared = _DECLARED.fullmatch(filled[0][1]) if filled else None
    tried = [line for _, line in filled[:: -max(1, len(filled) // _LINES_TRIED)]]
    delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(tried, options))
    rows = [(number, split(line, delimiter)) for number, line in filled]
    widths = Counter[int]()
    for _, cells in rows:
        widths[len(cells)] += len(cells)
    width = max(widths, key=widths.__getitem__, default=1)
    # The table's own cells decide: the lines above it often follow another convention.
    table = [(number, cells) for number, cells in rows if len(cells) == width and not _is_setting(cells, rows[-1][1])]
    stride = max(1, len(table) * width // _CELLS_FOR_STYLE) | 1
    thinned = [(number, cells[::stride]) for number, cells in table] if width > 64 else table[::stride]
    return Dialect(delimiter, find_number_style(thinned, delimiter, options))


def _is_setting(cells: list[str], last: list[str]) -> bool:
    return len(cells) == 2 and cells[0][:1].isalpha() and not "".join(last)[:1].isalpha()


def _find_delimiter(lines: list[str], options: ReadOptions) -> str:
    """The first candidate that turns about as much of the text into even rows of numbers as any does.

    The order matters: a comma or a space also occurs inside cells, a tab or a semicolon hardly ever.
    """
    candidates = [mark for mark in DELIMITER_NAMES.values() if mark == " " or any(mark in line for line in lines)]
    if "," in candidates and _is_one_column_with_commas(lines, options):
        candidates.remove(",")
    scores = {mark: _characters_in_rows(lines, mark) for mark in candidates}
    return next(mark for mark in candidates if scores[mark] >= 0.6 * max(scores.values()))


def _is_one_column_with_commas(lines: list[str], options: ReadOptions) -> bool:
    numeric = [line for line in lines if re.fullmatch(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*", line)]
    if len(numeric) < 0.8 * len(lines) or any("," in line and line[:1].isalpha() for line in lines):
        return False
    return options.decimal == "comma" or any(re.search(r",0\d|^-0,", line) for line in numeric)


def _characters_in_rows(lines: list[str], delimiter: str) -> int:
    by_width = Counter[int]()
    for line in lines:
        cells = split(line[: 64 * _CELLS_TRIED], delimiter)
        if len(line) > 64 * _CELLS_TRIED:
            cells = cells[:-1] or cells
        cells = [cell.strip() for cell in cells[:_CELLS_TRIED]]
        numbers = _EITHER_MARK.parse_all(cells)
        count = sum(number is not None and bool(cell) for cell, number in zip(cells, numbers, strict=True))
        words = [cell for cell, n in zip(cells, numbers, strict=True) if n is None and not looks_like_time(cell)]
        fits = len(words) <= count if delimiter == " " else len(cells) > 1
        # One such cell among many numbers is a label like "3 4"; beside a few, the delimiter is wrong.
        run_together = sum(_NUMBERS_RUN_TOGETHER.fullmatch(word[:200]) is not None for word in words)
        if count > 4 * run_together and fits:
            by_width[len(cells)] += len(line)
    return max(by_width.values(), default=0)
