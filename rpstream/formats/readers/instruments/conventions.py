"""What netCDF's attributes say about an array's numbers: gaps, signs, scales and times (the CF conventions)."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.formats.cells.seconds import IN_UTC

ATTRIBUTES = ("_FillValue", "missing_value", "_Unsigned", "scale_factor", "add_offset", "units", "unit", "calendar")
# What the library leaves in a cell that was never written. Bytes have none, since they need all their values.
_DEFAULT_FILLS = {
    "f": 9.969209968386869e36,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
_SECONDS_IN = {
    "ns|nanosec": 1e-9,
    "us|microsec": 1e-6,
    "ms|millisec": 1e-3,
    "s|sec": 1,
    "min": 60,
    "h|hr|hour": 3600,
    "d|day": 86400,
}
_SINCE = re.compile(
    r"(\w+) since (\d{1,4})-(\d\d?)-(\d\d?)(?:[ T]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r" *(?:z|utc|gmt|([+-]?)(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)
_MIXED_CALENDARS, _GREGORIAN_FROM = ("standard", "gregorian"), (1582, 10, 15)
_LATEST = 2.5e11  # seconds, within the year 9999


def as_text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def unit_of(attributes: Mapping[str, Any]) -> str:
    return next((as_text(attributes[key]).strip() for key in ("units", "unit") if key in attributes), "")


def decoded_type(stored: np.dtype[Any], attributes: Mapping[str, Any]) -> np.dtype[Any]:
    return np.dtype("M8[us]") if stored.kind in "fiu" and _time_scale(attributes) else stored


def decoded(values: NDArray[Any], attributes: Mapping[str, Any], *, is_netcdf: bool) -> NDArray[Any]:
    """Readings outside `valid_range` stay in: they may be the very fault that is looked for."""
    if values.dtype.kind == "b":
        return values.astype(np.uint8)
    if values.dtype.kind not in "fiu":
        return values
    with np.errstate(all="ignore"):
        is_signless = values.dtype.kind == "i" and as_text(attributes.get("_Unsigned")).lower() == "true"
        gaps = _gaps(values, attributes, is_netcdf and not is_signless)
        if is_signless:
            values = values.view(values.dtype.str.replace("i", "u"))
            gaps |= _gaps(values, attributes, False)
        if gaps.any():
            values = np.where(gaps, np.nan, values)
        if "scale_factor" in attributes or "add_offset" in attributes:
            values = values.astype(float) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
        if (scale := _time_scale(attributes)) is None:
            return values
        seconds = values.astype(float) * scale[0] + scale[1]
        grain = 1000 if scale[0] > 1 else 1  # microseconds; a fraction of an hour carries no more
        moments = np.where(np.abs(seconds) < _LATEST, (seconds * 1e6 / grain).round() * grain, np.nan).astype("M8[us]")
        return moments.view(np.dtype("M8[us]", metadata=IN_UTC))


def _gaps(values: NDArray[Any], attributes: Mapping[str, Any], is_netcdf: bool) -> NDArray[np.bool_]:
    marks = [mark for key in ("_FillValue", "missing_value") if key in attributes for mark in _numbers(attributes[key])]
    if "_FillValue" not in attributes:  # in any other file 65535 is a saturated pixel
        kind = "f" if values.dtype.kind == "f" and values.itemsize > 2 else values.dtype.str[1:] * is_netcdf
        marks += [_DEFAULT_FILLS[kind]] if kind in _DEFAULT_FILLS else []
    gaps = np.zeros(values.shape, dtype=bool)
    for mark in marks:
        gaps |= values == mark  # a Python number takes the array's precision, so -999.9 matches in single too
    return gaps


def _numbers(attribute: Any) -> list[float]:
    given = np.ravel(attribute)
    try:
        return given.tolist() if given.dtype.kind in "fiu" else [float(as_text(mark)) for mark in given]
    except ValueError:
        return []


def _time_scale(attributes: Mapping[str, Any]) -> tuple[float, float] | None:
    """For "hours since 1990-01-01": the seconds in a unit, and the start as an epoch time. Real calendars only."""
    found, calendar = _SINCE.fullmatch(unit_of(attributes)), as_text(attributes.get("calendar", "standard")).lower()
    if not found or calendar not in (*_MIXED_CALENDARS, "proleptic_gregorian"):
        return None
    sizes = (size for name, size in _SECONDS_IN.items() if re.fullmatch(f"(?:{name})(?:ond|ute)?s?", found[1].lower()))
    year, month, day = map(int, found.group(2, 3, 4))
    hours, minutes, seconds, east_hours, east_minutes = (float(part or 0) for part in found.group(5, 6, 7, 9, 10))
    try:
        size, start = next(sizes), datetime(year, month, day, tzinfo=UTC).timestamp()
    except (StopIteration, ValueError):
        return None
    if calendar in _MIXED_CALENDARS and (year, month, day) < _GREGORIAN_FROM:  # a Julian date
        century = (year - (month < 3)) // 100
        hours += 24 * (century - century // 4 - 2)
    east = timedelta(hours=east_hours, minutes=east_minutes) * (-1 if found[8] == "-" else 1)
    return size, start + (timedelta(hours=hours, minutes=minutes, seconds=seconds) - east).total_seconds()
