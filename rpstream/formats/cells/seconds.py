"""Times as seconds, so that readings can be put in order, and seconds as text again."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import repeat
from typing import Any

import numpy as np

from rpstream.formats.cells import times
from rpstream.formats.cells.in_bulk import (
    Bytes,
    as_bytes,
    characters,
    distinct_cells,
    is_bytes,
    plain_numbers,
    texts_of,
)
from rpstream.formats.records import Floats

DAY = 86400
IN_UTC = {"zone": "UTC"}  # the metadata of an array of times that had a zone
_SPREADSHEET_EPOCH = 25569  # days
_LATEST = 2.5e11  # seconds, within the year 9999
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*+(?:Z|[+-]\d\d:?\d\d)?\n)*+")
_OFFSET = re.compile(r"[+-]\d\d:?\d\d$")
_CLOCK_FIRST = re.compile(r"\d\d?:\d\d")
_WITHIN_THE_HOUR = re.compile(rb"(?<=0):(00)(?::(00)(?:[.,](0+))?)?(?![0:.,])")  # in a cell whose digits are all 0
_AS_JAVA_PRINTS = re.compile(r"^[A-Za-z]{3} ([A-Za-z]{3} \d\d) ([\d:]{8})(?: [A-Z]{3,5})? (\d{4})$")
_MOST_SHAPES = 100
_LONGEST_TIME = 64


@dataclass
class Timeline:
    """Times with a zone come out in UTC, and the others on their own clock."""

    clock: times.Clock
    is_utc: bool = False
    has_no_dates: bool = False
    written: dict[str, str] | None = None  # for dates whose reading is in doubt: how the file writes each

    def seconds(self, cells: Sequence[str] | np.ndarray) -> Floats:
        """NaN for a cell that is no time."""
        if isinstance(cells, np.ndarray):
            if is_bytes(cells):
                return self._from_bytes(cells)
            if cells.dtype.kind == "M":
                self.is_utc = cells.dtype.metadata == IN_UTC
                return _from_datetimes(cells)
            return self._from_numbers(cells.astype(float))
        if len(cells) and self.clock.kind == times.WRITTEN and max(map(len, cells)) < _LONGEST_TIME:
            return self._from_bytes(as_bytes(cells))
        return self._from_texts(cells)

    def _from_texts(self, cells: Sequence[str]) -> Floats:
        distinct = list(dict.fromkeys(cells))
        found = self._convert(list(map(str.strip, distinct)))
        if len(distinct) == len(cells):
            return found
        return np.fromiter(map(dict(zip(distinct, found.tolist(), strict=True)).__getitem__, cells), float, len(cells))

    def _from_bytes(self, cells: Bytes) -> Floats:
        cells, places = distinct_cells(cells)
        if self.clock.kind == times.WRITTEN:
            cells, within_the_hour = cut_to_the_hour(cells)
            hours, hour_places = distinct_cells(cells)
            return (self._from_texts(texts_of(hours))[hour_places] + within_the_hour)[places]
        if self.clock.kind not in (times.SPLIT, times.DIGITS):
            numbers, is_plain = plain_numbers(cells, ".")
            if is_plain.all():
                return self._from_numbers(numbers)[places]
        return self._from_texts(texts_of(cells))[places]

    def _convert(self, cells: list[str]) -> Floats:
        if self.clock.kind in (times.ELAPSED, times.SPREADSHEET, *times.EPOCH_UNITS):
            return self._from_numbers(np.array(list(map(_number, cells))))
        if self.clock.kind != times.WRITTEN:
            cells = self.clock.convert(cells)
        elif (quick := self._from_iso(cells)) is not None:
            return quick
        else:
            cells = list(map(self._as_iso, cells))
        quick = self._from_iso(cells)
        return np.array(list(map(self._one_by_one, cells))) if quick is None else quick

    def _from_numbers(self, numbers: Floats) -> Floats:
        numbers = np.where(np.abs(numbers) < 1e30, numbers, np.nan)
        if self.clock.kind == times.SPREADSHEET:
            numbers = ((numbers - _SPREADSHEET_EPOCH) * DAY).round(3)
        elif self.clock.kind in times.EPOCH_UNITS:
            numbers, self.is_utc = numbers / times.EPOCH_UNITS[self.clock.kind], True
        return np.where(np.abs(numbers) < _LATEST, numbers, np.nan)

    def _from_iso(self, cells: list[str]) -> Floats | None:
        text = "\n".join(cells) + "\n"
        if not _ISO.fullmatch(text):
            return None
        zone = "Z" if text.endswith("Z\n") else (found[0] if (found := _OFFSET.search(cells[-1])) else "")
        if zone and text.count(zone + "\n") != len(cells):
            return None
        try:
            with warnings.catch_warnings(action="error"):  # numpy only warns of a zone
                moments = np.array(list(map(str.removesuffix, cells, repeat(zone))) if zone else cells, dtype="M8[us]")
            offset = -datetime.fromisoformat(f"1970-01-01T00:00{zone}").timestamp() if zone else 0
        except (ValueError, Warning):
            return None
        self.is_utc |= bool(zone)
        return _from_datetimes(moments) - offset

    def _as_iso(self, cell: str) -> str:
        if _CLOCK_FIRST.match(cell) and not times.has_date(cell.partition(" ")[2]):
            self.has_no_dates, cell = True, f"1970-01-01 {cell}"
        converted = self.clock.convert([cell])[0]
        if self.written is not None:
            self.written[converted[:10]] = cell.partition(" ")[0]
        return converted

    def _one_by_one(self, cell: str) -> float:
        try:
            moment: datetime | None = datetime.fromisoformat(cell)
        except ValueError:
            moment = _with_zone_name(cell)
        if moment is None:
            return np.nan
        self.is_utc |= moment.tzinfo is not None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    def texts(self, seconds: Floats) -> list[str]:
        if self.clock.kind == times.ELAPSED:
            return [f"{second:.12g}" for second in seconds.tolist()]
        microseconds = (np.floor(seconds).astype(np.int64) * 10**6 + (seconds % 1 * 1e6).round()).astype("M8[us]")
        unit: Any = "s" if not (microseconds.astype(np.int64) % 10**6).any() else "us"
        texts = np.datetime_as_string(microseconds, unit).tolist()
        if unit == "us":
            texts = [text.removesuffix("000").removesuffix(".000") for text in texts]
        if self.has_no_dates:
            return [text[11:] for text in texts]
        if self.written:
            return [f"{self.written.get(text[:10], text[:10])} {text[11:]}" for text in texts]
        return [text + "Z" for text in texts] if self.is_utc else texts


def cut_to_the_hour(cells: Bytes) -> tuple[Bytes, Floats]:
    """The cells with zeros for their minutes and seconds, and what that took off. Few distinct cells then remain."""
    cells, shapes, taken = cells.copy(), cells.copy(), np.zeros(len(cells))
    table, outline = characters(cells), characters(shapes)
    digits = table - np.uint8(ord("0"))
    outline -= digits * (digits < 10)
    shapes, places = distinct_cells(shapes)
    for number, shape in enumerate(shapes[:_MOST_SHAPES].tolist()):
        if not (found := _WITHIN_THE_HOUR.search(shape)):
            continue
        worth = {found.start(1): 600.0, found.start(1) + 1: 60.0}
        worth |= {found.start(2): 10.0, found.start(2) + 1: 1.0} if found[2] else {}
        worth |= {at: 0.1**power for power, at in enumerate(range(*found.span(3)), 1)}
        is_sound = (places == number) & (digits[:, found.start(1)] < 6)
        is_sound &= digits[:, found.start(2)] < 6 if found[2] else True
        rows = slice(None) if is_sound.all() else np.flatnonzero(is_sound)
        for at, seconds in worth.items():
            taken[rows] += digits[rows, at] * seconds
            table[rows, at] = ord("0")
    return cells, taken


def _with_zone_name(cell: str) -> datetime | None:
    """A name such as CET is ambiguous, so such a time is taken on its own clock."""
    bare = _AS_JAVA_PRINTS.sub(r"\1 \3 \2", re.sub(r" [A-Z]{3,5}$", "", cell))
    try:
        return datetime.fromisoformat(times.Clock().convert([bare])[0]) if bare != cell else None
    except ValueError:
        return None


def _from_datetimes(moments: np.ndarray) -> Floats:
    seconds = moments.astype("M8[us]").astype(np.int64) / 1e6
    return np.where(np.abs(seconds) < _LATEST, seconds, np.nan)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan
