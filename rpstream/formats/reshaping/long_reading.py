"""Reading a long table: settle its dates, take a census of it, then turn its readings into rows."""

import re
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.cells.in_bulk import distinct_cells, is_bytes, texts_of
from rpstream.formats.cells.seconds import Timeline, cut_to_the_hour
from rpstream.formats.cells.times import Clock
from rpstream.formats.columns.roles import Cells, Roles
from rpstream.formats.job import Job, Unfinished, Writing
from rpstream.formats.positions import LongRead
from rpstream.formats.records import BadLine, Item, NoRows
from rpstream.formats.reshaping.census import Census
from rpstream.formats.reshaping.decoding import Batch, Decoder
from rpstream.formats.reshaping.pivot import Pivot, check_waiting
from rpstream.formats.wording import counted, listed, quoted

_MOST_KEPT = 2**21  # readings, 40 MB: a longer table is read twice rather than held
_READINGS_FOR_A_BAD_LINE = 40  # as much memory
_PIPE_PATIENCE_SECONDS, _LONE_TAG_PATIENCE_SECONDS = 2, 10
_MUCH = 0.25  # of the readings
_POINTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d{4}")

_Item = TypeVar("_Item")
Lines = Callable[[], Iterator[Item | None]]


def read_long(lines: Lines, roles: Roles, job: Job, *, can_repeat: bool) -> Iterator[Item | None]:
    """Each call of `lines` starts afresh if `can_repeat`. Rows have positions only if the table is in time order."""
    assert roles.long is not None
    may_grow = job.writing is not Writing.DONE or job.holds_last_line
    if job.long and job.done:
        decoder = Decoder(roles, Timeline(replace(roles.clock, orders=tuple(job.long["orders"]))))
        decoder.begin(job.long["latest"])
        pivot = Pivot(_with_new_options(job.long, job), decoder, roles.long, {"lines": job.done})
        items = _decoded(lines(), decoder)
    else:
        timeline, from_the_top = _settled_timeline(lines, roles, job, can_repeat)
        decoder = Decoder(roles, timeline)
        census, items = Census(decoder, roles.long), _decoded(from_the_top, decoder)
        kept, is_all = yield from _look_through(items, census, can_repeat)
        if job.writing is not Writing.DONE and not census.is_enough:
            raise NoRows("it has too few readings to tell its tags and their pace")
        if job.writing is Writing.ACTIVE and (census.tag_count < 2 or not census.is_in_order):
            raise Unfinished
        try:
            plan = census.plan([item for item in kept if isinstance(item, Batch)], job.options, job.expected)
        except NoRows as error:
            bad = next((item for item in kept if isinstance(item, BadLine) and item.line), None)
            raise NoRows(f"line {bad.line}: {bad.cause}; {error}" if bad else str(error)) from None
        if census.left_out:
            job.findings.afterthoughts["wordy"] = f"left out the tags {listed(census.left_out)}, which hold only words"
        is_placed = census.is_in_order and not roles.is_found_late
        may_grow &= is_placed
        pivot = Pivot(plan, decoder, roles.long, {} if is_placed else None)
        if is_all:
            items = chain(_emptying(kept), items)
        else:
            kept.clear()
            decoder.begin()
            items = _decoded(lines(), decoder)
    job.findings.afterthoughts["pace"] = pivot.pace.note()
    pivot.takes_late_tags = job.takes_late_tags
    for item in items:
        if isinstance(item, Batch):
            yield from pivot.feed(item)
        else:
            yield None if item is None else pivot.pass_on(item)
    if not may_grow:
        yield from pivot.finish()
    if job.writing is Writing.DONE:
        yield from _account(pivot, decoder, job)


def _with_new_options(plan: LongRead, job: Job) -> LongRead:
    """A resumed run keeps its pace, unless the user sets another."""
    plan, every, hold = plan.copy(), job.options.every, job.options.hold
    if every is not None and every != plan["every"]:
        plan["every"], plan["phase"], plan["holds"] = every, 0.0, [max(old, every) for old in plan["holds"]]
    if hold is not None:
        plan["holds"] = [hold] * len(plan["holds"])
    return plan


def _decoded(items: Iterable[Item | None], decoder: Decoder) -> Iterator[Batch | BadLine | None]:
    for item in items:
        if isinstance(item, Cells):
            yield from decoder.decode(item)
        elif item is None or isinstance(item, BadLine):
            yield item


def _look_through(
    items: Iterator[Batch | BadLine | None], census: Census, can_repeat: bool
) -> Generator[None, None, tuple[list[Batch | BadLine], bool]]:
    """The items that were kept, and whether those are all that were taken. A pipe is not read to its end."""
    kept: list[Batch | BadLine] = []
    size, is_all, started = 0, True, time.monotonic()
    for item in items:
        has_room = size < _MOST_KEPT or not can_repeat
        if item is None:
            yield None
        elif isinstance(item, Batch):
            is_new = census.add(item)
            if has_room or is_new.any():  # a tag's pace shows in its first readings
                kept.append(item if has_room else item.only(is_new))
            size += len(item.times)
        elif has_room:
            kept.append(item)
            size += _READINGS_FOR_A_BAD_LINE
        is_all &= has_room
        if not can_repeat:
            patience = _PIPE_PATIENCE_SECONDS if census.tag_count > 1 else _LONE_TAG_PATIENCE_SECONDS
            is_ripe = size >= _MOST_KEPT or time.monotonic() > started + patience
            if is_ripe and census.is_enough and census.is_in_order:
                break
            check_waiting(size)
    return kept, is_all


def _settled_timeline(lines: Lines, roles: Roles, job: Job, can_repeat: bool) -> tuple[Timeline, Iterator[Item | None]]:
    """Readings cannot be put in order while 01/02 may be either day, so every date is looked at if need be.

    Also returns the lines from the top.
    """
    clock, dates, items = roles.clock, dict[str, None](), lines()
    if clock.doubt and _POINTED_DATE.fullmatch(clock.doubt) and "dmy" in clock.orders:
        clock.orders, clock.doubt = ("dmy",), None  # no country writes the month first with points
    kept: list[Item | None] = []
    size = 0
    while clock.doubt and can_repeat and (item := next(items, None)) is not None:
        size += len(item) if isinstance(item, Cells) else _READINGS_FOR_A_BAD_LINE
        kept += [item] if size <= _MOST_KEPT // 2 else []
        if isinstance(item, Cells):
            clock.learn(found := _dates(item.columns[roles.time[0]]))
            dates |= found
    items = chain(_emptying(kept), items) if size <= _MOST_KEPT // 2 else lines()
    clock.settle(job.other_dates)
    job.findings.date_order = clock.order
    if not clock.doubt:
        return Timeline(clock), items
    if job.writing is not Writing.DONE or job.holds_last_line or not can_repeat:
        raise InputError(
            f"{quoted(clock.doubt)} has two readings, and its readings must be put in order; say --date-order"
        )

    def span(order: str) -> float:
        seconds = Timeline(Clock(orders=(order,))).seconds([f"{date} 00:00" for date in dates])
        return float(np.ptp(seconds[~np.isnan(seconds)])) if not np.isnan(seconds).all() else np.inf

    return Timeline(Clock(orders=(min(clock.orders, key=span),)), written={}), items


def _dates(cells: Any) -> dict[str, None]:
    if is_bytes(cells):
        cells = texts_of(distinct_cells(cut_to_the_hour(distinct_cells(cells)[0])[0])[0])
    return dict.fromkeys(cell.strip().partition(" ")[0] for cell in cells)


def _emptying(items: list[_Item]) -> Iterator[_Item]:
    """Each in turn, letting go of it."""
    items.reverse()
    while items:
        yield items.pop()


def _account(pivot: Pivot, decoder: Decoder, job: Job) -> Iterator[BadLine]:
    """Says what became of the readings that are in no row."""
    counts, notes = pivot.counts, []
    if counts["bad"]:
        notes.append(f"{counts['bad']:,} marked {listed(list(pivot.bad_marks))} taken as missing (--quality-column)")
    if decoder.words:
        notes.append(f"{decoder.words.total():,} with words ({listed(list(decoder.words))}) taken as missing")
    if counts["replaced"]:
        notes.append(f"{counts['replaced']:,} replaced by a later one in the same row")
    job.findings.afterthoughts["readings"] = ", ".join([counted(counts["all"], "reading"), *notes]) if counts else ""
    if pivot.pace.every is None and counts["replaced"] > _MUCH * counts["all"]:
        cause = f"{counts['replaced']:,} readings have the time and tag of a later one, and were left out"
        yield BadLine(None, f"{cause}; --tag-column can name more columns", position=pivot.position())
