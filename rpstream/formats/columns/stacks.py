"""Spectra that lie one below another: an axis that starts again for each, beside keys such as a time or a place."""

from collections import Counter
from itertools import pairwise

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.cells import series, vocabulary
from rpstream.formats.cells.preview import BLANK, NUMBER, TIME, Preview
from rpstream.formats.columns.selection import call, call_all
from rpstream.formats.columns.spectra import Upright, could_be_wavelengths, find_processed, is_spectral

_MOST_COLUMNS = 12
_NEARLY_ALL = 0.9
_LARGEST_AXIS_VALUE = 30_000  # cm-1, the near ultraviolet; spreadsheet dates and epoch times are larger
_LEAST_POINTS = 4  # under a name that says it is an axis; without one it takes `series.LONG`


def find_stack(preview: Preview, columns: list[int], chosen: list[int]) -> Upright | None:
    columns = [column for column in columns if preview.kinds[column] != BLANK]
    if not 3 <= len(columns) <= _MOST_COLUMNS or len(preview.rows) < 2 * _LEAST_POINTS:
        return None
    numeric = [column for column in columns if preview.kinds[column] == NUMBER]
    for axis in sorted(numeric, key=lambda column: not is_spectral(preview, column)):
        placed = [row for row in preview.rows if axis < row.width and abs(row.values[axis]) < 1e150]
        if len(placed) < _NEARLY_ALL * len(preview.rows):
            continue
        lines = preview if len(placed) == len(preview.rows) else preview.with_rows(placed)
        if stack := _along(lines, axis, columns, chosen):
            return stack
    return None


def _along(preview: Preview, axis: int, columns: list[int], chosen: list[int]) -> Upright | None:
    places, others = preview.values[:, axis], [column for column in columns if column != axis]
    runs = [slice(*ends) for ends in pairwise([0, *series.restarts(places), len(places)])]
    first, name = places[runs[0]], preview.names[axis]
    is_named = is_spectral(preview, axis) or bool(vocabulary.PIXEL.search(name))
    if len(first) < (_LEAST_POINTS if is_named else series.LONG) or not series.runs_one_way(first):
        if is_spectral(preview, axis):
            _refuse_interleaved(preview, axis, others)
        return None
    if not is_named and (vocabulary.TIME.fullmatch(name) or not _looks_spectral(preview, axis, runs)):
        return None
    keys = [column for column in others if _is_key(preview.cells(column), runs)]
    if len(runs) == 1:  # a steady number after the axis may be a flat spectrum, such as a dark of zeros
        keys = [column for column in keys if column < axis or preview.kinds[column] != NUMBER]
    moving = [column for column in others if column not in keys]
    is_log = any(preview.kinds[column] == TIME or vocabulary.TIME.fullmatch(preview.names[column]) for column in moving)
    if not keys or (is_log and not (is_named and len(runs) > 1)):
        return None
    spectra = [column for column in moving if _could_be_counts(preview, column, runs[0], is_named)]
    spectra = [column for column in spectra if column in chosen] or spectra
    if len(spectra) == 1:
        return Upright(axis, spectra, keys=tuple(keys))
    if is_named and (processed := find_processed(preview, spectra)) is not None:
        return Upright(axis, [processed], is_processed=True, keys=tuple(keys))
    if is_named and spectra and len(runs) > 1:
        raise InputError(
            f"spectra lie one below another, and {call_all(preview, spectra)} could each be them; choose with --columns"
        )
    return None


def _is_key(cells: list[str], runs: list[slice]) -> bool:
    """The same throughout each run, but for a damaged cell. Counts that are mostly zero have more values than that."""
    counts = [Counter(cells[run]) for run in runs]
    return sum(count.total() - max(count.values()) for count in counts) <= (len(cells) >= series.LONG)


def _looks_spectral(preview: Preview, axis: int, runs: list[slice]) -> bool:
    """Runs of a batch process also start again, but from zero or by counting."""
    first, name = preview.values[runs[0], axis], preview.names[axis]
    if (name and vocabulary.COUNTER.fullmatch(name)) or not could_be_wavelengths(first):
        return False
    if len(runs) == 1:
        return series.is_smooth(first) and abs(first[0]) < _LARGEST_AXIS_VALUE
    second = preview.values[runs[1], axis][: len(first)]
    return bool(np.allclose(second, first[: len(second)], 0, np.abs(np.diff(first)).min()))


def _could_be_counts(preview: Preview, column: int, run: slice, has_named_axis: bool) -> bool:
    if preview.kinds[column] != NUMBER or vocabulary.TIME.fullmatch(preview.names[column]):
        return False
    values = np.nan_to_num(np.clip(preview.values[run, column], -1e150, 1e150))
    is_another_axis = is_spectral(preview, column) and series.is_smooth(values)
    return not (has_named_axis and (is_another_axis or series.counts_up(values)))


def _refuse_interleaved(preview: Preview, axis: int, others: list[int]) -> None:
    """A table sorted by wavelength has every spectrum's first point, then every second point."""
    places = preview.values[:, axis]
    levels = places[np.r_[True, np.diff(places) != 0]]
    count = int((places == places[0]).sum())
    if len(others) != 2 or len(levels) < 3 or count < 2 or not series.is_monotonic(levels):
        return
    for column in others:
        cells = preview.cells(column)
        if cells[count:] == cells[:-count] and len(set(cells)) == count:
            raise InputError(
                f"its lines are points of {count:,} spectra, sorted by {call(preview, axis)}; "
                f"sort them by {call(preview, column)}, or say --orient rows"
            )
