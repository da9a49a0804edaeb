"""Telling a long table, whose lines each hold one tag's reading, and which of its columns is which."""

from dataclasses import dataclass, replace

from rpstream.errors import InputError
from rpstream.formats.cells import series, times, vocabulary
from rpstream.formats.cells.preview import BLANK, MISSING, NUMBER, TEXT, TIME, Preview
from rpstream.formats.columns.bookkeeping import find_counters, find_times, number_clock
from rpstream.formats.columns.selection import (
    call,
    call_all,
    is_a_column,
    select_batch_column,
    select_column,
    select_columns,
)
from rpstream.formats.columns.split_times import find_parts
from rpstream.formats.columns.tags import (
    A_TAG,
    MOST_COLUMNS,
    TimedLines,
    could_tag,
    find_quality,
    further_tags,
    is_tag,
    name_rank,
    named_values,
)
from rpstream.formats.options import EACH_FILE, ReadOptions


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
    batch: int | None = None
    batch_tag: str = ""  # in place of a column: the tag whose values name the batches
    unit: int | None = None

    @property
    def columns(self) -> list[int]:
        others = [column for column in (self.quality, self.batch, self.unit) if column is not None]
        return [*self.tags, *self.values, *self.own_times, *others]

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
    if not tags and (is_denied or (preview.width > MOST_COLUMNS and not is_told)):
        return None
    chosen, excluded = (
        select_columns(preview, tuple(item for item in items if is_a_column(preview, item)), "--columns")
        for items in (options.columns, options.exclude)
    )
    taken = {*tags, *values, *excluded, select_column(preview, options.label_column, "--label-column")}
    is_batch_a_column = is_a_column(preview, options.batch_column or "")
    taken.add(batch := select_batch_column(preview, options) if is_batch_a_column else None)
    free = [column for column in range(preview.width) if column not in taken]
    clocks = _find_clocks(preview, free, options) or _steps_for_times(preview, free)
    free = [column for column in free if column not in clocks]
    if not is_told and (pairs := _find_pairs(preview, clocks, free)):
        if options.batch_column not in (None, EACH_FILE):
            raise InputError(f"its columns have their own times, so only --batch-column {EACH_FILE} can apply")
        return _with_patterns(preview, pairs, options)
    mark = find_quality(preview, free, options)
    free = [column for column in free if column != mark]
    values = values or [column for column in chosen if column in free] or named_values(preview, free)
    found = _tags_and_values(preview, clocks, free, tags, values, is_told) if clocks else None
    if found is None:
        if is_told:
            raise InputError("a long table needs --time-column, --tag-column and --value-column, and one was not found")
        _refuse_unusable(preview, free, values, bool(clocks))
        return None
    found = replace(found, quality=mark, quality_name="" if mark is None else preview.names[mark])
    batch_tag = "" if is_batch_a_column or options.batch_column == EACH_FILE else options.batch_column or ""
    units = (column for column in free if vocabulary.UNITS.fullmatch(preview.names[column]))
    unit = next((column for column in units if column not in found.columns and len(found.values) == 1), None)
    return _with_patterns(preview, replace(found, batch=batch, batch_tag=batch_tag, unit=unit), options)


def _named_tags(preview: Preview, columns: list[int]) -> list[int]:
    return [column for column in columns if preview.kinds[column] == TEXT and name_rank(preview, column) == A_TAG]


def _steps_for_times(preview: Preview, columns: list[int]) -> dict[int, str]:
    """A table that was melted from a wide one has its rows' numbers in place of times."""
    tags, values = _named_tags(preview, columns), named_values(preview, columns)
    rest = [column for column in columns if column not in tags + values and preview.kinds[column] == NUMBER]
    is_step = len(rest) == 1 and vocabulary.COUNTER.fullmatch(preview.names[rest[0]]) and preview.names[rest[0]]
    return {rest[0]: times.ELAPSED} if tags and values and is_step else {}


def _refuse_unusable(preview: Preview, columns: list[int], values: list[int], has_times: bool) -> None:
    """A table that says it is long, but cannot be turned into rows, must not pass for one channel."""
    if not values or not preview.is_named or not named_values(preview, values):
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


def _tags_and_values(
    preview: Preview, clocks: dict[int, str], free: list[int], tags: list[int], values: list[int], is_told: bool
) -> LongColumns | None:
    candidates = [column for column in free if column not in values and could_tag(preview, column)]
    candidates.sort(key=lambda column: (-name_rank(preview, column), preview.kinds[column] != TEXT))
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
    lines = TimedLines(preview, clocks)
    if not tags:
        fits = (tag for tag in candidates if is_told or is_tag(lines, tag, values, measured, is_lone))
        if (tag := next(fits, None)) is None:
            return None
        tags = [tag, *further_tags(lines, tag, candidates)]
        values = values if is_lone or name_rank(preview, tag) or not lines.come_in_rounds(preview.cells(tag)) else []
        measured = [column for column in measured if not _numbers_the_tags(preview, column, tag)] or measured
    values = values or measured
    are_one = len(values) == 1 or all(vocabulary.TYPED_VALUE.fullmatch(preview.names[column]) for column in values)
    names = [] if are_one else [preview.names[column] or call(preview, column) for column in values]
    return LongColumns(clocks, tags, values, names, [])


def _numbers_the_tags(preview: Preview, column: int, tag: int) -> bool:
    """Whether it is a device's number, before its name."""
    if column > tag or not series.is_whole(preview.numbers(column)):
        return False
    numbers, tags = preview.cells(column), preview.cells(tag)
    return 1 < len(set(numbers)) == len(set(tags)) == len(set(zip(numbers, tags, strict=True))) <= len(tags) / 2
