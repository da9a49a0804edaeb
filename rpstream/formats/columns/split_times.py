"""A date or time that is written as several columns of numbers, such as year, day of the year and HHMM."""

from collections.abc import Collection

import numpy as np

from rpstream.formats.cells import series, vocabulary
from rpstream.formats.cells.preview import NUMBER, Preview

# Each part's place from the largest unit down, and its range.
_PARTS = {
    "year": (0, 0, 2100),
    "month": (1, 1, 12),
    "day": (2, 1, 31),
    "day of year": (2, 0, 366),
    "hour": (3, 0, 24),
    "hhmm": (3, 0, 2400),
    "minute": (4, 0, 59),
    "second": (5, 0, 60),
    "millisecond": (6, 0, 999),
}


def find_parts(preview: Preview, columns: list[int], clocks: Collection[int]) -> dict[int, str]:
    """The columns that are parts of a time, largest unit first. `clocks` are the columns that hold whole times."""
    named = [column for column in columns if preview.kinds[column] == NUMBER and preview.names[column][:1].isalpha()]
    found: dict[int, str] = {}
    for column in named:
        if part := _part(preview, column, found.values()):
            found[column] = part
    if "year" in found.values() and "month" not in found.values():
        found = {column: "day of year" if part == "day" else part for column, part in found.items()}
    parts: dict[str, int] = {}
    for column, part in found.items():
        beside = {found[other] for other in (column - 1, column + 1) if other in found}
        if part == "millisecond":
            is_believable = "second" in beside or column - 1 in clocks
        else:  # "Min" and "HR" are also measurements
            is_in_line = any(0 < abs(_PARTS[other][0] - _PARTS[part][0]) <= 2 for other in beside)
            is_believable = is_in_line or not vocabulary.DOUBTFUL_TIME_PART.fullmatch(preview.names[column])
        if is_believable:
            parts.setdefault(part, column)
    ordered = {parts[part]: part for part in _PARTS if part in parts}
    if set(clocks) - ordered.keys():
        return ordered
    return ordered if len(ordered) > 1 and _move_one_way(preview, ordered) else {}


def _part(preview: Preview, column: int, earlier: Collection[str]) -> str | None:
    if not vocabulary.ANY_TIME_PART.fullmatch(preview.names[column]):
        return None
    for part, names in vocabulary.TIME_PARTS.items():
        if part not in earlier and names.fullmatch(preview.names[column]):  # a second "mm" is the minute
            values, (_, low, high) = preview.numbers(column), _PARTS[part]
            is_in_range = len(values) and low <= values.min() <= values.max() <= high
            if is_in_range and (part == "second" or series.is_whole(values)):
                return part
    return None


def _move_one_way(preview: Preview, parts: dict[int, str]) -> bool:
    moments = np.zeros(len(preview.rows))
    for column, part in parts.items():
        moments = moments * (_PARTS[part][2] + 1) + np.clip(preview.values[:, column], 0, 1e4)
    moments = moments[np.isfinite(moments)]
    return series.never_falls(moments) or series.never_falls(-moments)
