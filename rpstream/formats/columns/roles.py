"""What each column of a table is for. Every format with columns comes through here."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import dropwhile
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.cells import series, times, vocabulary
from rpstream.formats.cells.channels import as_seen, distinct
from rpstream.formats.cells.numbers import MISSING as MISSING_CELL
from rpstream.formats.cells.numbers import NumberStyle
from rpstream.formats.cells.preview import BLANK, MISSING, NUMBER, TEXT, TIME, Preview
from rpstream.formats.cells.times import Clock
from rpstream.formats.cells.units import find_units
from rpstream.formats.columns import statuses
from rpstream.formats.columns.blanks import has_events, without_events
from rpstream.formats.columns.bookkeeping import (
    find_counters,
    find_elapsed_time,
    find_times,
    number_clock,
    runs_backwards,
)
from rpstream.formats.columns.late_tags import FirstTag, find_first_tag, has_turns, refuse_rounds
from rpstream.formats.columns.long_table import LongColumns, find_long
from rpstream.formats.columns.selection import call, call_all, select_batch_column, select_column, select_columns
from rpstream.formats.columns.spectra import Upright, find_upright
from rpstream.formats.columns.split_times import find_parts
from rpstream.formats.columns.stacks import find_stack
from rpstream.formats.columns.tags import MOST_COLUMNS
from rpstream.formats.options import ReadOptions
from rpstream.formats.records import Block, Floats, NoRows
from rpstream.formats.wording import counted, listed, quoted

_POINT_ZERO = re.compile(r"^(\d+)\.0$")


@dataclass(frozen=True, eq=False)
class Cells(Block):
    """Lines of a long table, which are not rows yet. A column is a list of text, or an array if it has a type."""

    columns: dict[int, Any] = field(default_factory=dict)
    style: NumberStyle = field(default_factory=NumberStyle)


@dataclass
class Roles:
    numbers: list[int]  # the columns to parse: channels or, when upright, the axis and the spectra
    names: list[str] | None  # theirs
    time: list[int] = field(default_factory=list)  # one column, or the parts of a date and time
    clock: Clock = field(default_factory=Clock)
    label: int | None = None
    batch: int | None = None
    units: list[str] | None = None  # of the columns in `numbers`
    keys: list[int] = field(default_factory=list)  # columns that are a label together
    upright: Upright | None = None
    long: LongColumns | None = None
    first_tag: FirstTag | None = None
    is_found_late: bool = False  # a long table that its first lines do not show to be one
    axis_name: str | None = None
    notes: list[str] = field(default_factory=list)
    afterthoughts: dict[str, str] = field(default_factory=dict)  # what later rows have shown, by topic
    statuses: dict[int, list[str]] = field(default_factory=dict)  # the channels that hold words too, and those seen
    doubtful_label: str | None = None  # its name, if its few words could be those of a sensor that is down
    unproven: dict[int, bool] = field(default_factory=dict)  # channels that are blank at first: are they like events?

    def is_status(self, column: int, cell: str) -> bool:
        """Whether this cell, which is no number, counts as missing."""
        return column in self.statuses and (cell.strip() in self.statuses[column] or statuses.is_word(cell))

    @property
    def texts(self) -> list[int]:
        """The columns that are carried as text."""
        if self.long:
            return [*self.time, *self.long.columns]
        first = self.first_tag
        watched = [first.column] if first and first.column not in (*self.numbers, self.label) else []
        return [
            *self.time,
            *self.keys,
            *watched,
            *(column for column in (self.batch, self.label) if column is not None),
        ]

    def cells(self, columns: list[Any], style: NumberStyle, lines: Sequence[int] | None) -> Cells:
        """A long table's lines, from each column in `texts`."""
        by_number = dict(zip(self.texts, columns, strict=True))
        return Cells(np.empty((len(columns[0]), 0)), lines=lines, columns=by_number, style=style)

    def block(self, values: Floats, texts: list[list[str]], style: NumberStyle, lines: Sequence[int] | None) -> Block:
        """Rows from the values of the columns in `numbers`, and the cells of each column in `texts`."""
        if self.long:
            return self.cells(texts, style, lines)
        values = np.ascontiguousarray(values)
        if style.missing_numbers:
            measured = values[:, 1:] if self.upright and self.upright.axis is not None else values
            measured[np.isin(measured, style.missing_numbers)] = np.nan
        moments = None
        if self.time:
            parts = texts[: len(self.time)]
            moments = self.clock.convert(parts[0] if len(parts) == 1 else list(map(" ".join, zip(*parts, strict=True))))
        if (
            self.doubtful_label
            and texts[-1]
            and texts[-1][-1][-1:].isdigit()
            and style.parse(texts[-1][-1]) is not None
        ):
            self.afterthoughts["label"] = f"{self.doubtful_label} holds numbers further down, untested (--columns)"
        labels = None if self.label is None else texts[-1]
        if (first := self.first_tag) and moments and not first.is_settled:
            if first.column in self.numbers:
                first.check(values[:, self.numbers.index(first.column)].tolist(), moments)
            else:
                first.check(texts[self.texts.index(first.column)], moments)
        if self.keys:
            labels = list(map(" ".join, zip(*texts[len(self.time) :][: len(self.keys)], strict=True)))
        batches = None if self.batch is None else batch_names(texts[self.texts.index(self.batch)])
        return Block(values, self.names, moments, labels, lines, batches=batches, units=self.units)

    def event_channels(self) -> list[str]:
        """The channels that are a logger's event columns, if no number is ever found in them."""
        names = zip(self.numbers, self.names or (), strict=False) if any(self.unproven.values()) else ()
        return [name for column, name in names if self.unproven.get(column)]


def batch_names(cells: list[str]) -> list[str]:
    """A column of whole numbers with a gap in it is often written as 7.0 and NaN."""
    names = {cell: as_seen(cell) for cell in set(cells)}
    names = {cell: "" if MISSING_CELL.fullmatch(name) else _POINT_ZERO.sub(r"\1", name) for cell, name in names.items()}
    return [names[cell] for cell in cells]


def assign_roles(preview: Preview, options: ReadOptions, expected: Sequence[str] = ()) -> Roles:
    # A reference or a saved state whose channels are this table's columns was made from it as it stands.
    is_read_by_columns = bool(expected) and set(expected) <= set(preview.names)
    may_be_long = not is_read_by_columns or options.tag_column is not None
    if may_be_long and (long := find_long(preview, options)):
        return _long_roles(preview, options, long)
    excluded = set(select_columns(preview, options.exclude, "--exclude"))
    chosen = [column for column in select_columns(preview, options.columns, "--columns") if column not in excluded]
    time = select_column(preview, options.time_column, "--time-column")
    label = select_column(preview, options.label_column, "--label-column")
    batch = select_batch_column(preview, options)
    excluded |= set() if batch is None else {batch}
    chosen = [column for column in chosen if column not in (time, label, batch)]
    words = statuses.admit_statuses(preview, chosen, expected)
    if wordy := [column for column in chosen if preview.kinds[column] in (TEXT, TIME)]:
        first_rows = counted(len(preview.rows), "row")
        raise InputError(
            f"--columns takes {call_all(preview, wordy)}, which holds no numbers in the first {first_rows}"
        )
    taken = excluded | {time, label}
    free = [column for column in range(preview.width) if column not in taken]
    unclaimed = sorted(set(free) - set(chosen))
    clocks = find_times(preview, unclaimed)
    parts = find_parts(preview, unclaimed, [*clocks, *([] if time is None else [time])])
    clocks = _with_parts(preview, clocks, parts)
    if options.time_column is not None and time is None:
        clocks = {}
    measured = [column for column in free if column not in clocks and _may_measure(preview, column)]
    if not chosen:
        measured = without_events(preview, measured, _names(preview, measured) or [], expected)
    is_log = any(4 * len(set(preview.cells(column))) > len(preview.rows) for column in clocks)
    if clocks and not any(vocabulary.SPECTRAL_AXIS.search(name) for name in preview.names[:4]):
        is_log = True  # a time that hardly moves stamps a spectrum only beside an axis that is called one
    could_stand = options.orient != "auto" or (not is_log and time is None and label is None and batch is None)
    may_stack = options.orient != "rows" and not is_read_by_columns
    upright = (
        find_stack(preview, [column for column in range(preview.width) if column not in excluded], chosen)
        if may_stack
        else None
    )
    upright = upright or (find_upright(preview, measured, chosen, options) if could_stand else None)
    if upright:
        roles = _upright_roles(preview, upright, label)
        if time is not None:
            clocks = {time: _clock_kind(preview, time)}
        if key_clocks := {column: kind for column, kind in clocks.items() if column in upright.keys}:
            _take_time(preview, options, roles, key_clocks, parts)
        roles.keys = [column for column in upright.keys if column not in roles.time]
    else:
        if time is not None:
            clocks = {time: _clock_kind(preview, time), **clocks}
        roles = _row_roles(preview, options, sorted(set(measured) - set(chosen)), chosen, clocks, parts)
        roles.label = label if options.label_column is not None else _find_label(preview, unclaimed, roles, clocks)
        if roles.label is not None:
            roles.notes.append(f"labels from {call(preview, roles.label)}")
            if label is None and statuses.could_be_down(preview, roles.label):
                roles.doubtful_label = call(preview, roles.label)
        if may_be_long and options.tag_column is None and options.orient == "auto":
            _look_out_for_tags(preview, options, roles)
    if batch is not None:
        if upright and not upright.keys:
            raise InputError("its observations are columns, so no column can name their batches; check --orient")
        roles.batch = batch
        roles.notes.append(f"batches from {call(preview, batch)}")
    if options.every is not None or options.hold is not None:
        roles.notes.append("no long table, so --every and --hold do not apply")
    if not (upright.spectra if upright else roles.numbers):
        raise NoRows("no column of measurements was found; name them with --columns")
    axis = upright.axis if upright else None
    roles.statuses = {column: words[column] for column in roles.numbers if column in words and column != axis}
    if roles.statuses:
        seen = list(dict.fromkeys(word for found in roles.statuses.values() for word in found))
        roles.notes.append(f"words in {call_all(preview, list(roles.statuses))} ({listed(seen)}) taken as missing")
    blank = [column for column in roles.numbers if preview.kinds[column] == BLANK]
    roles.unproven = dict.fromkeys(blank, bool(blank) and not chosen and has_events(preview))
    return _with_rest_left_out(preview, roles)


def _with_rest_left_out(preview: Preview, roles: Roles) -> Roles:
    used = {*roles.numbers, *(roles.texts if roles.long else [*roles.time, *roles.keys, roles.label, roles.batch])}
    unused = [column for column in range(preview.width) if column not in used]
    if left_out := [column for column in unused if preview.names[column] or preview.kinds[column] != BLANK]:
        roles.notes.append(f"left out {call_all(preview, left_out)}")
    return roles


def _long_roles(preview: Preview, options: ReadOptions, long: LongColumns) -> Roles:
    roles = Roles([], None, long=long, notes=[long.note(preview)])
    split = [column for column, kind in long.clocks.items() if kind == times.SPLIT]
    _take_time(preview, options, roles, long.clocks, find_parts(preview, split, set(long.clocks) - set(split)))
    if long.quality is not None:
        roles.notes.append(f"quality from {call(preview, long.quality)}")
    if long.batch is not None or long.batch_tag:
        if roles.clock.kind == times.ELAPSED:
            raise InputError("a long table of batches needs dates and times; or save each batch as a file")
        source = f"the tag {quoted(long.batch_tag)}" if long.batch is None else call(preview, long.batch)
        roles.notes.append(f"batches from {source}")
    return _with_rest_left_out(preview, roles)


def _look_out_for_tags(preview: Preview, options: ReadOptions, roles: Roles) -> None:
    """In a table that is taken as wide, but has a column that may yet prove to hold tags."""
    if not roles.time or roles.clock.kind == times.ELAPSED:
        return
    if options.label_column is None:
        spare = [column for column in (roles.label, *roles.numbers[:MOST_COLUMNS]) if column is not None]
        refuse_rounds(preview, roles.time, roles.clock.kind, spare)
    if roles.label is not None and has_turns(preview, roles.time, roles.clock.kind, roles.label):
        roles.notes.append(f"rows of each {call(preview, roles.label)} are mixed (--tag-column parts them)")
    elif options.label_column is None and options.batch_column is None:
        roles.first_tag = find_first_tag(preview, roles.numbers, options)


def _clock_kind(preview: Preview, column: int) -> str:
    return number_clock(preview, column) if preview.kinds[column] == NUMBER else times.WRITTEN


def _with_parts(preview: Preview, clocks: dict[int, str], parts: dict[int, str]) -> dict[int, str]:
    """Parts come before the other clocks only if they give a date and those do not."""
    split = dict.fromkeys(parts, times.SPLIT)
    whole = {column: kind for column, kind in clocks.items() if column not in parts}
    if times.makes_date(parts.values()) and not any(
        any(map(times.has_date, preview.cells(column))) for column in whole
    ):
        return split | whole
    return whole | split


def _may_measure(preview: Preview, column: int) -> bool:
    kind, name = preview.kinds[column], preview.names[column]
    if name and (vocabulary.LABEL.fullmatch(name) or vocabulary.REMARK.fullmatch(name)):
        return kind == NUMBER and not series.is_whole(preview.numbers(column))  # "Id" is also a current
    if kind == BLANK:  # a sensor that has said nothing yet, unless it is only a separator too many
        if preview.is_named:
            return bool(name) and any(column < row.width for row in preview.rows)
        return 0 < column < preview.rows[0].filled_width
    return kind in (NUMBER, MISSING)


def _row_roles(
    preview: Preview,
    options: ReadOptions,
    guessed: list[int],
    chosen: list[int],
    clocks: dict[int, str],
    parts: dict[int, str],
) -> Roles:
    counters = find_counters(preview, guessed)
    if not clocks and options.time_column is None and 0 not in counters:
        elapsed = find_elapsed_time(preview, guessed + chosen, from_zero=options.orient == "auto")
        if elapsed is not None and elapsed not in chosen:
            clocks = {elapsed: times.ELAPSED}
    if (options.label_column or "").lower() == "none":
        counters = []
    channels = chosen or [column for column in guessed if column not in counters and column not in clocks]
    if preview.is_named and not chosen and sum(map(bool, preview.names)) >= series.LONG:
        channels = list(dropwhile(lambda column: not preview.names[column], channels))  # a map's x and y
    roles = Roles(channels, _names(preview, channels))
    roles.units = find_units(*([cells[column] for column in channels] for cells in (preview.names, preview.units)))
    if clocks := {column: kind for column, kind in clocks.items() if preview.kinds[column] != BLANK}:
        _take_time(preview, options, roles, clocks, parts)
    elif len(channels) > 1 and not chosen:
        first = preview.numbers(channels[0])
        if len(first) >= series.LONG and series.is_monotonic(first):
            roles.notes.append(f"{call(preview, channels[0])} only moves one way but is a channel (--time-column)")
    if len(channels) == 1 and preview.width == 1 and options.orient == "auto":
        roles.notes.append("one column taken as one channel (--orient spectrum)")
    return roles


def _take_time(
    preview: Preview, options: ReadOptions, roles: Roles, clocks: dict[int, str], parts: dict[int, str]
) -> None:
    column, kind = next(iter(clocks.items()))
    roles.time = [column]
    if kind == times.WRITTEN and not any(":" in cell for cell in preview.cells(column)):
        for other in (column + 1, column - 1):
            if clocks.get(other) == times.WRITTEN and not any(map(times.has_date, preview.cells(other))):
                roles.time = [column, other]
                break
    roles.clock = Clock(kind, times.DATE_ORDERS if options.date_order == "auto" else (options.date_order,))
    roles.clock.learn(preview.cells(column))
    if kind == times.SPLIT:
        if not {"hour", "hhmm"} & set(parts.values()):
            parts = parts | dict.fromkeys([other for other in clocks if clocks[other] == times.WRITTEN][:1], "clock")
        roles.time, roles.clock.parts = list(parts), tuple(parts.values())
    reading = "" if kind in (times.WRITTEN, times.ELAPSED, times.SPLIT) else f" ({kind})"
    names = [call(preview, column) for column in roles.time]
    roles.notes.append(f"times from {(', ' if len(names) > 2 else ' and ').join(names)}{reading}")
    if not roles.long and runs_backwards(preview, roles.time, roles.clock):
        roles.notes.append("the times run backwards, so the newest row is taken first")


def _find_label(preview: Preview, columns: list[int], roles: Roles, clocks: dict[int, str]) -> int | None:
    """The spare column that best tells the rows apart. In a tie, words say more than a count."""
    used = {*roles.numbers, *roles.time, *clocks}
    spare = [column for column in columns if column not in used]
    counters = find_counters(preview, columns) if any(preview.kinds[column] == NUMBER for column in spare) else []
    candidates = [
        column
        for column in spare
        if preview.kinds[column] == TEXT
        or column in counters
        or (preview.kinds[column] == NUMBER and vocabulary.LABEL.fullmatch(preview.names[column]))
    ]
    return max(
        candidates, key=lambda column: (len(set(preview.cells(column))), preview.kinds[column] == TEXT), default=None
    )


def _upright_roles(preview: Preview, upright: Upright, label: int | None) -> Roles:
    columns = upright.spectra if upright.axis is None else [upright.axis, *upright.spectra]
    roles = Roles(columns, [preview.names[column] for column in columns] if preview.is_named else None, upright=upright)
    if upright.keys:
        keys = call_all(preview, list(upright.keys))
        roles.notes.append(f"spectra from {call(preview, upright.spectra[0])}, one below another by {keys}")
    elif len(upright.spectra) != 1:
        roles.notes.append("one observation a column")
    elif upright.is_processed:
        roles.notes.append(f"one spectrum, from the processed column {call(preview, upright.spectra[0])} (--columns)")
    else:
        roles.notes.append(f"one spectrum, from {call(preview, upright.spectra[0])}")
    if upright.axis is not None:
        roles.axis_name = preview.title(upright.axis) or None
        roles.notes.append(f"axis from {call(preview, upright.axis)}")
    else:
        roles.label = label if label is not None else next(iter(preview.columns_of(TEXT)), None)
        if roles.label is not None:
            roles.notes.append(f"channel names from {call(preview, roles.label)}")
    return roles


def _names(preview: Preview, columns: list[int]) -> list[str] | None:
    if not preview.is_named:
        return None
    names = [preview.names[column] or f"column {column + 1}" for column in columns]
    return distinct(names)
