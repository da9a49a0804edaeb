"""Telling a long table, whose lines each hold one tag's reading, and which of its columns is which."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.cells import quality, series, times, vocabulary
from rpstream.formats.cells.preview import BLANK, MISSING, NUMBER, TEXT, TIME, Preview
from rpstream.formats.columns.bookkeeping import find_counters, find_times, number_clock
from rpstream.formats.columns.selection import call, call_all, is_a_column, select_column, select_columns
from rpstream.formats.columns.split_times import find_parts
from rpstream.formats.options import ReadOptions

_MOST_COLUMNS = 64  # with more it is a wide table, unless an option says otherwise
_A_NAME, _A_DEVICE, _A_TAG = 1, 2, 3  # what a column's name says that it holds, in rising order of evidence
_OFTEN = 0.3  # of the lines
_WIDE_SCAN = 16  # tags, each seen once, that share a time: more than the samples that a lab stamps alike


@dataclass(frozen=True)
class LongColumns:
    clocks: dict[int, str]  # the columns of times with their kinds, the best first
    tags: list[int]  # they name a channel together; the first is the tag proper
    values: list[int]
    value_names: list[str]  # where each value column is a quantity of its own; else the first with a number counts
    own_times: list[int]  # where each value column has its own times, and there is no tag
    quality: int | None = None
    quality_name: str = ""
    wanted: tuple[str, ...] = ()  # patterns of tags, from --columns and --exclude
    unwanted: tuple[str, ...] = ()

    @property
    def columns(self) -> list[int]:
        return [*self.tags, *self.values, *self.own_times, *([] if self.quality is None else [self.quality])]

    def note(self, preview: Preview) -> str:
        if self.own_times:
            return f"each of {call_all(preview, self.values)} has its own times"
        return (
            f"a long table, with tags in {call_all(preview, self.tags)} and values in {call_all(preview, self.values)}"
        )


def find_long(preview: Preview, options: ReadOptions) -> LongColumns | None:
    tags = _told(preview, options.tag_column, "--tag-column")
    values = _told(preview, options.value_column, "--value-column")
    is_told = bool(tags or values)
    is_denied = _is_none(options.tag_column) or _is_none(options.time_column) or options.orient != "auto"
    if not tags and (is_denied or (preview.width > _MOST_COLUMNS and not is_told)):
        return None
    chosen, excluded = (
        select_columns(preview, tuple(item for item in items if is_a_column(preview, item)), "--columns")
        for items in (options.columns, options.exclude)
    )
    taken = {*tags, *values, *excluded, select_column(preview, options.label_column, "--label-column")}
    free = [column for column in range(preview.width) if column not in taken]
    clocks = _find_clocks(preview, free, options) or _steps_for_times(preview, free)
    free = [column for column in free if column not in clocks]
    if not is_told and (pairs := _find_pairs(preview, clocks, free)):
        return _with_patterns(preview, pairs, options)
    mark = _find_quality(preview, free, options)
    free = [column for column in free if column != mark]
    values = values or [column for column in chosen if column in free] or _named_values(preview, free)
    found = _tags_and_values(preview, clocks, free, tags, values, is_told) if clocks else None
    if found is None:
        if is_told:
            raise InputError("a long table needs --time-column, --tag-column and --value-column, and one was not found")
        _refuse_unusable(preview, free, values, bool(clocks))
        return None
    found = replace(found, quality=mark, quality_name="" if mark is None else preview.names[mark])
    return _with_patterns(preview, found, options)


def _named_tags(preview: Preview, columns: list[int]) -> list[int]:
    return [column for column in columns if preview.kinds[column] == TEXT and _name_rank(preview, column) == _A_TAG]


def _steps_for_times(preview: Preview, columns: list[int]) -> dict[int, str]:
    """A table that was melted from a wide one has its rows' numbers in place of times."""
    tags, values = _named_tags(preview, columns), _named_values(preview, columns)
    rest = [column for column in columns if column not in tags + values and preview.kinds[column] == NUMBER]
    is_step = len(rest) == 1 and vocabulary.COUNTER.fullmatch(preview.names[rest[0]]) and preview.names[rest[0]]
    return {rest[0]: times.ELAPSED} if tags and values and is_step else {}


def _refuse_unusable(preview: Preview, columns: list[int], values: list[int], has_times: bool) -> None:
    """A table that says it is long, but cannot be turned into rows, must not pass for one channel."""
    if not values or not preview.is_named or not _named_values(preview, values):
        return
    for column in _named_tags(preview, columns):
        tags = preview.cells(column)
        if not has_times and 1 < len(set(tags)) <= len(tags) / 2:
            fault = "no column of times (--time-column)"
        elif has_times and tags[0] and 2 * sum(map(bool, tags)) < len(tags):
            fault = "a tag on only some of its lines"
        else:
            continue
        raise InputError(
            f"it is like a long table by {call(preview, column)}, but has {fault}; or say --tag-column none"
        )


def _is_none(option: str | None) -> bool:
    return (option or "").lower() == "none"


def _told(preview: Preview, option: str | None, flag: str) -> list[int]:
    return [] if option is None or _is_none(option) else select_columns(preview, (option,), flag)


def _with_patterns(preview: Preview, found: LongColumns, options: ReadOptions) -> LongColumns:
    wanted, unwanted = (
        tuple(item for item in items if found.own_times or not is_a_column(preview, item))
        for items in (options.columns, options.exclude)
    )
    return replace(found, wanted=wanted, unwanted=unwanted)


def _find_clocks(preview: Preview, columns: list[int], options: ReadOptions) -> dict[int, str]:
    """Times that start again with each tag are in no order, so their names and sizes count for more here."""
    clocks = {column: kind for column, kind in find_times(preview, columns).items() if preview.kinds[column] != BLANK}
    numeric = [column for column in columns if preview.kinds[column] == NUMBER and column not in clocks]
    for column in [] if clocks else numeric:
        name, kind = preview.names[column], number_clock(preview, column)
        is_epoch = kind in times.EPOCH_UNITS and (not name or vocabulary.TIME_WORD.search(name))
        if is_epoch or (len(name) > 1 and vocabulary.TIME.fullmatch(name)):
            clocks[column] = kind
    dated = [column for column in clocks if times.has_date(max(preview.cells(column)))]
    if len(dated) > 1:  # a query's start and stop stand beside the time

        def merit(column: int) -> tuple[bool, int]:
            return bool(vocabulary.TIME.fullmatch(preview.names[column].lstrip("_"))), len(set(preview.cells(column)))

        clocks = {max(dated, key=merit): times.WRITTEN, **clocks}
    if (time := select_column(preview, options.time_column, "--time-column")) is not None:
        return {time: number_clock(preview, time) if preview.kinds[time] == NUMBER else times.WRITTEN} | {
            column: kind for column, kind in clocks.items() if column != time
        }
    parts = find_parts(preview, columns, clocks)
    split = dict.fromkeys(parts, times.SPLIT)
    return split | clocks | split if times.makes_date(parts.values()) and not dated else clocks | split


def _find_pairs(preview: Preview, clocks: dict[int, str], free: list[int]) -> LongColumns | None:
    """A trend export puts each tag's times before its values, and the lines do not match them up."""
    values = [column for column in free if preview.kinds[column] == NUMBER]
    own = [column - 1 for column in values]
    if len(values) < 2 or not all(column in clocks and preview.kinds[column] == TIME for column in own):
        return None
    titles = {preview.names[column].rstrip(".0123456789_ ") for column in own}
    is_trend = len(titles) == 1 or all("value" in preview.names[column].casefold() for column in values)
    if not is_trend or all(preview.cells(column) == preview.cells(own[0]) for column in own):
        return None
    names = [preview.names[column] or f"column {column + 1}" for column in values]
    if len(set(names)) < len(names):
        names = [f"{name} (column {column + 1})" for name, column in zip(names, values, strict=True)]
    return LongColumns({own[0]: times.WRITTEN}, [], values, names, own)


def _find_quality(preview: Preview, columns: list[int], options: ReadOptions) -> int | None:
    if options.quality_column is not None:
        return select_column(preview, options.quality_column, "--quality-column")
    for names in vocabulary.QUALITY:
        if named := [column for column in columns if names.fullmatch(preview.names[column])]:
            return named[0]
    unnamed = [column for column in columns if not _named_values(preview, [column])]
    return next((column for column in unnamed if quality.are_marks(preview.cells(column), preview.is_named)), None)


def _named_values(preview: Preview, columns: list[int]) -> list[int]:
    for names in vocabulary.VALUE:
        if named := [column for column in columns if names.fullmatch(preview.names[column])]:
            return named if names is vocabulary.TYPED_VALUE else named[:1]
    return []


def _tags_and_values(
    preview: Preview, clocks: dict[int, str], free: list[int], tags: list[int], values: list[int], is_told: bool
) -> LongColumns | None:
    candidates = [column for column in free if column not in values and _could_tag(preview, column)]
    candidates.sort(key=lambda column: (-_name_rank(preview, column), preview.kinds[column] != TEXT))
    numeric = [
        column for column in free if preview.kinds[column] in (NUMBER, MISSING, BLANK) and column not in candidates
    ]
    counters = find_counters(preview, numeric)
    measured = [
        column
        for column in numeric
        if column not in counters and (preview.kinds[column] == NUMBER or preview.names[column])
    ]
    if len(measured) > 1:  # an empty remark or unit is no second quantity
        measured = [column for column in measured if preview.kinds[column] == NUMBER] or measured
    is_lone = not set(measured) - set(values)
    if not is_told and not is_lone and values and preview.names[values[0]].casefold() == "state":
        values = []
    if not (values or measured):
        return None
    lines = _Lines(preview, clocks)
    if not tags:
        fits = (tag for tag in candidates if is_told or _is_tag(lines, tag, values, measured, is_lone))
        if (tag := next(fits, None)) is None:
            return None
        tags = [tag, *_further_tags(lines, tag, candidates)]
    values = values or measured
    are_one = len(values) == 1 or all(vocabulary.TYPED_VALUE.fullmatch(preview.names[column]) for column in values)
    names = [] if are_one else [preview.names[column] or call(preview, column) for column in values]
    return LongColumns(clocks, tags, values, names, [])


def _name_rank(preview: Preview, column: int) -> int:
    ranked = zip((_A_TAG, _A_DEVICE, _A_NAME), (vocabulary.TAG, vocabulary.DEVICE, vocabulary.ANY_NAME), strict=True)
    return next((rank for rank, names in ranked if names.fullmatch(preview.names[column])), 0)


def _could_tag(preview: Preview, column: int) -> bool:
    if preview.kinds[column] == NUMBER:
        numbers = preview.numbers(column)
        is_nameless_id = not preview.is_named and column == 1 and preview.width == 3 and (numbers > 0).all()
        return (
            bool(_name_rank(preview, column) or is_nameless_id)
            and series.is_whole(numbers)
            and _repeats(preview, column)
        )
    is_filled = sum(map(bool, preview.cells(column))) >= 0.9 * len(preview.rows)
    return preview.kinds[column] == TEXT and is_filled and not vocabulary.ABOUT_A_TAG.fullmatch(preview.names[column])


def _repeats(preview: Preview, column: int) -> bool:
    return len(set(preview.cells(column))) < len(preview.rows) or _name_rank(preview, column) == _A_TAG


class _Lines:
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

    def start_over(self, tags: list[str]) -> bool:
        """Whether the time turns round where the tag changes, as it does in a table that goes tag by tag."""
        steps = np.array([(after > before) - (after < before) for before, after in pairwise(self.moments)])  # type: ignore[operator]
        changes = np.array([before != after for before, after in pairwise(tags)], dtype=bool)
        if not changes.any() or changes.mean() > _OFTEN or not (way := steps[~changes].sum()):
            return False
        return bool(abs(way) > (steps[~changes] != 0).sum() / 2 and (steps[changes] * way < 0).mean() >= 0.5)


def _is_tag(lines: _Lines, column: int, values: list[int], measured: list[int], is_lone: bool) -> bool:
    preview = lines.preview
    rank, tags = _name_rank(preview, column), preview.cells(column)
    is_text, distinct = preview.kinds[column] == TEXT, len(set(tags))
    are_serial_numbers = not is_lone and distinct == len(tags) == len(set(lines.stamps)) > 1
    if rank == _A_TAG and values and (is_text or not vocabulary.ANY_TIME_PART.fullmatch(preview.names[column])):
        return not are_serial_numbers
    if not is_text and not rank:
        return len(measured) == 1 and lines.is_fine and lines.share_times(tags) and distinct <= len(tags) / 4
    has_one_value = (bool(values) and (is_lone or rank > 0)) or (not values and len(measured) == 1)
    if not has_one_value and rank < _A_DEVICE:
        return False
    repeats = distinct <= len(tags) / 2
    take_turns = repeats and sum(before != after for before, after in pairwise(tags)) >= _OFTEN * len(tags)
    if lines.is_elapsed and not rank and not take_turns:
        return False  # runs of a batch process start from zero too
    if lines.share_times(tags):
        is_scan = lines.is_fine and is_text and len(tags) >= _WIDE_SCAN * len(set(lines.stamps))
        return repeats or (has_one_value and (is_scan or rank == _A_TAG)) or tags[distinct:] == tags[:-distinct] != []
    if lines.start_over(tags):
        return True
    if not (take_turns and has_one_value) or lines.is_elapsed:
        return take_turns and has_one_value and rank == _A_TAG
    value = (values or measured)[0]
    return rank >= _A_DEVICE or (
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


def _further_tags(lines: _Lines, tag: int, candidates: list[int]) -> list[int]:
    """The columns that tell one device's tag from another's."""
    preview, further = lines.preview, list[int]()

    def count(columns: list[int]) -> int:
        return len(set(zip(lines.stamps, *map(preview.cells, columns), strict=True)))

    for column in sorted(set(candidates) - {tag}):
        is_influx = preview.names[tag] == "_field" and column > tag
        is_steady = len(set(preview.cells(column))) <= max(len(preview.rows) / 2, len(set(preview.cells(tag))))
        tells_apart = count([tag, *further, column]) >= 1.5 * count([tag, *further])
        if is_influx or (is_steady and (_name_rank(preview, column) >= _A_DEVICE or tells_apart)):
            further.append(column)
    return further


def may_be_one_round(preview: Preview, numbers: list[int], label: int) -> bool:
    """Whether labels that hardly repeat could be more tags than the first lines have room for."""
    has_one_value = len(numbers) == 1 or bool(_named_values(preview, numbers))
    is_placed = (
        preview.kinds[label] == TEXT and label < numbers[-1] and len(set(preview.cells(label))) > len(preview.rows) / 2
    )
    return has_one_value and is_placed


def has_turns(preview: Preview, time: list[int], kind: str, label: int) -> bool:
    """Whether the labels of a wide table look like devices that are logged side by side."""
    tags = preview.cells(label)
    lines = _Lines(preview, dict.fromkeys(time, kind))
    return len(set(tags)) <= len(tags) / 4 and lines.is_fine and lines.share_times(tags)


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
    if preview.width > _MOST_COLUMNS:
        return None
    mark = _find_quality(preview, list(range(preview.width)), options)
    steady = [
        column
        for column in [*preview.columns_of(TEXT), *numbers]
        if column != mark
        and (preview.is_named or column not in numbers)
        and len(set(preview.cells(column))) == 1
        and _could_tag(preview, column)
    ]
    if not steady:
        return None
    column = max(steady, key=lambda column: _name_rank(preview, column))
    has_one_value = len(set(numbers) - {*steady, mark}) == 1 or bool(_named_values(preview, numbers))
    if not has_one_value and _name_rank(preview, column) < _A_DEVICE:
        return None
    cell = float(preview.values[0, column]) if column in numbers else preview.cells(column)[0]
    return FirstTag(column, call(preview, column), cell)
