"""Times as seconds, so that readings can be put in order, and seconds as text again."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import repeat
from typing import Any

import numpy as np

from rpstream.formats.cells import times
from rpstream.formats.records import Floats

DAY = 86400
IN_UTC = {"zone": "UTC"}  # the metadata of an array of times that had a zone
_SPREADSHEET_EPOCH = 25569  # days
_LATEST = 2.5e11  # seconds, within the year 9999
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*+(?:Z|[+-]\d\d:?\d\d)?\n)*+")
_OFFSET = re.compile(r"[+-]\d\d:?\d\d$")
_CLOCK_FIRST = re.compile(r"\d\d?:\d\d")
_MOST_REMEMBERED = 100_000


@dataclass
class Timeline:
    """Times with a zone come out in UTC, and the others on their own clock."""

    clock: times.Clock
    is_utc: bool = False
    has_no_dates: bool = False
    written: dict[str, str] | None = None  # for dates whose reading is in doubt: how the file writes each
    _days: dict[str, str] = field(default_factory=dict)
    _clocks: dict[str, str] = field(default_factory=dict)

    def seconds(self, cells: Sequence[str] | np.ndarray) -> Floats:
        """NaN for a cell that is no time."""
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind == "M":
                self.is_utc = cells.dtype.metadata == IN_UTC
                return _from_datetimes(cells)
            return self._from_numbers(cells.astype(float))
        distinct = list(dict.fromkeys(cells))
        found = self._convert(list(map(str.strip, distinct)))
        if len(distinct) == len(cells):
            return found
        return np.fromiter(map(dict(zip(distinct, found.tolist(), strict=True)).__getitem__, cells), float, len(cells))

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
        """A file has few dates, and its clock times come again, so each is converted once."""
        if _CLOCK_FIRST.match(cell) and not times.has_date(cell.partition(" ")[2]):
            self.has_no_dates, cell = True, f"1970-01-01 {cell}"
        colon = cell.find(":")
        cut = cell.rfind(" ", 0, colon) if colon > 0 else len(cell)
        day, rest = (cell[:cut], cell[cut + 1 :]) if cut > 0 else (cell, "")
        rest, fraction = (rest[:8], f".{rest[9:]}") if rest[8:9] in (".", ",") and rest[9:].isdigit() else (rest, "")
        for known in (self._days, self._clocks):
            if len(known) > _MOST_REMEMBERED:
                known.clear()
        if day not in self._days:
            self._days[day] = self.clock.convert([day.rstrip(",")])[0]
            if self.written is not None:
                self.written[self._days[day]] = day
        if rest not in self._clocks:
            self._clocks[rest] = self.clock.convert([f"2000-01-01 {rest}"])[0].removeprefix("2000-01-01")
        if len(self._days[day]) != 10 or self._clocks[rest][:1] != "T":  # such as 24:00
            return self.clock.convert([cell])[0]
        return self._days[day] + self._clocks[rest] + fraction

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


def _with_zone_name(cell: str) -> datetime | None:
    """A name such as CET is ambiguous, so such a time is taken on its own clock."""
    bare = re.sub(r" [A-Z]{3,5}$", "", cell)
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
