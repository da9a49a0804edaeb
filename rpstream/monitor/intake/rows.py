"""Whatever a user calls a row, as a float64 array in the monitor's channel order."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64
from rpstream.monitor.options import channel_list
from rpstream.monitor.verdict import Channel

_FLOAT64 = np.dtype(np.float64)
_RANGE = re.compile(r"(-?\d+(?:\.\d+)?)\.\.(-?\d+(?:\.\d+)?)")
Names = list[Channel] | None


def as_row(row: Any, known: Names) -> tuple[F64, Names]:
    """One row as a 1 x d array, and the channel names if it has any."""
    if type(row) is not np.ndarray:
        if is_frame(row):
            if len(row) != 1:
                raise InputError(f"a row is one value for each channel, not a data frame of {len(row):,} rows")
            return as_rows(row, known)
        if hasattr(row, "keys"):  # a mapping or a pandas series
            return _from_mappings([row if isinstance(row, Mapping) else dict(row.items())], known)
    values = _numbers(row)
    if values.ndim > 1:
        raise InputError(f"a row is one value for each channel, not an array of shape {values.shape}")
    return values[None], None


def as_rows(rows: Any, known: Names) -> tuple[F64, Names]:
    """An array, data frame, table from `read`, or iterable of rows."""
    names = None
    if type(rows) is not np.ndarray:
        if is_frame(rows):
            rows = rows if (timed := time_column(rows)) is None else rows.drop(timed)
            names, rows = channel_list("columns", rows.columns), _frame_values(rows)
        elif hasattr(rows, "channels") and hasattr(rows, "values"):
            names, rows = rows.channels, rows.values
        elif isinstance(rows, Mapping):
            raise InputError("expected many rows but got a mapping; put it in a list, or make a data frame of it")
        elif hasattr(rows, "__iter__") and not hasattr(rows, "__array__"):
            rows = list(rows)
            if rows and all(isinstance(row, Mapping) for row in rows):
                return _from_mappings(rows, known)
    values = _numbers(rows)
    if values.shape == (0,):
        return values.reshape(0, 0), None
    if values.ndim != 2:
        raise InputError(f"expected rows by channels, not an array of shape {values.shape}; one channel is (n, 1)")
    return _reorder(values, names, known)


def is_frame(rows: Any) -> bool:
    """Asked of the class, since a pandas series answers for any of its labels."""
    return hasattr(type(rows), "columns")


def time_column(frame: Any) -> str | None:
    """The first column of dates in a polars frame, which has no index to hold them."""
    if hasattr(frame, "iloc"):
        return None
    return next((name for name, kind in frame.schema.items() if str(kind).startswith("Date")), None)


def _numbers(values: Any) -> F64:
    if type(values) is np.ndarray and values.dtype is _FLOAT64 and values.ndim and values.flags.carray:
        return values
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        if getattr(getattr(values, "dtype", None), "kind", "") in ("c", "M", "m"):
            raise TypeError(f"found {values.dtype}")
        array = np.ascontiguousarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"rows must be real numbers, as many in each: {error}") from None
    return array if array.flags.carray else array.copy()  # a read-only or unaligned one would compile kernels again


def _frame_values(frame: Any) -> Any:
    if hasattr(frame, "iloc"):
        odd = [name for name, kind in frame.dtypes.items() if kind.kind not in "fiub"]
    else:
        odd = [name for name, kind in frame.schema.items() if not (kind.is_numeric() or str(kind) == "Boolean")]
    if odd:
        raise InputError(f"column {odd[0]!r} is not numeric; drop it, or make it the index")
    return frame.to_numpy(dtype=float, na_value=np.nan) if hasattr(frame, "iloc") else frame.to_numpy()


def _from_mappings(rows: Sequence[Mapping[Any, Any]], known: Names) -> tuple[F64, Names]:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    values = _numbers([[row.get(key) for key in keys] for row in rows])
    return _reorder(values, channel_list("keys", keys), known, absent_is_missing=True)


def _reorder(values: F64, names: Names, known: Names, absent_is_missing: bool = False) -> tuple[F64, Names]:
    if names is None or known is None or names == known:
        return values, names
    places = find_channels(names, known)
    if len(set(places)) < len(places):
        raise InputError("two channels have one name, so their new order cannot be matched")
    if len(places) < len(known) and not absent_is_missing:
        absent = known[min(set(range(len(known))) - set(places))]
        raise InputError(f"the monitor's channel {absent!r} is not among these columns")
    ordered = np.full((len(values), len(known)), np.nan)
    ordered[:, places] = values
    return ordered, known


def _key(name: Channel) -> Channel:
    """1640, 1640.0 and "1640" are one wavelength."""
    try:
        number = float(name)
    except ValueError:
        return name
    return number if number == number else name


def find_channels(names: Sequence[Channel], known: Sequence[Channel], option: str = "") -> list[int]:
    """Where each of `names` stands in `known`."""
    exact = {name: place for place, name in enumerate(known)}
    if all(name in exact for name in names):
        return [exact[name] for name in names]
    loose = {_key(name): place for place, name in enumerate(known)}
    for name in names:
        if _key(name) not in loose:
            among = f"the {len(known):,} from {known[0]!r} to {known[-1]!r}"
            raise InputError(f"{option and option + ': '}channel {name!r} is not one of {among}")
    return [exact.get(name, loose[_key(name)]) for name in names]


def is_pattern(item: Channel, known: Sequence[Channel]) -> bool:
    return isinstance(item, str) and ("*" in item or "?" in item or is_range(item)) and item not in known


def is_range(item: str) -> bool:
    return _RANGE.fullmatch(item) is not None


def matching(items: Sequence[Channel], known: Sequence[Channel], option: str = "") -> list[int]:
    """`find_channels`, where an item may be a range of wavelengths, or a pattern in any case, which need match none."""
    found = find_channels([item for item in items if not is_pattern(item, known)], known, option)
    for item in (str(item) for item in items if is_pattern(item, known)):
        if ends := _RANGE.fullmatch(item):
            low, high = sorted(map(float, ends.groups()))
            found += within(low, high, known, option)
        else:
            pattern = item.casefold().replace("[", "[[]")  # brackets are units
            found += [j for j, name in enumerate(known) if fnmatchcase(str(name).casefold(), pattern)]
    return found


def within(low: float, high: float, known: Sequence[Channel], option: str) -> list[int]:
    """The places of the wavelengths from `low` to `high`."""
    if (axis := axis_of(known)) is None:
        raise InputError(
            f"{option and option + ': '}a range needs channels named by numbers in order, such as wavelengths"
        )
    if not (places := np.flatnonzero((axis >= low) & (axis <= high)).tolist()):
        cause = f"no channel lies from {low:g} to {high:g}; they run from {axis[0]:g} to {axis[-1]:g}"
        raise InputError(f"{option and option + ': '}{cause}")
    return places


def axis_of(names: Sequence[Channel]) -> F64 | None:
    """The names as numbers, if they run one way as wavelengths do."""
    try:
        axis = np.array([float(name) for name in names])
    except ValueError:
        return None
    if not np.isfinite(axis).all():
        return None
    return axis if (np.diff(axis) >= 0).all() or (np.diff(axis) <= 0).all() else None


def is_axis(names: Sequence[Channel]) -> bool:
    """Whether neighbouring channels belong together, as wavelengths and pixels do."""
    return len(names) >= 16 and axis_of(names) is not None
