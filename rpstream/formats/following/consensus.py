"""The channels that a folder's first files agree on, so that one stray file cannot fix them for all."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from rpstream.errors import InputError
from rpstream.formats.cells.channels import align
from rpstream.formats.following.file import Expected, FileReader
from rpstream.formats.options import ReadOptions
from rpstream.formats.records import Block

_MOST_FILES = 8
_ENOUGH_VOTES = 3
_MOST_BAD_LINES = 1000


def usual_channels(paths: Iterable[Path], options: ReadOptions) -> list[str] | int | None:
    """Those of most of the first files, if the very first is not among them."""
    groups: list[list[Block]] = []
    for path in islice(paths, _MOST_FILES):
        if (block := _first_block(path, options)) is None:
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


def _first_block(path: Path, options: ReadOptions) -> Block | None:
    items = islice(FileReader(path, options, Expected(None), {}).read(), _MOST_BAD_LINES)
    try:
        return next((item for item in items if isinstance(item, Block)), None)
    except InputError:
        return None  # reported in its turn


def _channels(block: Block) -> list[str] | int:
    return block.channels or block.values.shape[1]


def _agree(block: Block, other: Block) -> bool:
    try:
        align(block.values[:1], block.channels, _channels(other))
    except InputError:
        return False
    return True
