"""A row's own time, as a number that can be subtracted from another."""

import re
from datetime import datetime
from typing import Any

HOUR, DAY = 3600, 86_400

_EPOCH = datetime(1970, 1, 1)
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?", re.ASCII)
_EARLIEST, _LATEST = 3e8, 5e9  # 1979 to 2128; a number between them, in any usual unit, counts from the epoch
_LARGEST = 1e30
_UNREADABLE = "", 0.0


def moment(time: Any) -> tuple[str, float]:
    """The kind of a time, and its seconds.

    The kinds are `utc`, `local` (a date with no zone), `clock` (no date), `number` (in units of its own), and the
    empty text for what cannot be read with certainty.

    >>> moment("1970-01-01T01:00:00+01:00"), moment("00:01:30"), moment(1.7e12), moment("12,5"), moment("soon")
    (('utc', 0.0), ('clock', 90.0), ('utc', 1700000000.0), ('number', 12.5), ('', 0.0))
    """
    try:
        if isinstance(time, str):
            if time[4:5] == "-":
                parsed = datetime.fromisoformat(time)
                return ("utc", parsed.timestamp()) if parsed.tzinfo else ("local", (parsed - _EPOCH).total_seconds())
            if clock := _CLOCK.fullmatch(time):
                return "clock", HOUR * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0)
            time = time.replace(",", ".")
        number = float(time)
    except (TypeError, ValueError, OverflowError):
        return _UNREADABLE
    for per_second in (1, 1e3, 1e6, 1e9):
        if _EARLIEST < number / per_second < _LATEST:
            return "utc", number / per_second
    return ("number", number) if abs(number) < _LARGEST else _UNREADABLE
