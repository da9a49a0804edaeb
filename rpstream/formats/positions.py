"""Where reading has got to, as plain data that outlives the process.

A position also carries checksums of the first and the last thing read. They tell a file that has grown from another
that has taken its name, which sizes, times and inodes cannot do on every file system.
"""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Annotated, NotRequired, TypedDict

import msgspec

from rpstream.errors import InputError
from rpstream.formats.records import Block, Item, Position

VERSION = 3  # each version only adds keys that may be absent, so none needs a migration

Count = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]
Seconds = Annotated[float, msgspec.Meta(ge=0)]


class Replaced(Exception):
    """The file is not the one that the position was taken in."""


class LinesRead(TypedDict):
    """In text: read from byte `offset`, which begins line `offset_line`, and pass over all up to `line`."""

    offset: Count
    offset_line: Count
    line: Count
    sample: Count  # lines that the layout was found from, so that it is found the same again
    first: tuple[Count, int]
    last: tuple[Count, int]
    order: NotRequired[list[Count]]


class LongRead(TypedDict):
    """Beside `LinesRead`, in a long table: how it is being turned into rows, and the readings that still count."""

    channels: list[str]
    parts: list[Count]  # which of the columns of tags name a channel
    owners: dict[str, list[str]]  # where there are several such columns, their cells for each channel
    left_out: list[str]
    every: Annotated[float, msgspec.Meta(gt=0)] | None
    holds: list[Seconds]
    phase: Seconds
    lateness: Seconds
    good: int | None  # the code of quality
    orders: list[str]
    latest: float | None
    late: Count
    due: float | None
    readings: list[tuple[float, Count, float | None]]  # a time, a channel and a value
    ahead: NotRequired[list[tuple[float, Count, float | None]]]  # a last line's, whose time is still in doubt
    batches: NotRequired[list[tuple[float, str]]]  # the start and name of the present one, and of any to come
    units: NotRequired[list[str]]


class RowsRead(TypedDict):
    """In any other file: read it again, and pass over `count` rows."""

    count: Count
    first: int
    last: int


class FilesRead(TypedDict):
    """In a folder: a file has been read if its name is not after `last` and its (time, name) not after `newest`."""

    last: str
    newest: tuple[int, str]
    witness: NotRequired[tuple[int, str, int]]  # a finished file: a new time but the old checksum means a copied folder


class MovedAxis(TypedDict):
    """The last axis that was not the model's."""

    checksum: int
    is_steady: bool  # it came more than once
    is_resampled: bool


class _Position(TypedDict):
    version: int
    file: NotRequired[str]
    lines: NotRequired[LinesRead]
    long: NotRequired[LongRead]
    rows: NotRequired[RowsRead]
    folder: NotRequired[FilesRead]
    dates: NotRequired[str]  # the order of day and month
    axis: NotRequired[MovedAxis]


def check_position(position: Position | None) -> Position:
    if not position:
        return {}
    version = position.get("version") if isinstance(position, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"the saved position has format {version}, and this rpstream reads {VERSION}; upgrade it")
    try:
        return dict(msgspec.convert(position, _Position))
    except msgspec.ValidationError as error:
        raise InputError(f"the saved position is damaged: {error}") from None


def line_mark(line: str) -> list[int]:
    return [len(line), zlib.crc32(line.encode(errors="replace"))]


def continues(line: str, mark: tuple[int, int]) -> bool:
    """Whether this is the marked line, which may have been caught before its end was written."""
    return line_mark(line[: mark[0]]) == list(mark)


def count_rows(items: Iterable[Item | None], done: RowsRead | None) -> Iterator[Item | None]:
    """Give a position to each item that has none, and pass over the rows that are `done`."""
    count, first = 0, 0
    position: Position = {}
    for item in items:
        if item is None or item.position:
            if done and item is not None:
                raise Replaced
            yield item
            continue
        if isinstance(item, Block):
            first = first if count else _row_mark(item, 0)
            count += len(item)
            position = {"rows": {"count": count, "first": first, "last": _row_mark(item, -1)}}
            if done and count >= done["count"]:
                cut = len(item) - (count - done["count"])
                if cut < 1 or (first, _row_mark(item, cut - 1)) != (done["first"], done["last"]):
                    raise Replaced
                item, done = item.part(cut), None
                if not len(item):
                    continue
        if not done:
            yield replace(item, position=position)
    if done:
        raise Replaced


def _row_mark(block: Block, row: int) -> int:
    return zlib.crc32(block.values[row].astype("<f8").tobytes())
