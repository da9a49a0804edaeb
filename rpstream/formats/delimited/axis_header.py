"""Whether a first row of numbers is a header: a wavelength axis, or columns numbered from 0 or 1."""

import numpy as np

from rpstream.formats.cells import series, vocabulary
from rpstream.formats.cells.preview import NUMBER, TEXT, TIME, Preview, Row
from rpstream.formats.records import Floats

_ROWS_COMPARED = 24
_WIDE = 8  # fewer values are in order by chance too often to show anything alone


def is_axis_header(first: Row, rows_below: list[Row], *, wide_only: bool = False) -> bool:
    """An axis is orderly and unlike the rows below. A smooth spectrum is orderly too, but so are its neighbours."""
    below = Preview(rows_below[:_ROWS_COMPARED], first.width)
    usable = (np.abs(first.values) < 1e150) & (np.abs(below.values) < 1e150).any(axis=0)
    axis, rows = first.values[usable], _filled(below.values[:, usable])
    if not len(axis) or (wide_only and len(axis) < _WIDE):
        return False
    is_whole_alone = series.is_whole(axis) and (rows != np.round(rows)).mean() > 0.5
    is_monotonic = series.is_monotonic(axis)
    if not (is_monotonic or is_whole_alone or first.texts or series.is_regular(np.sort(axis), 2.1)):
        return False
    centre = np.median(rows, axis=0)
    gap, size = np.median(np.abs(axis - centre)), np.median(np.abs(centre))
    spread = np.median(np.abs(rows - centre)) if len(rows) > 3 else max(np.median(np.ptp(rows, axis=0)), 0.05 * size)
    is_apart = gap > 8 * spread
    one_way_below = np.median([series.share_one_way(row) for row in rows])

    if _names_a_column(first, below):
        is_distinct = len(np.unique(axis)) == len(axis)
        if is_distinct and (is_apart or (is_whole_alone and len(axis) > 1)):
            return True
        if is_monotonic and len(axis) >= 3 and one_way_below < 0.9 and series.is_regular(axis):
            return True
    if is_whole_alone and len(axis) > 1 and np.array_equal(axis, np.arange(len(axis))):
        return True
    if len(axis) < 3 or gap < 0.05 * np.ptp(axis):  # the rows below run along it, so it is one of them
        return False
    if not is_monotonic:  # an axis whose columns were shuffled
        return len(axis) >= series.LONG and gap > 30 * spread and series.is_regular(np.sort(axis), 2.1)
    is_ruler = series.roughness(axis) < 0.02 and series.is_regular(axis)
    rough_below = np.median([series.roughness(row) for row in rows])
    if one_way_below >= 0.9:
        axis_size = np.median(np.abs(axis))
        is_far = is_apart and gap > 0.5 * max(size, axis_size)
        is_smoother = len(axis) >= _WIDE and series.roughness(axis) < 0.1 * rough_below and rough_below > 1e-6
        is_other_kind = is_whole_alone or ((is_smoother or axis_size > 100 * size) and series.is_regular(axis))
        return bool(is_far and is_other_kind and (len(axis) >= _WIDE or is_whole_alone))
    if len(axis) < _WIDE:
        return bool((is_ruler and is_whole_alone and axis[0] == 1) or (is_apart and (is_whole_alone or is_ruler)))
    if is_apart:
        return bool(is_whole_alone or series.is_regular(axis) or rough_below > 0.5 or gap > 100 * spread)
    is_noisy_below = one_way_below < 0.75 and rough_below > 0.5
    return bool(is_whole_alone or is_ruler or (is_noisy_below and series.is_regular(axis)))


def _filled(rows: Floats) -> Floats:
    """The rows with each gap filled from its own column."""
    known = np.abs(rows) < 1e150
    return np.where(known, rows, rows[known.argmax(axis=0), np.arange(rows.shape[1])]) if rows.size else rows


def _names_a_column(first: Row, below: Preview) -> bool:
    """Whether a cell is a name or blank, where the rows below have a number, a time or a label."""
    for column in np.flatnonzero(np.isnan(first.values)).tolist():
        cell, kind = first.cells[column].strip(), below.kinds[column]
        if kind in (NUMBER, TIME) and (column in first.texts or (not cell and (column == 0 or kind == TIME))):
            return True
        is_known_name = vocabulary.LABEL.fullmatch(cell) or vocabulary.COUNTER.fullmatch(cell) or cell == "label"
        if kind == TEXT and column == 0 and is_known_name and cell not in below.cells(column):
            return True
    return False
