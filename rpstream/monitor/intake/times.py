"""The rows' own times, however they were written, as seconds."""

import re
from datetime import date, datetime
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64, Bools

HOUR, DAY = 3600, 86_400
# What a time is: unreadable; in units of its own; a time of day; a date with no zone; a moment since the epoch.
KINDS = ("", "number", "clock", "local", "utc")
NONE, NUMBER, CLOCK, LOCAL, UTC = range(len(KINDS))

_EPOCH = datetime(1970, 1, 1)
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?", re.ASCII)
_EARLIEST, _LATEST = 3e8, 5e9  # 1979 to 2128; a number between them, in any usual unit, counts from the epoch
_PER_SECOND = (1, 1e3, 1e6, 1e9)
_LARGEST = 1e30
_UNREADABLE = np.nan, 0, NONE
_STORED = np.dtype([("seconds", "<f8"), ("offsets", "<i4"), ("kinds", "i1")])


class Times(NamedTuple):
    """One entry a row."""

    seconds: F64  # NaN where a row has no time
    offsets: NDArray[np.int32]  # seconds by which the clock on the wall was ahead of UTC, where the time says so
    kinds: NDArray[np.int8]  # places in KINDS

    @classmethod
    def of(cls, given: Any) -> Self:
        """Numbers, text, datetimes or None: a sequence, an array, or a column or index of pandas or polars.

        >>> times = Times.of(["2026-07-01T14:00:00+02:00", 1.5, None])
        >>> times.calendar.tolist(), float(times.seconds[0] % DAY / HOUR), float(times.local[0] % DAY / HOUR)
        ([True, False, False], 12.0, 14.0)
        """
        if isinstance(given, str | bytes) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) != 1:
            raise InputError(f"times must have one entry for each row, not be {type(given).__name__} {given!r:.40}")
        if (zoned := _zoned(given)) is not None:
            utc, local = map(_since_epoch, zoned)
            return cls(utc, np.nan_to_num(local - utc).round().astype(np.int32), _where_known(utc, UTC))
        if hasattr(given, "dtype"):
            given, no_offsets = np.asarray(given), np.zeros(len(given), np.int32)
            if given.dtype.kind in "fiu":
                seconds, kinds = _from_numbers(given.astype(np.float64))
                return cls(seconds, no_offsets, kinds)
            if given.dtype.kind in "Mm":
                seconds = _since_epoch(given)
                return cls(seconds, no_offsets, _where_known(seconds, LOCAL if given.dtype.kind == "M" else NUMBER))
        return cls._of_records(np.array(list(map(_read, given)), _STORED))

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        return cls._of_records(np.frombuffer(content, _STORED))

    def to_bytes(self) -> bytes:
        """The daemon's store holds these."""
        records = np.empty(len(self.seconds), _STORED)
        records["seconds"], records["offsets"], records["kinds"] = self
        return records.tobytes()

    @property
    def calendar(self) -> Bools:
        """Which are dates, and so tell the hour and the day of the week."""
        return self.kinds >= LOCAL

    @property
    def local(self) -> F64:
        """The clock on the wall, in seconds since 1970 began on it. Epoch numbers have no zone, and give UTC."""
        return self.seconds + self.offsets

    def part(self, rows: Any) -> "Times":
        return Times(self.seconds[rows], self.offsets[rows], self.kinds[rows])

    @classmethod
    def _of_records(cls, records: np.ndarray) -> Self:
        return cls(records["seconds"].copy(), records["offsets"].copy(), records["kinds"].copy())


def moment(time: Any) -> tuple[str, float]:
    """The kind of one time, and its seconds.

    >>> moment("1970-01-01T01:00:00+01:00"), moment("00:01:30"), moment(1.7e12), moment("12,5"), moment("soon")
    (('utc', 0.0), ('clock', 90.0), ('utc', 1700000000.0), ('number', 12.5), ('', 0.0))
    """
    seconds, _, kind = _read(time)
    return KINDS[kind], seconds if kind else 0.0


def _read(time: Any) -> tuple[float, int, int]:
    """Its seconds, offset and kind."""
    try:
        if isinstance(time, str):
            if time[4:5] == "-":
                return _from_datetime(datetime.fromisoformat(time))
            if clock := _CLOCK.fullmatch(time):
                return HOUR * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0), 0, CLOCK
            time = time.replace(",", ".")
        elif isinstance(time, date):
            return _from_datetime(time if isinstance(time, datetime) else datetime(time.year, time.month, time.day))
        elif isinstance(time, np.datetime64):
            return _UNREADABLE if np.isnat(time) else (float(_since_epoch(time)), 0, LOCAL)
        number = float(time)
    except (TypeError, ValueError, OverflowError):
        return _UNREADABLE
    for per_second in _PER_SECOND:
        if _EARLIEST < number / per_second < _LATEST:
            return number / per_second, 0, UTC
    return (number, 0, NUMBER) if abs(number) < _LARGEST else _UNREADABLE


def _from_datetime(time: datetime) -> tuple[float, int, int]:
    if (offset := time.utcoffset()) is None:  # pandas' NaT raises ValueError here
        return (time - _EPOCH).total_seconds(), 0, LOCAL
    return time.timestamp(), round(offset.total_seconds()), UTC


def _from_numbers(numbers: F64) -> tuple[F64, NDArray[np.int8]]:
    """`_read` for a whole array."""
    if len(numbers) and numbers.min() > _EARLIEST and numbers.max() < _LATEST:
        return numbers, np.full(len(numbers), UTC, np.int8)
    seconds = np.where(np.abs(numbers) < _LARGEST, numbers, np.nan)
    kinds = _where_known(seconds, NUMBER)
    for per_second in _PER_SECOND:
        scaled = numbers / per_second
        dated = (scaled > _EARLIEST) & (scaled < _LATEST)
        seconds[dated], kinds[dated] = scaled[dated], UTC
    return seconds, kinds


def _zoned(column: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """A column of pandas or polars that has a zone, in UTC and by the clock on the wall."""
    dtype = getattr(column, "dtype", None)
    if getattr(dtype, "tz", None):
        times = column.array
        return np.asarray(times.tz_convert(None)), np.asarray(times.tz_localize(None))
    if getattr(dtype, "time_zone", None):
        return column.to_numpy(), column.dt.replace_time_zone(None).to_numpy()
    return None


def _since_epoch(times: Any) -> F64:
    microseconds = times.astype(f"{times.dtype.kind}8[us]")
    return np.where(np.isnat(microseconds), np.nan, microseconds.astype(np.int64) / 1e6)


def _where_known(seconds: F64, kind: int) -> NDArray[np.int8]:
    return np.where(np.isnan(seconds), NONE, kind).astype(np.int8)
