"""Columns that say when and which, rather than how much: times and counters."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from rpstream.formats.cells import series, times, vocabulary
from rpstream.formats.cells.preview import BLANK, NUMBER, TEXT, TIME, Preview

_EPOCH_SECONDS = (6.3e8, 4.1e9)  # 1990 to 2100
_SPREADSHEET_DAYS = (32874, 73051)  # the same years
_DIGIT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d[0-5]\d([0-5]\d)?)?")
_SORTABLE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d:\d\d[\d:.,]*")
_TIMES_COMPARED = 16
_MOST_OF_A_KIND = 3  # with more clocks or counters than this, they are measurements that happen to look so


def find_times(preview: Preview, columns: list[int]) -> dict[int, str]:
    """The columns that hold times, each with its kind of `Clock`, the most informative first."""
    found = {column: times.WRITTEN for column in columns if preview.kinds[column] == TIME}
    named = {column for column in columns if vocabulary.TIME.fullmatch(preview.names[column])}
    numeric = [column for column in columns if preview.kinds[column] == NUMBER]
    for column in sorted(named):
        if preview.kinds[column] == TEXT and any(map(str.isdigit, "".join(preview.cells(column)))):
            found[column] = times.WRITTEN
        elif preview.kinds[column] == BLANK:
            found[column] = times.ELAPSED
        elif preview.kinds[column] == NUMBER and _is_ordered(preview, column):
            found[column] = number_clock(preview, column)
    outer = dict.fromkeys([*numeric[: _MOST_OF_A_KIND + 1], *numeric[-1:]])
    clocks = {column: number_clock(preview, column) for column in outer if column not in named}
    clocks = {column: kind for column, kind in clocks.items() if kind != times.ELAPSED}
    if len(clocks) < min(_MOST_OF_A_KIND, len(numeric)):
        has_clock = bool(found)
        for column, kind in clocks.items():
            values = preview.numbers(column)
            moves = len(values) == 1 or values[-1] > values[0]
            is_even = len(values) >= 8 and column == 0 and series.is_regular(values) and np.diff(values).max() <= 31
            # Beside another clock, a rising number in this range is as likely a meter or a count of bytes.
            is_placed = not has_clock or not preview.names[column]
            is_believable = kind != times.SPREADSHEET or is_even
            if moves and is_placed and is_believable and series.never_falls(values):
                found[column] = kind
    return dict(sorted(found.items(), key=lambda item: (_rank(preview, *item), item[0])))


def _is_ordered(preview: Preview, column: int) -> bool:
    values = preview.numbers(column)
    is_newest_first = series.never_falls(-values) and number_clock(preview, column) != times.ELAPSED
    # "T" is also a temperature, which may rise for a while but not evenly.
    is_doubtful = preview.names[column][:1] == "T" and not preview.names[column][1:2].isalpha()
    if is_doubtful:
        return len(values) >= 3 and series.is_smooth(values) and series.starts_at_zero(values)
    return series.never_falls(values) or is_newest_first


def _rank(preview: Preview, column: int, kind: str) -> int:
    if kind == times.WRITTEN:
        return 0 if any(map(times.has_date, preview.cells(column))) else 2
    return 3 if kind == times.ELAPSED else 1


def number_clock(preview: Preview, column: int) -> str:
    """What kind of time a column of numbers would be, from their size."""
    values = preview.numbers(column)
    if not len(values):
        return times.ELAPSED
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    if low > 1e7 and all(_DIGIT_DATE.fullmatch(cell) for cell in preview.cells(column) if cell):
        return times.DIGITS
    for kind, scale in times.EPOCH_UNITS.items():
        if _EPOCH_SECONDS[0] * scale <= low and high <= _EPOCH_SECONDS[1] * scale:
            return kind
    if _SPREADSHEET_DAYS[0] <= low and high <= _SPREADSHEET_DAYS[1]:
        is_called_date = re.search("dat|stamp", preview.names[column], re.IGNORECASE)
        has_unit = re.search(r"[(\[]|[ _/](m?s|sec\w*)$", preview.title(column))
        steps = np.diff(values)
        # Seconds since midnight are of the same size, but are never written to the five decimals that a day needs.
        is_fine = len(steps) and 0 < np.median(steps) < 0.5 and not np.allclose(values, values.round(3), 0, 1e-7)
        if not has_unit and (is_called_date or is_fine):
            return times.SPREADSHEET
    return times.ELAPSED


def runs_backwards(preview: Preview, columns: list[int], clock: times.Clock) -> bool:
    """Whether the newest row is first, in every reading that the dates still have."""
    if len(columns) == 1 and preview.kinds[columns[0]] == NUMBER:
        return _falls(preview.numbers(columns[0]).tolist())
    cells = list(map(" ".join, zip(*map(preview.cells, columns), strict=True)))[
        :: 1 + len(preview.rows) // _TIMES_COMPARED
    ]
    readings = (replace(clock, orders=(order,)).convert(cells) for order in clock.orders)
    return all(_falls(list(filter(_SORTABLE.fullmatch, moments))) for moments in readings)


def _falls(moments: list[float] | list[str]) -> bool:
    steps = [after < before for before, after in pairwise(moments) if after != before]  # type: ignore[operator]
    return sum(steps) >= max(2, 0.8 * len(steps))


def find_counters(preview: Preview, columns: list[int]) -> list[int]:
    """The columns that number the records."""
    numeric = [column for column in columns if preview.kinds[column] == NUMBER]
    values = np.clip(preview.values[:, numeric], -1e150, 1e150)
    ones = (np.diff(values, axis=0) == 1).sum(axis=0)
    least = max(4, 0.8 * (len(values) - 1))
    counters = [column for column, count in zip(numeric, ones, strict=True) if count >= least]
    counters = [column for column in counters if series.is_whole(preview.numbers(column))]
    if len(counters) > _MOST_OF_A_KIND or len(counters) == len(numeric):
        counters = []
    for column in numeric if preview.is_named else ():
        name = preview.names[column]
        if column not in counters and vocabulary.COUNTER.fullmatch(name) and (name or column == 0):
            numbers = preview.numbers(column)
            is_identifier = column == 0 and len(name) != 1 and len(np.unique(numbers)) == len(numbers)
            if series.is_whole(numbers) and (series.never_falls(numbers) or is_identifier):
                counters.append(column)
    return sorted(counters)


def find_elapsed_time(preview: Preview, columns: list[int], *, from_zero: bool) -> int | None:
    """The first column, if it rises evenly as no other does: a time, whatever it is called."""
    numeric = [column for column in columns if preview.kinds[column] == NUMBER]
    if len(numeric) < 2 or numeric[0] != 0:
        return None
    first, second = preview.numbers(0), preview.numbers(numeric[1])
    if len(first) < 8 or first[-1] < first[0] or not series.is_smooth(first) or series.is_smooth(second):
        return None
    return 0 if series.starts_at_zero(first) or not from_zero else None
