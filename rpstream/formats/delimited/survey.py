"""Sorting the first lines of a text into data, names and everything else."""

import math
import re
from collections import Counter
from functools import cached_property
from itertools import pairwise
from statistics import median_high

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import check_channels
from rpstream.formats.cells import vocabulary
from rpstream.formats.cells.preview import Row
from rpstream.formats.cells.series import LONG, counts_up, is_monotonic
from rpstream.formats.delimited.dialect import COMMENT, Dialect

_COMMENT_MARK = re.compile(r"^ *(#+|//|[%!](?= )) *")
MOST_HEADER_LINES = 5
_MOST_DAMAGED_FIRST_LINES = 3
_MOST_UNNAMED_COLUMNS = 3
_STATUS_RUN, _FIRST_COLUMN_STATUS_RUN = 3, 8  # a setting's name may repeat a few times


class Survey:
    """Lines are given by index. `model` is the first line that is typical of the table, and `width` its cells."""

    def __init__(self, lines: list[str], dialect: Dialect) -> None:
        self.lines, self.dialect = lines, dialect
        self.rows = [self._row(line) for line in lines]
        self.is_comment = [COMMENT.match(line) is not None for line in lines]
        self._header_rows: dict[int, Row] = {}
        self.model = self._first_typical_row()
        self.width = self.rows[self.model].width if self.model is not None else 0

    def _row(self, line: str) -> Row:
        cells = self.dialect.split(line)
        check_channels(len(cells))
        return Row.of(cells, self.dialect.numbers)

    def _first_typical_row(self) -> int | None:
        """The first row of the shape that holds the most numbers."""
        shapes: dict[object, list[int]] = {}
        weights = Counter[object]()
        for index, row in reversed(list(enumerate(self.rows))):  # in a tie the later shape wins: data follows a header
            if row.count and not self.is_comment[index]:
                shape = (row.width, row.texts, row.times)
                shapes.setdefault(shape, []).append(index)
                weights[shape] += row.count * (1 if 0 in row.texts else 2)  # settings are a word, then numbers
        if not shapes:
            return self._first_worded_reading()
        indexes = shapes[max(weights, key=weights.__getitem__)][::-1]
        typical = np.median([self.rows[index].count for index in indexes])
        first = self._after_settings([index for index in indexes if self.rows[index].count > typical / 2])
        words, filled = len(self.rows[first].texts), sum(bool(row.filled_width) for row in self.rows)
        if self.dialect.delimiter == " " and words >= typical and len(indexes) < max(3, filled / 2):
            return None  # a sentence with a number in it
        return None if words >= typical and len(indexes) < min(3, filled / 4) else first

    def _first_worded_reading(self) -> int | None:
        """A long table may begin with a tag whose values are all words, such as on and off."""
        for index, (names, row) in enumerate(pairwise(self.rows), 1):
            has_value = any(words.fullmatch(cell.strip()) for cell in names.cells for words in vocabulary.VALUE)
            if row.times and row.width == names.width and has_value and any(map(vocabulary.TAG.fullmatch, names.cells)):
                return index
        return None

    def _after_settings(self, indexes: list[int]) -> int:
        """The first of these rows, unless a few of them are set off from the rest by a blank line and new names."""
        earlier = {frozenset(row.cells) for row in self.rows[: indexes[0]]}
        for before, index in reversed(list(pairwise(indexes[: len(indexes) // 5 + 1]))):
            names = self.rows[index - 1]
            is_new = len(names.texts) == names.filled_width >= 2 and frozenset(names.cells) not in earlier
            if is_new and not all(row.filled_width for row in self.rows[before:index]):
                return index
        return indexes[0]

    def _odd_words(self, row: Row) -> set[tuple[int, str]]:
        """The words, with their columns, that a row otherwise like the model has in place of numbers."""
        assert self.model is not None
        model = self.rows[self.model]
        columns = row.texts - model.texts
        is_alike = row.width == model.width and row.times == model.times and row.count + len(columns) >= model.count
        return {(column, row.cells[column].strip()) for column in columns} if is_alike else set()

    @cached_property
    def _statuses(self) -> set[tuple[int, str]]:
        """Odd words that come line after line, as names do not."""
        runs: dict[tuple[int, str], int] = {}
        found = set()
        for row in self.rows:
            runs = {word: runs.get(word, 0) + 1 for word in self._odd_words(row)}
            found |= {
                word for word, run in runs.items() if run >= (_STATUS_RUN if word[0] else _FIRST_COLUMN_STATUS_RUN)
            }
        return found

    def _is_data(self, index: int) -> bool:
        """Whether the line is a row of the table, sound or damaged."""
        assert self.model is not None
        row, model = self.rows[index], self.rows[self.model]
        if self.is_comment[index] or not row.filled_width:
            return False
        if row.width == model.width and self._starts_as_a_row(row, model):
            return True
        if row.width == model.width and row.texts <= model.texts and row.times <= model.times:
            return bool(row.count or not row.texts) and not (row.texts and row.count <= model.count / 2)
        if (words := self._odd_words(row)) and words <= self._statuses:
            return True
        if 0 in row.texts and 0 not in model.texts and (row.filled_width <= 2 or row.count < model.count - 1):
            return row.count > 0.75 * model.count and row.filled_width > 2
        return (
            row.width > model.width / 2 and row.count >= model.count / 2 and row.count >= len(row.texts - model.texts)
        )

    @staticmethod
    def _starts_as_a_row(row: Row, model: Row) -> bool:
        """A line with no reading is still a row if it has its time, or its number."""
        if model.times:
            return row.times == model.times and (0 in model.texts or 0 not in row.texts)
        return row.texts <= model.texts and not row.times and not np.isnan([row.values[0], model.values[0]]).any()

    def is_filler(self, index: int) -> bool:
        return not any(character.isalnum() for character in self.lines[index]) or self.is_comment[index]

    def body(self) -> list[int]:
        if self.model is None:
            return []
        start = self.model
        for index in range(self.model - 1, -1, -1):
            if self._is_data(index) and any(character.isalnum() for character in self.lines[index]):
                start = index
            elif not self.is_filler(index):
                break
        return [index for index in range(start, len(self.rows)) if index == self.model or self._is_data(index)]

    def _header_row(self, index: int) -> Row:
        if index not in self._header_rows:
            self._header_rows[index] = self._split_names(index)
        return self._header_rows[index]

    def _split_names(self, index: int) -> Row:
        line = _COMMENT_MARK.sub("", self.lines[index])
        row = self.rows[index] if line == self.lines[index] else self._row(line.replace("\t#", "\t"))
        if self.dialect.delimiter == " " and row.width > self.width:  # names with single spaces inside them
            cells = re.split(r"\s{2,}|\t", line.strip())
            if len(cells) != self.width:
                cells = re.split(r"\s+(?![(\[])", line.strip())
            return Row.of(cells, self.dialect.numbers)
        filled = [cell for cell in row.cells if cell.strip()]
        if row.filled_width > len(filled) == self.width:  # names lined up with extra tabs
            return Row.of(filled, self.dialect.numbers)
        return row

    def _is_names(self, index: int) -> bool:
        assert self.model is not None
        row, model = self._header_row(index), self.rows[self.model]
        words = len(row.texts) + len(row.times)
        has_row_names = model.texts or model.times or self.lines[self.model].startswith('"')
        slack = 0 if self.dialect.delimiter == " " and not has_row_names else 1  # a title's words must not pass
        fits = row.width >= model.filled_width - slack and row.filled_width <= self.width + slack
        if not fits and 2 <= len(row.texts) == row.filled_width <= self.width and _are_units(row):
            return index > 0 and self._header_row(index - 1).width >= self.width and self._is_names(index - 1)
        is_remark = (self.is_comment[index] or self.width > 2) and words < 2 <= model.count
        is_title = row.width == 1 < model.filled_width or (
            self.lines[index].lstrip()[:3] in ("```", "sep") and words < 2
        )
        is_passed_over = is_title or (is_remark and row.width < self.width) or (row.is_garbled and not _are_units(row))
        return fits and words > row.count and not is_passed_over and not self._is_setting(index)

    def _is_setting(self, index: int) -> bool:
        """Whether the line is one of a list, as with a line for each trace of a plot. A header has no such twins."""
        row = self._header_row(index)

        def shape(line: Row) -> tuple[int, frozenset[int], str]:
            return line.filled_width, line.texts, re.sub(r"\d+", "", next(filter(str.strip, line.cells), ""))

        def is_twin(other: int) -> bool:
            is_there = 0 <= other < len(self.rows) and self.lines[other] != self.lines[index]
            return is_there and shape(self._header_row(other)) == shape(row)

        twins = sum(map(is_twin, (index - 2, index - 1, index + 1, index + 2)))
        if not row.count:
            return self.is_comment[index] and twins >= 2
        is_set_off = index + 1 < len(self.rows) and self.is_comment[index + 1] and self._header_row(index + 1).count > 0
        return twins > 0 or (self.is_comment[index] and is_set_off)

    def name_lines_above(self, start: int) -> list[int]:
        """The run of header lines that is nearest above the data."""
        group: list[int] = []
        damaged = 0
        for index in range(start - 1, -1, -1):
            row = self.rows[index]
            if self._is_names(index) and not (group and self.is_comment[index] and not self.is_comment[group[0]]):
                if damaged and self._header_row(index).width not in (
                    self.width,
                    self.rows[self.model or 0].filled_width,
                ):
                    break
                group.insert(0, index)
                if len(group) == MOST_HEADER_LINES:
                    break
            elif group:
                if any(character.isalnum() for character in self.lines[index]) or not self.lines[index].strip():
                    break
            elif not self.is_filler(index):
                is_sure = not row.texts or row.is_garbled or (self.width > 2 and self.dialect.delimiter != " ")
                if not is_sure or (damaged := damaged + 1) > _MOST_DAMAGED_FIRST_LINES:
                    break
        names = self._header_row(self.choose_names(group)) if group else None
        is_padded_title = names is not None and names.filled_width == 1 < self.width and self.rows[start].count > 1
        return [] if is_padded_title else group

    def choose_names(self, group: list[int]) -> int:
        """Names differ from each other, which units and group titles seldom do."""

        def merit(index: int) -> tuple[bool, int, int]:
            row = self._header_row(index)
            cells = [cell for cell in map(str.strip, row.cells) if cell]
            is_banner = cells[0] == "TOA5" or 2 * len(cells) < self.width
            could_be_first = not (is_banner or (_are_units(row) and index != group[0]))
            return could_be_first, len(set(cells)), index if self.width <= 2 or self.is_comment[index] else -index

        return max(group, key=merit)

    def commented_axis_above(self, start: int) -> int | None:
        if start == 0 or not self.is_comment[start - 1]:
            return None
        row = self._header_row(start - 1)
        numbers = row.values[np.abs(row.values) < 1e150]
        return start - 1 if row.width == self.width and len(numbers) > 2 and is_monotonic(numbers) else None

    def names(self, index: int, rows: list[Row]) -> list[str]:
        row = self._header_row(index)
        names = [_plainly(cell.strip(), value) for cell, value in zip(row.cells, row.values.tolist(), strict=True)]
        while len(names) > self.width and not names[-1]:
            names.pop()
        lacking = median_high(below.filled_width for below in rows[:7]) - len(names)
        if 0 < lacking <= _MOST_UNNAMED_COLUMNS and row.count == len(names) >= LONG:  # an axis with no corner cell
            return [""] * lacking + names
        if lacking == 1:  # R writes no name over its row names
            first_column = np.array([row.values[0] for row in rows if np.isfinite(row.values[0])])
            is_last_a_remark = all(len(names) in row.texts for row in rows[:3] if row.filled_width > len(names))
            if not is_last_a_remark and (not len(first_column) or counts_up(first_column)):
                return ["", *names]
            if not is_last_a_remark and len(names) == self.width - 1:
                raise self._mismatch(index, len(names))
        return names

    def refuse_unmatched_names(self, start: int) -> None:
        """Names over rows of another width mean that a delimiter or decimal mark is not what it seems."""
        if start and self.dialect.delimiter != " " and not self.is_comment[start - 1]:
            row = self.rows[start - 1]
            words = len(row.texts)
            if words == row.filled_width and (words > 2 or (words == 2 and self.width in (3, 4) and start == 1)):
                raise self._mismatch(start - 1, words)

    def _mismatch(self, index: int, count: int) -> InputError:
        return InputError(
            f"line {index + 1}: {count:,} names stand over rows of {self.width:,} cells; "
            "check --delimiter and --decimal, or ignore the names with --header no"
        )


def _plainly(name: str, value: float) -> str:
    """A name that is a number, without decimal commas or digit groups, so that an axis can be compared and drawn."""
    try:
        return name if not math.isfinite(value) or (name.isascii() and float(name) == value) else f"{value:.12g}"
    except ValueError:
        return f"{value:.12g}"


def _are_units(row: Row) -> bool:
    cells = [cell for cell in map(str.strip, row.cells) if cell]
    return 2 * sum(vocabulary.UNIT.fullmatch(cell) is not None for cell in cells) > len(cells)
