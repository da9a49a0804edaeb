"""Looking at a folder's other files: for the channels that they agree on, their dates and their spectra."""

from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

from rpstream.errors import InputError
from rpstream.formats.cells.channels import match_channels
from rpstream.formats.following.expected import Expected
from rpstream.formats.following.file import FileReader
from rpstream.formats.options import ReadOptions
from rpstream.formats.records import Block

_MOST_FILES = 8
_ENOUGH_VOTES = 3
_MOST_BAD_LINES = 1000
_MOST_FILES_FOR_DATES = 16


def usual_channels(paths: Iterable[Path], options: ReadOptions) -> list[str] | int | None:
    """Those of most of the first files, if the very first is not among them."""
    groups: list[list[Block]] = []
    for path in islice(paths, _MOST_FILES):
        if (block := _first_block(FileReader(path, options, Expected(None), {}))) is None:
            continue
        if group := next((group for group in groups if _agree(block, group[0])), None):
            group.append(block)
        else:
            groups.append([block])
        if len(groups[0]) == _ENOUGH_VOTES:
            return None
    largest = max(groups, key=len, default=[])
    if 2 * len(largest) <= sum(map(len, groups)) or largest is groups[0]:
        return None
    return _channels(largest[0])


def usual_date_order(folder: Path, names: Sequence[str], options: ReadOptions) -> str | None:
    """That of the first file with a day above 12, among a few from the last back to the first."""
    for name in names[:: -(1 + len(names) // _MOST_FILES_FOR_DATES)]:
        if _first_block(FileReader(folder / name, options, found := Expected(None), {})) and found.date_order:
            return found.date_order
    return None


def first_blocks(folder: Path, names: Iterable[str], options: ReadOptions) -> list[Block]:
    return list(filter(None, (_first_block(FileReader(folder / name, options, Expected(None), {})) for name in names)))


def _first_block(reader: FileReader) -> Block | None:
    items = islice(reader.read(), _MOST_BAD_LINES)
    try:
        return next((item for item in items if isinstance(item, Block)), None)
    except InputError:
        return None  # reported in its turn


def _channels(block: Block) -> list[str] | int:
    return block.channels or block.values.shape[1]


def _agree(block: Block, other: Block) -> bool:
    try:
        match_channels(block.values.shape[1], block.channels, _channels(other))
    except InputError:
        return False
    return True
