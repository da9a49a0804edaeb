"""The first rows of a table, with each cell sorted into number, missing, time or text."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpstream.formats.cells.numbers import NumberStyle
from rpstream.formats.cells.times import looks_like_time
from rpstream.formats.records import Floats

NUMBER, TIME, TEXT, MISSING, BLANK = "number", "time", "text", "missing", "blank"
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x1f]")


@dataclass(frozen=True, eq=False)
class Row:
    cells: list[str]
    values: Floats  # NaN for a cell that is no number
    texts: frozenset[int]
    times: frozenset[int]
    count: int  # of numbers

    @classmethod
    def of(cls, cells: list[str], style: NumberStyle) -> "Row":
        numbers = style.parse_all(cells[:4]) + style.parse_all(cells[4:])  # a label must not slow the rest
        values = np.array(numbers, dtype=float)
        gaps = np.flatnonzero(np.isnan(values)).tolist()
        words = frozenset(column for column in gaps if numbers[column] is None)
        times = frozenset(column for column in words if looks_like_time(cells[column].strip()))
        return cls(cells, values, words - times, times, len(cells) - len(gaps))

    @property
    def width(self) -> int:
        return len(self.cells)

    @property
    def is_garbled(self) -> bool:
        """Noise on a serial line can look like names, but for its control characters and bare punctuation."""
        cells = [self.cells[column] for column in self.texts]
        worded = sum(any(map(str.isalnum, cell)) for cell in cells)
        return 2 * worded < len(cells) or sum(len(_CONTROL.findall(cell)) for cell in cells) > 1

    @cached_property
    def filled_width(self) -> int:
        """The width without trailing separators."""
        return next((width for width in range(self.width, 0, -1) if self.cells[width - 1].strip()), 0)


class Preview:
    """Rows as columns. `names` and `units` are the header's cells, "" where it has none."""

    def __init__(
        self, rows: list[Row], width: int, names: list[str] | None = None, units: list[str] | None = None
    ) -> None:
        self.rows, self.width, self.is_named = rows, width, names is not None
        self.names = [*(names or []), *[""] * width][:width]
        self.units = [*(units or []), *[""] * width][:width]
        self.values = np.full((len(rows), width), math.nan)
        for index, row in enumerate(rows):
            self.values[index, : row.width] = row.values[:width]

    @cached_property
    def kinds(self) -> list[str]:
        """What most of each column's cells are."""
        texts = Counter(column for row in self.rows for column in row.texts)
        times = Counter(column for row in self.rows for column in row.times)
        counts = (~np.isnan(self.values)).sum(axis=0).tolist()
        kinds = [NUMBER] * self.width
        for column, count in enumerate(counts):
            if (words := texts.get(column, 0) + times.get(column, 0)) > count:
                kinds[column] = TIME if 2 * times[column] >= words else TEXT
            elif not count:
                kinds[column] = MISSING if any(self.cells(column)) else BLANK
        return kinds

    def with_rows(self, rows: list[Row]) -> "Preview":
        return Preview(rows, self.width, self.names if self.is_named else None, self.units)

    def cells(self, column: int) -> list[str]:
        return [row.cells[column].strip() if column < row.width else "" for row in self.rows]

    def numbers(self, column: int) -> Floats:
        values = self.values[:, column]
        return values[np.abs(values) < 1e150]  # sums and products of these stay finite

    def columns_of(self, *kinds: str) -> list[int]:
        return [column for column, kind in enumerate(self.kinds) if kind in kinds]

    def title(self, column: int) -> str:
        """The name with its unit, for recognising it and for an axis's label."""
        return f"{self.names[column]} {self.units[column]}".strip()
