"""The evidence, in names and in structure, that a column holds a long table's tags, values or quality."""

from collections import Counter
from itertools import pairwise

import numpy as np

from rpstream.formats.cells import quality, series, times, vocabulary
from rpstream.formats.cells.preview import NUMBER, TEXT, Preview
from rpstream.formats.columns.selection import select_column
from rpstream.formats.options import ReadOptions

MOST_COLUMNS = 64  # with more it is a wide table, unless an option says otherwise
A_NAME, A_DEVICE, A_TAG = 1, 2, 3  # what a column's name says that it holds, in rising order of evidence
_OFTEN = 0.3  # of the lines
_NEARLY_ALL, _MOSTLY, _LEAST_ROUNDS = 0.95, 0.6, 3
_WIDE_SCAN = 16  # tags, each seen once, that share a time: more than the samples that a lab stamps alike


def find_quality(preview: Preview, columns: list[int], options: ReadOptions) -> int | None:
    if options.quality_column is not None:
        return select_column(preview, options.quality_column, "--quality-column")
    for names in vocabulary.QUALITY:
        if named := [column for column in columns if names.fullmatch(preview.names[column])]:
            return named[0]
    unnamed = [column for column in columns if not named_values(preview, [column])]
    return next((column for column in unnamed if quality.are_marks(preview.cells(column), preview.is_named)), None)


def named_values(preview: Preview, columns: list[int]) -> list[int]:
    for names in vocabulary.VALUE:
        if named := [column for column in columns if names.fullmatch(preview.names[column])]:
            return named if names is vocabulary.TYPED_VALUE else named[:1]
    return []


def name_rank(preview: Preview, column: int) -> int:
    ranked = zip((A_TAG, A_DEVICE, A_NAME), (vocabulary.TAG, vocabulary.DEVICE, vocabulary.ANY_NAME), strict=True)
    return next((rank for rank, names in ranked if names.fullmatch(preview.names[column])), 0)


def could_tag(preview: Preview, column: int) -> bool:
    if preview.kinds[column] == NUMBER:
        numbers = preview.numbers(column)
        is_nameless_id = not preview.is_named and column == 1 and preview.width == 3 and (numbers > 0).all()
        return (
            bool(name_rank(preview, column) or is_nameless_id)
            and series.is_whole(numbers)
            and _repeats(preview, column)
        )
    is_filled = sum(map(bool, preview.cells(column))) >= 0.9 * len(preview.rows)
    return preview.kinds[column] == TEXT and is_filled and not vocabulary.ABOUT_A_TAG.fullmatch(preview.names[column])


def _repeats(preview: Preview, column: int) -> bool:
    return len(set(preview.cells(column))) < len(preview.rows) or name_rank(preview, column) == A_TAG


class TimedLines:
    """The first lines' times, as things that can be compared."""

    def __init__(self, preview: Preview, clocks: dict[int, str]) -> None:
        self.preview = preview
        first, kind = next(iter(clocks.items()))
        self.is_elapsed = kind == times.ELAPSED
        undated = [column for column in clocks if column != first and not times.has_date(max(preview.cells(column)))]
        self.stamps = list(map(" ".join, zip(*map(preview.cells, [first, *undated]), strict=True)))
        self.is_fine = bool(undated) or kind != times.WRITTEN or ":" in "".join(self.stamps)
        self.moments: list[float] | list[str] = preview.values[:, first].tolist()
        if kind == times.WRITTEN:
            self.moments = times.Clock().convert(self.stamps)

    def share_times(self, tags: list[str]) -> bool:
        """Whether several tags have the same time, as most lines do where a logger scans them together."""
        pairs = set(zip(self.stamps, tags, strict=True))
        crowds = Counter(stamp for stamp, _ in pairs)
        is_keyed = len(pairs) >= _OFTEN * len(tags) if self.is_fine else len(pairs) == len(tags)
        return is_keyed and sum(count for count in crowds.values() if count > 1) >= len(pairs) / 2

    def come_in_rounds(self, tags: list[str]) -> bool:
        """Whether the same few tags have one line each at time after time, whatever anything is called."""
        count, rounds = len(set(tags)), len(set(self.stamps))
        is_keyed = len(set(zip(self.stamps, tags, strict=True))) >= _NEARLY_ALL * len(tags)
        is_full = len(tags) > _MOSTLY * count * (rounds - 1) and len(tags) >= 1.5 * rounds
        are_runs = self.is_elapsed and sum(a != b for a, b in pairwise(self.stamps)) >= 1.5 * rounds  # each from zero
        return self.is_fine and not are_runs and count > 1 and rounds >= _LEAST_ROUNDS and is_keyed and is_full

    def start_over(self, tags: list[str]) -> bool:
        """Whether the time turns round where the tag changes, as it does in a table that goes tag by tag."""
        steps = np.array([(after > before) - (after < before) for before, after in pairwise(self.moments)])  # type: ignore[operator]
        changes = np.array([before != after for before, after in pairwise(tags)], dtype=bool)
        if not changes.any() or changes.mean() > _OFTEN or not (way := steps[~changes].sum()):
            return False
        return bool(abs(way) > (steps[~changes] != 0).sum() / 2 and (steps[changes] * way < 0).mean() >= 0.5)


def is_tag(lines: TimedLines, column: int, values: list[int], measured: list[int], is_lone: bool) -> bool:
    preview = lines.preview
    rank, tags = name_rank(preview, column), preview.cells(column)
    is_text, distinct = preview.kinds[column] == TEXT, len(set(tags))
    are_serial_numbers = not is_lone and distinct == len(tags) == len(set(lines.stamps)) > 1
    if rank == A_TAG and values and (is_text or not vocabulary.ANY_TIME_PART.fullmatch(preview.names[column])):
        return not are_serial_numbers
    if not is_text and not rank:
        return len(measured) == 1 and lines.is_fine and lines.share_times(tags) and distinct <= len(tags) / 4
    has_one_value = (bool(values) and (is_lone or rank > 0)) or (not values and len(measured) == 1)
    if not has_one_value and rank < A_DEVICE:
        return is_text and lines.come_in_rounds(tags)
    repeats = distinct <= len(tags) / 2
    take_turns = repeats and sum(before != after for before, after in pairwise(tags)) >= _OFTEN * len(tags)
    if lines.is_elapsed and not rank and not take_turns:
        return False  # runs of a batch process start from zero too
    if lines.share_times(tags):
        is_scan = lines.is_fine and is_text and len(tags) >= _WIDE_SCAN * len(set(lines.stamps))
        return repeats or (has_one_value and (is_scan or rank == A_TAG)) or tags[distinct:] == tags[:-distinct] != []
    if lines.start_over(tags):
        return True
    if not (take_turns and has_one_value) or lines.is_elapsed:
        return take_turns and has_one_value and rank == A_TAG
    value = (values or measured)[0]
    return rank >= A_DEVICE or (
        column < value and ((rank > 0 and bool(values)) or _set_apart(tags, preview.values[:, value]))
    )


def _set_apart(tags: list[str], values: np.ndarray) -> bool:
    """Whether the tag explains nearly all the spread of the values, as it does when they are different quantities."""
    known = np.abs(values) < 1e150
    if known.sum() < series.LONG:
        return False
    groups, values = np.unique(np.array(tags)[known], return_inverse=True)[1], values[known]
    means = np.bincount(groups, values) / np.bincount(groups)
    return bool(np.var(values - means[groups]) < 0.1 * np.var(values))


def further_tags(lines: TimedLines, tag: int, candidates: list[int]) -> list[int]:
    """The columns that tell one device's tag from another's."""
    preview, further = lines.preview, list[int]()

    def count(columns: list[int]) -> int:
        return len(set(zip(lines.stamps, *map(preview.cells, columns), strict=True)))

    for column in sorted(set(candidates) - {tag}):
        is_influx = preview.names[tag] == "_field" and column > tag
        is_steady = len(set(preview.cells(column))) <= max(len(preview.rows) / 2, len(set(preview.cells(tag))))
        tells_apart = count([tag, *further, column]) >= 1.5 * count([tag, *further])
        if is_influx or (is_steady and (name_rank(preview, column) >= A_DEVICE or tells_apart)):
            further.append(column)
    return further
