"""One cell to one number: decimal marks, digit groups, signs and the spellings of a missing value."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from rpstream.errors import InputError
from rpstream.formats.options import ReadOptions
from rpstream.formats.wording import quoted

MISSING = re.compile(
    r"|-+|\u2013|\u2014|\.|\?|\*+|n\.?/?a\.?|n\.?/?d\.?|nat|null|none|nil|missing|<na>|\\n|[+-]?nan(\(\w*\))?"
    r"|-?1[.,]#(ind|qnan|snan)0*|#(n/a|na|nv|div/0!|value!|wert!|ref!|num!|zahl!|name\?|null!|#+)",
    re.IGNORECASE,
)
_INFINITE = re.compile(r"[+-]?(∞|1[.,]#inf0*)", re.IGNORECASE)
_WITH_MARK = re.compile(r"[+-]?\d*([.,])\d+(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \u2019])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SHORT_WHOLE = re.compile(r"[+-]?[1-9]\d{1,2}")
_FORTRAN_EXPONENT = re.compile(r"(?<=\.)(\d+)[dD](?=[+-]\d+$)")
_OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class NumberStyle:
    """How one file writes its numbers."""

    decimal: str = "."
    other_mark: str | None = None  # what the other mark means in 1,234: "groups", "decimal", or None if unknown
    missing: tuple[str, ...] = ()

    @cached_property
    def missing_numbers(self) -> list[float]:
        parsed = (NumberStyle(other_mark="decimal").parse(text) for text in self.missing)
        return [number for number in parsed if number is not None]

    def parse(self, cell: str) -> float | None:
        """The cell's number, NaN if it is missing, None if it is text. `missing_numbers` are left to the caller."""
        if "_" not in cell and (self.decimal == "." or "." not in cell):
            try:
                return float(cell if self.decimal == "." else cell.replace(",", "."))
            except ValueError:
                pass
        return self._parse_unusual(cell.strip())

    def parse_all(self, cells: list[str]) -> list[float | None]:
        joined = "\n".join(cells)
        if cells and "_" not in joined and (self.decimal == "." or "." not in joined):
            try:
                return list(
                    map(float, cells if self.decimal == "." else joined.replace(",", ".").split("\n", len(cells) - 1))
                )
            except ValueError:
                pass
        return list(map(self.parse, cells))

    def _parse_unusual(self, cell: str) -> float | None:
        if cell in self.missing or MISSING.fullmatch(cell):
            return math.nan
        if _INFINITE.fullmatch(cell):
            return -math.inf if cell[0] == "-" else math.inf
        if len(cell) > 60 or "_" in cell or cell[0].isalpha():
            return None
        if not cell.isascii():
            if any(unicodedata.category(character) == "No" for character in cell):  # 10² is not 102
                return None
            cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")
        if cell[0] == "(" and cell[-1] == ")" and cell[1:2].isdigit():
            cell = "-" + cell[1:-1]
        elif cell[-1] == "-" and cell[0].isdigit():
            cell = "-" + cell[:-1]
        plain = self._without_groups(_FORTRAN_EXPONENT.sub(r"\1e", cell))
        try:
            return None if plain is None else float(plain.replace(",", "."))
        except ValueError:
            return None

    def _without_groups(self, cell: str) -> str | None:
        if _TWO_READINGS.fullmatch(cell):
            if self.decimal in cell or self.other_mark == "decimal":
                return cell
            return cell.replace(_OTHER_MARK[self.decimal], "") if self.other_mark == "groups" else None
        grouped = _GROUPED.fullmatch(cell)
        return cell.replace(grouped[1], "") if grouped else cell


def has_two_readings(cell: str) -> bool:
    return _TWO_READINGS.fullmatch(cell.strip()) is not None


def find_number_style(rows: Iterable[tuple[int, list[str]]], delimiter: str, options: ReadOptions) -> NumberStyle:
    """The style of some rows, each a line number and its cells. Raises if 1,234 could be either of its readings."""
    if options.decimal != "auto":
        return NumberStyle("," if options.decimal == "comma" else ".", "groups", options.missing)
    sure = {".": 0, ",": 0}
    unsure: dict[str, dict[int, tuple[int, str]]] = {".": {}, ",": {}}  # mark: column: the first such cell
    short_wholes = set()
    for line, cells in rows:
        for column, cell in enumerate(map(str.strip, cells)):
            if _TWO_READINGS.fullmatch(cell):
                unsure[cell[-4]].setdefault(column, (line, cell))
            elif marked := _WITH_MARK.fullmatch(cell):
                sure[marked[1]] += 1
            elif _SHORT_WHOLE.fullmatch(cell):
                short_wholes.add(column)
            elif (grouped := _GROUPED.fullmatch(cell)) and (mark := grouped[2] or _OTHER_MARK.get(grouped[1])):
                sure[mark] += 1
    if any(sure.values()):
        decimal = max(sure, key=sure.__getitem__)
        return NumberStyle(decimal, "decimal" if sure[_OTHER_MARK[decimal]] else "groups", options.missing)
    if not unsure[","]:
        return NumberStyle(missing=options.missing)
    if delimiter == "," or unsure["."] or short_wholes & unsure[","].keys():
        line, cell = min(unsure[","].values())
        raise InputError(
            f"line {line}: the comma in {quoted(cell)} could mark decimals or thousands; "
            "say --decimal comma or --decimal point"
        )
    return NumberStyle(",", None, options.missing)
