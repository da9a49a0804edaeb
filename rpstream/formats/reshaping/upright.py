"""Turning an upright table, read line by line, into one row for each of its spectra."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import check_channels, check_whole_size, rows_per_block
from rpstream.formats.cells import series
from rpstream.formats.cells.channels import axis_names, distinct, is_same_axis
from rpstream.formats.cells.times import looks_like_time
from rpstream.formats.columns.roles import Roles
from rpstream.formats.records import BadLine, BadPoint, Block, Floats, Item

_BYTES_FOR_A_KEY = 16  # equal keys share their text
_ADVICE = "; if the lines are observations, say --orient rows"


@dataclass(frozen=True)
class _Points:
    """The whole table, with the time, label and batch of each line, "" where it has none."""

    table: Floats
    times: list[str]
    labels: list[str]
    batches: list[str]


def lay_flat(items: Iterable[Item | None], roles: Roles, *, may_grow: bool = False) -> Iterator[Item | None]:
    """The bad lines, then the spectra. A bad line that still gives its place on the axis becomes a missing value."""
    assert roles.upright is not None
    parts, times, labels, batches, texts = [], list[str](), list[str](), list[str](), dict[str, str]()
    for item in items:
        if not isinstance(item, Block):
            yield item
        if isinstance(item, BadPoint):
            item = Block(np.array([[item.axis_value] + [np.nan] * (len(roles.numbers) - 1)]))
        if isinstance(item, Block):
            parts.append(item.values)
            for kept, new in ((times, item.times), (labels, item.labels), (batches, item.batches)):
                kept += map(texts.setdefault, new, new) if new else [""] * len(item)
            check_channels(0 if roles.upright.keys else len(times), _ADVICE)
            check_whole_size(len(times) * (8 * len(roles.numbers) + _BYTES_FOR_A_KEY))
    if not parts:
        return
    table = np.concatenate(parts)
    if roles.upright.axis is None:
        yield from _side_by_side(table, distinct(labels) if any(labels) else None, roles.names, roles)
        return
    if not (placed := np.isfinite(table[:, 0])).all():
        yield BadLine(None, f"{(~placed).sum():,} of its points have no place on the axis")
        kept_lines = np.flatnonzero(placed).tolist()
        table = table[placed]
        times, labels, batches = ([cells[at] for at in kept_lines] for cells in (times, labels, batches))
    starts = series.restarts(table[:, 0])
    repeats = len(np.unique(table[:, 0])) <= len(table) / 2
    if table.shape[1] == 2 and (roles.upright.keys or (starts and (repeats or _starts_over(table[:, 0], starts)))):
        yield from _one_below_another(
            _Points(table, times, labels, batches if roles.batch is not None else []), starts, may_grow
        )
    elif repeats:
        raise InputError("the axis repeats, so the spectra lie one below another; take one column with --columns")
    else:
        yield from _side_by_side(
            table[:, 1:], distinct(axis_names(table[:, 0])), roles.names and roles.names[1:], roles
        )


def _commonest(texts: list[str]) -> str:
    return Counter(texts).most_common(1)[0][0]


def _starts_over(axis: Floats, starts: list[int]) -> bool:
    """Two detectors may overlap by much, but the second does not begin where the first did."""
    return bool(abs(axis[starts[0]] - axis[0]) <= 2 * abs(axis[1] - axis[0]))


def _side_by_side(table: Floats, channels: list[str] | None, titles: list[str] | None, roles: Roles) -> Iterator[Block]:
    if table.shape[1] == 1:
        titles = None  # "Absorbance" says nothing about which spectrum this is
    moments = roles.clock.convert(titles) if titles and all(map(looks_like_time, titles)) else None
    step = rows_per_block(len(table))
    for start in range(0, table.shape[1], step):
        rows = slice(start, start + step)
        labels = None if moments or not titles else titles[rows]
        yield Block(np.ascontiguousarray(table[:, rows].T), channels, moments and moments[rows], labels)


def _one_below_another(points: _Points, starts: list[int], may_grow: bool) -> Iterator[Item]:
    runs = list(pairwise([0, *starts, len(points.table)]))
    lengths = Counter(stop - start for start, stop in runs)
    usual = max(lengths, key=lambda length: (lengths[length], length))
    check_channels(usual, _ADVICE)
    axis = next(points.table[start:stop, 0] for start, stop in runs if stop - start == usual)
    if len(np.unique(axis)) <= usual / 2:
        raise InputError(f"the axis repeats within a spectrum{_ADVICE}")
    is_cut = runs[-1][1] - runs[-1][0] < usual
    if may_grow and is_cut:
        runs, is_cut = runs[:-1], False
    fits = [is_same_axis(points.table[start:stop, 0], axis) for start, stop in runs]
    if 2 * sum(fits) <= len(runs) - is_cut:
        raise InputError(f"its {len(runs):,} spectra are on different axes, so they are not one stream")
    channels, step = distinct(axis_names(axis)), rows_per_block(usual)
    for (is_fit, _), group in groupby(range(len(runs)), lambda number: (fits[number], number // step)):
        numbers = list(group)
        if not is_fit:
            yield from (BadLine(None, f"spectrum {at + 1:,} is cut short or on another axis") for at in numbers)
            continue
        times, labels = (
            [_commonest(texts[slice(*runs[at])]) for at in numbers] for texts in (points.times, points.labels)
        )
        values = points.table[runs[numbers[0]][0] : runs[numbers[-1]][1], 1].reshape(-1, usual).copy()
        batches = [_commonest(points.batches[slice(*runs[at])]) for at in numbers] if points.batches else None
        yield Block(
            values, channels, times if any(times) else None, labels if any(labels) and starts else None, batches=batches
        )
