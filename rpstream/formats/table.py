"""A whole input at once."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.options import ReadOptions
from rpstream.formats.records import BadLine, Block, Floats
from rpstream.formats.source import Source


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of a file or folder, and how they were understood."""

    values: Floats = field(repr=False)  # rows x channels, NaN where missing
    channels: list[str] | None = field(repr=False)
    times: list[str] | None = field(repr=False)
    labels: list[str] | None = field(repr=False)
    axis_name: str | None = field(repr=False)
    skipped: list[BadLine] = field(repr=False)
    description: str
    batches: list[str] | None = field(default=None, repr=False)  # a name for each row
    units: list[str] | None = field(default=None, repr=False)  # one for each channel


def read(
    path: str | os.PathLike[str],
    *,
    orient: str = "auto",
    delimiter: str | None = None,
    decimal: str = "auto",
    encoding: str | None = None,
    skip_lines: int = 0,
    header: str | bool = "auto",
    time_column: str | int | None = None,
    label_column: str | int | None = None,
    columns: Sequence[str | int] = (),
    exclude: Sequence[str | int] = (),
    missing: Sequence[str | float] = (),
    date_order: str = "auto",
    sheet: str | None = None,
    pattern: str = "*",
    tag_column: str | int | None = None,
    value_column: str | int | None = None,
    quality_column: str | int | None = None,
    every: float | str | None = None,
    hold: float | str | None = None,
    batch_column: str | int | None = None,
) -> Table:
    """Read a file, a folder of files in natural order, or standard input ("-").

    The layout is recognised from the content, and `.description` says what was found. Lines that give no row are
    listed in `.skipped`, with a warning. A file with no layout, or with two, raises `InputError`.

    A column is given by its name, or by its number counted from 1.

    Args:
        orient: "rows" or "columns" for one observation in each, "spectrum" if the file is one observation.
        delimiter: "comma", "semicolon", "tab", "space", "bar" or the character itself.
        decimal: "point" or "comma".
        encoding: A codec such as "cp932". A byte-order mark overrules it.
        skip_lines: Lines to ignore at the top.
        header: "yes" if the table's first line names its columns, "no" if none does.
        time_column: The column of times, or "none".
        label_column: The column of labels, or "none".
        columns: The only columns to take as channels. Ranges ("3-40") and patterns ("temp*") work. In a long
            table these are tags.
        exclude: Columns to leave out, written as for `columns`.
        missing: More spellings of a missing value, such as -9999.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        sheet: The sheet, array, block or group to read, in a file that has several.
        pattern: The files of a folder to take, such as "*.txt".
        tag_column: In a long table, the column of tags, or several with commas. "none" if it is no long table.
        value_column: Its column of values, or several with commas.
        quality_column: Its column that marks readings as good or bad, or "none".
        every: Take a row from it every so many seconds, or as in "5min".
        hold: Keep a tag's last value for this long at most.
        batch_column: The column that says which batch a row is from, for `.batches`. "file" takes each file as one.
    """
    overrides = {name: value for name, value in locals().items() if name != "path"}
    table = read_table(path, ReadOptions(**overrides))
    if table.skipped:
        warnings.warn(f"{len(table.skipped):,} skipped (see .skipped), the first at {table.skipped[0]}", stacklevel=2)
    return table


def read_table(path: str | os.PathLike[str], options: ReadOptions) -> Table:
    """`read` for a caller that holds `ReadOptions` and reports `.skipped` itself."""
    with Source(path, options) as source:
        items = list(source)
    blocks = [item for item in items if isinstance(item, Block)]
    skipped = [item for item in items if isinstance(item, BadLine)]
    if not blocks:
        raise InputError(f"no row could be read: {skipped[0]}" if skipped else f"{path}: it has no rows")
    files, bad_files = {block.file for block in blocks}, {bad.file for bad in skipped}
    if len(bad_files - files) > len(files):
        raise InputError(f"most files are unlike {blocks[0].file}, so choose with --pattern; {skipped[-1]}")
    values, channels = source.without_events(np.concatenate([block.values for block in blocks]), blocks[0].channels)
    units = next((block.units for block in blocks if block.units), None)
    if units and channels and blocks[0].channels:
        units = list(map(dict(zip(blocks[0].channels, units, strict=True)).__getitem__, channels))
    return Table(
        values=values,
        channels=channels,
        times=_joined(blocks, [block.times for block in blocks]),
        labels=_joined(blocks, [block.labels for block in blocks]),
        axis_name=source.axis_name,
        skipped=skipped,
        description=source.description,
        batches=_joined(blocks, [block.batches for block in blocks]),
        units=units,
    )


def _joined(blocks: list[Block], parts: list[list[str] | None]) -> list[str] | None:
    if not any(parts):
        return None
    return [text for block, part in zip(blocks, parts, strict=True) for text in part or [""] * len(block)]
