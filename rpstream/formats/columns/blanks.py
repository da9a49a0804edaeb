"""Columns that are blank in the first lines: sensors that have said nothing yet, or a logger's events."""

from collections.abc import Sequence

from rpstream.formats.cells import vocabulary
from rpstream.formats.cells.channels import loosely
from rpstream.formats.cells.preview import BLANK, TEXT, Preview


def without_events(preview: Preview, columns: list[int], titles: list[str], expected: Sequence[str]) -> list[int]:
    """A blank column is a sensor that has said nothing yet, unless its name or the known channels say otherwise."""
    blank = [column for column in columns if preview.kinds[column] == BLANK and preview.names[column]]
    if blank and expected:
        wanted = set(map(loosely, expected))
        names = dict(zip(columns, titles, strict=True))
        if not wanted.isdisjoint(map(loosely, names.values())):
            return [column for column in columns if column not in blank or loosely(names[column]) in wanted]
    events = {column for column in blank if vocabulary.EVENT.fullmatch(preview.names[column])}
    return [column for column in columns if column not in events]


def has_events(preview: Preview) -> bool:
    """Whether some column is named for events, or is blank but for a word now and then."""
    remarks = {column for column, name in enumerate(preview.names) if vocabulary.REMARK.fullmatch(name)}
    return any(
        vocabulary.EVENT.fullmatch(preview.names[column])
        or (preview.kinds[column] == TEXT and 4 * sum(map(bool, preview.cells(column))) < len(preview.rows))
        for column in preview.columns_of(TEXT, BLANK)
        if column not in remarks
    )
