"""The columns that the user's options name."""

import re
from fnmatch import fnmatchcase

from rpstream.errors import InputError
from rpstream.formats.cells.preview import Preview
from rpstream.formats.options import EACH_FILE, ReadOptions
from rpstream.formats.wording import counted, listed, quoted


def select_columns(preview: Preview, wanted: tuple[str, ...], option: str) -> list[int]:
    """Each item is a name, a number from 1, a range of numbers, a pattern, or several of these with commas."""
    chosen: set[int] = set()
    for item in wanted:
        for part in [item] if _matches(preview, item) else item.split(","):
            if not (found := _matches(preview, part.strip())):
                known = listed(preview.names, 8) if preview.is_named else f"{counted(preview.width, 'column')}, unnamed"
                raise InputError(f"{option} {quoted(part)} matches no column; there are {known}")
            chosen.update(found)
    return sorted(chosen)


def select_column(preview: Preview, wanted: str | None, option: str) -> int | None:
    if wanted is None or (wanted.lower() == "none" and wanted not in preview.names):
        return None
    found = select_columns(preview, (wanted,), option)
    if len({preview.names[column] or column for column in found}) > 1:
        raise InputError(f"{option} {quoted(wanted)} matches {len(found):,} columns, and must name one")
    return found[0]


def select_batch_column(preview: Preview, options: ReadOptions) -> int | None:
    if options.batch_column == EACH_FILE and EACH_FILE not in preview.names:
        return None
    return select_column(preview, options.batch_column, "--batch-column")


def is_a_column(preview: Preview, item: str) -> bool:
    """Whether the item is a column's name or number. In a long table any other item is for the tags."""
    is_number = re.fullmatch(r"[0-9-]+", item) is not None and bool(_matches(preview, item))
    return is_number or (bool(item) and item.casefold() in map(str.casefold, preview.names))


def _matches(preview: Preview, item: str) -> list[int]:
    for key in (str, str.casefold):
        if item and (named := [column for column, name in enumerate(preview.names) if key(name) == key(item)]):
            return named
    if span := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", item):
        first, last = int(span[1]), int(span[2] or span[1])
        return list(range(first - 1, last)) if 1 <= first <= last <= preview.width else []
    pattern = item.casefold().replace("[", "[[]")  # brackets are units here, not character sets
    return [column for column, name in enumerate(preview.names) if name and fnmatchcase(name.casefold(), pattern)]


def call(preview: Preview, column: int) -> str:
    """A column as messages name it."""
    return quoted(preview.names[column]) if preview.names[column] else f"column {column + 1}"


def call_all(preview: Preview, columns: list[int], most: int = 5) -> str:
    shown = ", ".join(call(preview, column) for column in columns[:most])
    return shown if len(columns) <= most else f"{shown} and {len(columns) - most:,} more"


def matches(name: str, pattern: str) -> bool:
    choices = [pattern, *map(str.strip, pattern.split(","))]
    return any(fnmatchcase(name.casefold(), choice.casefold().replace("[", "[[]")) for choice in choices)
