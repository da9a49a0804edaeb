"""Tables that stand upright: an axis down one column, and a spectrum down each of the others."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.cells import series, vocabulary
from rpstream.formats.cells.channels import is_same_axis
from rpstream.formats.cells.preview import NUMBER, Preview
from rpstream.formats.columns.selection import call
from rpstream.formats.options import ReadOptions
from rpstream.formats.records import Floats

_FIRST_WAVELENGTHS = (180, 1400)  # where a spectrum in whole nanometres may begin


@dataclass(frozen=True)
class Upright:
    axis: int | None
    spectra: list[int]
    is_processed: bool = False  # the one spectrum was chosen over dark and reference columns
    keys: tuple[int, ...] = ()  # the columns that say which spectrum a line is of, where they lie one below another


def find_upright(preview: Preview, columns: list[int], chosen: list[int], options: ReadOptions) -> Upright | None:
    """How `columns` hold spectra, or None if the observations are rows. `chosen` is what --columns names."""
    if options.orient == "rows" or (options.orient == "spectrum" and len(preview.rows) == 1 and len(columns) > 2):
        return None
    axes = _find_axes(preview, [column for column in columns if preview.kinds[column] == NUMBER], options)
    others = [column for column in columns if column not in axes]
    processed = find_processed(preview, others) if axes else None
    if options.orient == "auto" and not (
        axes and others and (processed is not None or _is_axis(preview, axes, others))
    ):
        return None
    axis = next((column for column in axes if not _is_pixel(preview, column)), axes[0]) if axes else None
    if chosen:
        upright = Upright(axis, [column for column in chosen if column not in axes])
    elif processed is not None and options.orient != "columns":
        name = preview.names[processed]  # an export of several measurements repeats its names for each
        spectra = [column for column in others if preview.names[column] == name] if name else [processed]
        upright = Upright(axis, spectra, is_processed=True)
    else:
        upright = Upright(axis, others)
    upright = _with_own_axis(preview, upright, axes)
    if options.orient == "spectrum" and len(upright.spectra) > 1:
        raise InputError(
            f"{len(upright.spectra):,} columns could be the spectrum; "
            "name one with --columns, or take them all with --orient columns"
        )
    return upright


def _with_own_axis(preview: Preview, upright: Upright, axes: list[int]) -> Upright:
    """In X,Y pairs each spectrum has the axis on its left. They are one stream only if those axes agree."""
    axes = [column for column in axes if not _is_pixel(preview, column)]
    own = sorted({max(left) for column in upright.spectra if (left := [axis for axis in axes if axis < column])})
    if len({column for column in axes if column + 1 not in axes}) < 2 or not own:
        return upright
    first = preview.numbers(own[0])
    for column in own[1:]:
        if not is_same_axis(preview.numbers(column), first):
            raise InputError(
                f"its X,Y pairs are on different axes (columns {own[0] + 1} and {column + 1}), so they are not one "
                "stream; choose spectra that share an axis with --columns"
            )
    return upright if upright.axis is not None and own[0] - 1 in axes else replace(upright, axis=own[0])


def could_be_wavelengths(values: Floats) -> bool:
    """Whether steadily moving values are unlike a time from zero, and unlike a count."""
    is_count = series.counts_up(values) and not _FIRST_WAVELENGTHS[0] <= values[0] <= _FIRST_WAVELENGTHS[1]
    return not (series.starts_at_zero(values) or is_count)


def is_spectral(preview: Preview, column: int) -> bool:
    return vocabulary.SPECTRAL_AXIS.search(preview.title(column)) is not None


def _is_pixel(preview: Preview, column: int) -> bool:
    values = preview.numbers(column)
    return bool(vocabulary.PIXEL.search(preview.names[column])) or (series.counts_up(values) and values[0] <= 1)


def _find_axes(preview: Preview, numeric: list[int], options: ReadOptions) -> list[int]:
    """The columns that could be an axis: pixels beside wavelengths, or one copy before each spectrum."""
    if len(numeric) < 2:
        return []
    named = [column for column in numeric if preview.is_named and is_spectral(preview, column)]
    axes = [column for column in named if series.share_one_way(preview.numbers(column)) >= 0.9]
    axes = [column for column in axes if series.has_like_steps(preview.numbers(column))]
    if len(axes) == len(numeric):  # channels called "450 nm", all drifting
        axes = []
    first = preview.numbers(numeric[0])
    if series.runs_one_way(first) and (len(first) >= 3 or options.orient != "auto"):
        same = (preview.values[:, numeric] == preview.values[:, numeric[:1]]).mean(axis=0) > 0.9
        axes += [numeric[0], *(column for column, is_copy in zip(numeric, same, strict=True) if is_copy)]
        second = preview.numbers(numeric[1])
        if len(numeric) > 2 and _is_pixel(preview, numeric[0]) and len(second) >= series.LONG:
            is_called_pixel = vocabulary.PIXEL.search(preview.names[numeric[0]])
            if series.is_smooth(second) and (is_called_pixel or not series.starts_at_zero(second)):
                axes.append(numeric[1])
    if axes and len(numeric) % 2 == 0 and len(first) >= series.LONG:
        is_smooth = (series.is_smooth(preview.numbers(column)) for column in numeric)
        if all(smooth != place % 2 for place, smooth in enumerate(is_smooth)):  # X,Y pairs with no names
            axes += numeric[::2]
    axes = sorted(set(axes))
    return axes if len(axes) < len(numeric) else axes[:1]


def _is_axis(preview: Preview, axes: list[int], others: list[int]) -> bool:
    """Whether the monotonic column is an axis rather than a time or a counter. Raises if it could be either."""
    if len(preview.rows) >= 3 and any(is_spectral(preview, column) for column in axes):
        return len(axes) > 1 or axes[0] == 0 or len(preview.rows) >= series.LONG
    column = axes[-1] if _is_pixel(preview, axes[0]) else axes[0]
    values, name = preview.numbers(column), preview.names[column]
    if vocabulary.PIXEL.search(preview.names[axes[0]]):
        return True
    if len(values) < series.LONG or column > 1 or (name and vocabulary.COUNTER.fullmatch(name)):
        return False
    if not preview.is_named and len(others) == 1:
        return True
    is_even = series.has_like_steps(values) and (not name or series.roughness(values) < series.SMOOTH)
    if not could_be_wavelengths(values) or not is_even:
        return False
    if len(others) == 1:
        return True
    # A lamp's spectrum rises as steadily as its axis, so with no names one neighbour that drifts shows nothing.
    neighbours = map(preview.numbers, others[:1] if name else others)
    roughest = 3 * series.roughness(values) + 1e-6
    if all(series.is_monotonic(other) and series.roughness(other) <= roughest for other in neighbours):
        return False  # every channel drifts, and this one is merely the first
    raise InputError(
        f"{call(preview, column)} runs steadily from {values[0]:.10g}, so it could be a spectral axis or a time; "
        "say --orient columns (a spectrum in each column) or --orient rows"
    )


def find_processed(preview: Preview, columns: list[int]) -> int | None:
    """The result, where the other columns are the dark, reference and raw readings that it was computed from."""
    if len(columns) < 2:
        return None
    dark, reference, raw, processed = (
        [column for column in columns if pattern.search(preview.names[column])]
        for pattern in (vocabulary.DARK, vocabulary.REFERENCE, vocabulary.RAW, vocabulary.PROCESSED)
    )
    if not any(is_spectral(preview, column) or _is_pixel(preview, column) for column in preview.columns_of(NUMBER)):
        return _find_ratio(preview, columns)
    readings = {*dark, *reference, *raw}.difference(processed)
    rest = [column for column in columns if column not in readings]
    if processed and ((dark and (reference or raw)) or (readings and len(rest) <= 2)):
        return processed[0]
    if (dark or reference) and len(rest) == 1 and (dark or len(raw) <= 1):
        return rest[0]
    if dark and not rest and 1 <= len(raw) <= 2:
        return raw[-1]
    if reference and not rest and len(raw) == 1:
        return raw[0]
    return _find_ratio(preview, columns)


def _find_ratio(preview: Preview, columns: list[int]) -> int | None:
    """The column that is (raw - dark) / (reference - dark), in per cent or as an absorbance: true in any language."""
    if len(columns) not in (4, 5) or len(preview.rows) < series.LONG:
        return None
    with np.errstate(all="ignore"):
        for result, *readings in permutations(columns, 4):
            raw, dark, reference = preview.values[:, readings].T
            ratio, target = (raw - dark) / (reference - dark), preview.values[:, result]
            for form in (ratio, 100 * ratio, -np.log10(ratio)):
                if (np.abs(form - target) < 0.005 * np.abs(target)).mean() > 0.8 and np.nanstd(target) > 0:
                    return result
    return None
