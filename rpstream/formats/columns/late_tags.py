"""Tables that look wide in their first lines, but may prove to be long further down."""

from collections.abc import Sequence
from dataclasses import dataclass

from rpstream.errors import InputError
from rpstream.formats.cells import series
from rpstream.formats.cells.preview import TEXT, Preview
from rpstream.formats.columns.selection import call
from rpstream.formats.columns.tags import (
    A_DEVICE,
    MOST_COLUMNS,
    TimedLines,
    could_tag,
    find_quality,
    name_rank,
    named_values,
)
from rpstream.formats.options import ReadOptions


def may_be_one_round(preview: Preview, numbers: list[int], label: int) -> bool:
    """Whether labels that hardly repeat could be more tags than the first lines have room for."""
    has_one_value = len(numbers) == 1 or bool(named_values(preview, numbers))
    is_placed = (
        preview.kinds[label] == TEXT and label < numbers[-1] and len(set(preview.cells(label))) > len(preview.rows) / 2
    )
    return has_one_value and is_placed


def has_turns(preview: Preview, time: list[int], kind: str, label: int) -> bool:
    """Whether the labels of a wide table look like devices that are logged side by side."""
    tags = preview.cells(label)
    lines = TimedLines(preview, dict.fromkeys(time, kind))
    return len(set(tags)) <= len(tags) / 4 and lines.is_fine and lines.share_times(tags)


def refuse_rounds(preview: Preview, time: list[int], kind: str, columns: list[int]) -> None:
    """Whole numbers that come round at each time may be devices, or count the parts of a second."""
    lines = TimedLines(preview, dict.fromkeys(time, kind))
    if len(set(lines.stamps)) > len(preview.rows) / 1.5:
        return
    for column in columns:
        cells = preview.cells(column)
        if series.is_whole(preview.numbers(column)) and all(cells) and lines.come_in_rounds(cells):
            raise InputError(
                f"each time has a line for each of {len(set(cells)):,} values of {call(preview, column)}; say "
                f"--tag-column {column + 1} if those are devices, or --tag-column none if every line is a row"
            )


class TagByTag(InputError):
    """What was taken for a log of one channel has proved to be a long table's first tag."""

    def __init__(self, column: int, title: str) -> None:
        super().__init__(
            f"the times start again where {title} changes, as in a long table; "
            f"say --tag-column {column + 1}, or --tag-column none"
        )
        self.column = column


@dataclass
class FirstTag:
    """A column that is the same throughout the first lines. Where it first changes shows whether it holds tags."""

    column: int
    title: str
    cell: str | float
    span: tuple[str, ...] = ()  # its earliest and latest times
    is_settled: bool = False

    def check(self, cells: Sequence[str | float], moments: list[str]) -> None:
        same = next((row for row, cell in enumerate(cells) if cell != self.cell), len(cells))
        if seen := [*self.span, *filter(None, moments[:same])]:
            self.span = min(seen), max(seen)
        if same < len(cells):
            is_a_tag = str(cells[same]) not in ("", "nan")
            if is_a_tag and seen and any(self.span[0] < moment < self.span[1] for moment in moments[same : same + 2]):
                raise TagByTag(self.column, self.title)
            self.is_settled = True


def find_first_tag(preview: Preview, numbers: list[int], options: ReadOptions) -> FirstTag | None:
    if preview.width > MOST_COLUMNS:
        return None
    mark = find_quality(preview, list(range(preview.width)), options)
    steady = [
        column
        for column in [*preview.columns_of(TEXT), *numbers]
        if column != mark
        and (preview.is_named or column not in numbers)
        and len(set(preview.cells(column))) == 1
        and could_tag(preview, column)
    ]
    if not steady:
        return None
    column = max(steady, key=lambda column: name_rank(preview, column))
    has_one_value = len(set(numbers) - {*steady, mark}) == 1 or bool(named_values(preview, numbers))
    if not has_one_value and name_rank(preview, column) < A_DEVICE:
        return None
    cell = float(preview.values[0, column]) if column in numbers else preview.cells(column)[0]
    return FirstTag(column, call(preview, column), cell)
