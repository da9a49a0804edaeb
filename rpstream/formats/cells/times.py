"""Dates and times to ISO 8601. One that cannot be converted with certainty stays as it was written."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta

from rpstream.formats.wording import quoted

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:[a-z]{3,9},? )?"
_NUMERIC_DATE = re.compile(r"(\d{4}|\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d?)(?!\d)")
_NAMED_DATES = [
    re.compile(rf"{_WEEKDAY}(?P<day>\d\d?)\.?[- ]?{_MONTH}[- ]?(?P<year>\d{{4}}|\d\d)(?![\d:])", re.IGNORECASE),
    re.compile(rf"{_WEEKDAY}{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})", re.IGNORECASE),
    re.compile(r"(?P<year>\d{4})-" + _MONTH + r"-(?P<day>\d\d)", re.IGNORECASE),
]
_CLOCK = re.compile(
    r"(?<!\d)(\d\d?):(\d\d)(?::(\d\d)(?:[.,:](\d+))?)?(?: ?([ap])\.?m\.?)? ?(?:(z|utc|gmt)|([+-]\d\d(?::?\d\d)?))?",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:|$)|\d{8}T\d{4}")
_WHOLE_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)?\n)*+")
_SPREADSHEET_ZERO = datetime(1899, 12, 30)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

DATE_ORDERS = ("dmy", "mdy", "ymd")
EPOCH_UNITS = {"epoch seconds": 1.0, "epoch milliseconds": 1e3, "epoch microseconds": 1e6, "epoch nanoseconds": 1e9}
WRITTEN, ELAPSED, SPREADSHEET, DIGITS = "written", "elapsed", "spreadsheet dates", "dates in digits"
SPLIT = "split over columns"


def has_date(cell: str) -> bool:
    numeric = _NUMERIC_DATE.match(cell)
    if numeric:
        return len(numeric[1]) == 4 or len(numeric[4]) > 1
    return bool(_ISO.match(cell)) or any(pattern.match(cell) for pattern in _NAMED_DATES)


def makes_date(parts: Collection[str]) -> bool:
    return "year" in parts and ("day of year" in parts or ("month" in parts and "day" in parts))


def looks_like_time(cell: str) -> bool:
    if len(cell) > 48 or any(mark in cell for mark in ";\t|"):
        return False
    if clock := _CLOCK.search(cell):
        return re.fullmatch(r"[ A-Z]{0,6}(\d{4})?", cell[clock.end() :]) is not None
    return has_date(cell) and len(cell) <= 20 and not re.search(r"\d{4}.*[ ,]\d", cell)


@dataclass
class Clock:
    """Converts one column of times. It learns the order of day and month from the dates that it is shown."""

    kind: str = WRITTEN
    orders: tuple[str, ...] = DATE_ORDERS
    parts: tuple[str, ...] = ()  # of a time that is split over columns, whose cells come joined by spaces
    doubt: str | None = field(default=None, init=False)  # a date that still has two readings

    @property
    def note(self) -> str:
        return f"{quoted(self.doubt)} has two readings, so times stay as written (--date-order)" if self.doubt else ""

    @property
    def order(self) -> str | None:
        return self.orders[0] if len(self.orders) == 1 else None

    def settle(self, elsewhere: Callable[[], str | None]) -> None:
        """Where its own dates leave a doubt, take the order that the stream's other files have."""
        if self.doubt and (order := elsewhere()) and order in self.orders:
            self.orders, self.doubt = (order,), None

    def learn(self, cells: Iterable[str]) -> None:
        if self.kind != WRITTEN or len(self.orders) == 1:
            return
        dates = {found[0]: found for cell in cells if (found := _NUMERIC_DATE.match(cell)) and len(found[1]) < 4}
        for text, found in dates.items():
            if possible := tuple(order for order in self.orders if _as_date(found, order)):
                self.orders = possible
                self.doubt = (self.doubt or text) if len(possible) > 1 else None

    def convert(self, cells: list[str]) -> list[str]:
        if self.kind == ELAPSED:
            return cells
        if self.kind == WRITTEN and _WHOLE_ISO.fullmatch("\n".join(cells) + "\n"):
            return [cell.replace(" ", "T") for cell in cells]
        self.learn(cells)
        return [self._convert(cell) for cell in cells]

    def _convert(self, cell: str) -> str:
        try:
            if self.kind == SPLIT:
                return self._from_parts(cell)
            return self._from_text(cell) if self.kind == WRITTEN else self._from_number(cell)
        except (ValueError, OverflowError):
            return cell

    def _from_parts(self, cell: str) -> str:
        texts = dict(zip(self.parts, cell.split(" ", len(self.parts) - 1), strict=True))
        clock = texts.pop("clock", "")
        part = {name: float(text.replace(",", ".")) for name, text in texts.items()}
        if not makes_date(part):
            return cell
        day = datetime(_year(str(int(part["year"]))), 1, 1)
        if "day of year" in part:
            day += timedelta(part["day of year"] - 1)
        else:
            day = day.replace(month=int(part["month"]), day=int(part["day"]))
        if "hour" not in part and "hhmm" not in part:
            return self._from_text(f"{day.date()} {clock}") if clock else day.date().isoformat()
        hours, minutes = divmod(part["hhmm"], 100) if "hhmm" in part else (part["hour"], part.get("minute", 0))
        seconds = part.get("second", 0) + part.get("millisecond", 0) / 1000
        return (day + timedelta(hours=hours, minutes=minutes, seconds=seconds)).isoformat()

    def _from_number(self, cell: str) -> str:
        if self.kind == DIGITS:
            return self._from_text(cell if len(cell) == 8 else f"{cell[:8]}T{cell[8:]}")
        number = float(cell.replace(",", "."))
        if self.kind == SPREADSHEET:
            decimals = len(re.split("[.,]", cell + ".")[1])
            seconds = round(number * 86400, 3 if decimals > 9 else 0)  # fewer digits cannot carry milliseconds
            moment = _SPREADSHEET_ZERO + timedelta(seconds=seconds)
            return (moment if decimals else moment.date()).isoformat()
        return (_EPOCH + timedelta(seconds=number / EPOCH_UNITS[self.kind])).isoformat()

    def _from_text(self, cell: str) -> str:
        if len(cell) == 8 and cell.isdigit():
            return date.fromisoformat(cell).isoformat()
        if _WHOLE_ISO.fullmatch(cell + "\n"):
            return cell.replace(" ", "T")
        if cell[8:9] == "T" and cell[:8].isdigit():
            return datetime.fromisoformat(cell).isoformat()
        day, rest = self._split_date(cell)
        if day is None:
            return cell
        if not rest:
            return day.isoformat()
        clock = _CLOCK.fullmatch(rest.lstrip(" T,_-"))
        if clock is None:
            return cell
        hour = int(clock[1]) if clock[5] is None else int(clock[1]) % 12 + 12 * (clock[5] in "pP")
        zone = "Z" if clock[6] else clock[7] or ""
        moment = time.fromisoformat(f"{hour % 24:02}:{clock[2]}:{clock[3] or '00'}.{clock[4] or 0}{zone}")
        return cell if hour > 24 else datetime.combine(day + timedelta(hour // 24), moment).isoformat()

    def _split_date(self, cell: str) -> tuple[date | None, str]:
        if found := _NUMERIC_DATE.match(cell):
            orders = ("ymd",) if len(found[1]) == 4 else self.orders
            return _as_date(found, orders[0]) if len(orders) == 1 else None, cell[found.end() :]
        for pattern in _NAMED_DATES:
            if found := pattern.match(cell):
                month = _MONTHS.index(found["month"].lower()) + 1
                return date(_year(found["year"]), month, int(found["day"])), cell[found.end() :]
        return None, cell


def _as_date(found: re.Match[str], order: str) -> date | None:
    parts = dict(zip(order, (found[1], found[3], found[4]), strict=True))
    try:
        return date(_year(parts["y"]), int(parts["m"]), int(parts["d"])) if len(parts["y"]) > 1 else None
    except ValueError:
        return None


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)  # the POSIX rule
