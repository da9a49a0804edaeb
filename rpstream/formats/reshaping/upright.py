"""Turning an upright table, read line by line, into one row for each of its spectra."""

from collections.abc import Iterable, Iterator

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import check_channels, check_whole_size, rows_per_block
from rpstream.formats.cells.channels import axis_names, distinct
from rpstream.formats.cells.times import looks_like_time
from rpstream.formats.columns.roles import Roles
from rpstream.formats.records import BadLine, BadPoint, Block, Item


def lay_flat(items: Iterable[Item | None], roles: Roles) -> Iterator[Item | None]:
    """The bad lines, then the spectra. A bad line that still gives its place on the axis becomes a missing value."""
    assert roles.upright is not None
    parts, names, count = [], [], 0
    for item in items:
        if not isinstance(item, Block):
            yield item
        if isinstance(item, BadPoint):
            parts.append(np.array([[item.axis_value] + [np.nan] * (len(roles.numbers) - 1)]))
        elif isinstance(item, Block):
            parts.append(item.values)
            names += item.labels or []
        else:
            continue
        count += len(parts[-1])
        check_channels(count, "; if the lines are observations, say --orient rows")
        check_whole_size(8 * count * len(roles.numbers))
    if not parts:
        return
    table, titles = np.concatenate(parts), roles.names
    channels = distinct(names) if names else None
    if roles.upright.axis is not None:
        placed = np.isfinite(table[:, 0])
        if not placed.all():
            yield BadLine(None, f"{(~placed).sum():,} of its points have no place on the axis")
        axis, table, titles = table[placed, 0], table[placed, 1:], titles and titles[1:]
        if len(np.unique(axis)) <= len(axis) / 2:
            raise InputError("the axis repeats, so the spectra lie one below another; save one a file, row or column")
        channels = distinct(axis_names(axis))
    if table.shape[1] == 1:
        titles = None  # "Absorbance" says nothing about which spectrum this is
    clock = roles.clock
    moments = clock.convert(titles) if titles and all(map(looks_like_time, titles)) else None
    step = rows_per_block(len(table))
    for start in range(0, table.shape[1], step):
        rows = slice(start, start + step)
        labels = None if moments or not titles else titles[rows]
        yield Block(np.ascontiguousarray(table[:, rows].T), channels, moments and moments[rows], labels)
