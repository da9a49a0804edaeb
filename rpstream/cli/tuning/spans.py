"""Stretches of a recorded file, named by row numbers or by times, as flags or in a file of known faults."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rpstream.errors import InputError
from rpstream.formats import read_config_text
from rpstream.formats.cells.times import Clock
from rpstream.formats.wording import quoted
from rpstream.monitor.arrays import F64
from rpstream.monitor.intake.times import DAY, moment

FORMS = "a row's number, or a time such as 2026-03-02T14:05"


class Span(NamedTuple):
    start: str
    end: str  # empty where only the start is known
    name: str
    place: str  # for messages
    channel: str = ""


class RowTimes:
    """The seconds of each row of a file, with NaN where it has none that can be read."""

    def __init__(self) -> None:
        self.kind = ""
        self._parts: list[F64] = []

    def add(self, times: Sequence[str] | None, count: int) -> None:
        moments = [moment(time) for time in times or [""] * count]
        self.kind = self.kind or next((kind for kind, _ in moments if kind), "")
        self._parts.append(np.array([seconds if kind and kind == self.kind else np.nan for kind, seconds in moments]))

    @property
    def seconds(self) -> F64:
        self._parts = [np.concatenate([np.empty(0), *self._parts])] if len(self._parts) != 1 else self._parts
        return self._parts[0]

    def rows_of(self, span: Span) -> range:
        """The rows from a span's start to its end, both included. With no end, the first alone."""
        first = self._row(span.start, span.place, later=True)
        last = self._row(span.end, span.place, later=False) if span.end else first
        if last < first:
            raise InputError(f"{span.place}: no row lies from {quoted(span.start)} to {quoted(span.end)}")
        return range(first, last + 1)

    def _row(self, text: str, place: str, later: bool) -> int:
        seconds = self.seconds
        if _is_row(text):
            if int(text) >= len(seconds):
                raise InputError(f"{place}: there is no row {text}; the file has rows 0 to {len(seconds) - 1}")
            return int(text)
        kind, wanted = moment(text)
        if not kind:
            raise InputError(f"{place}: {quoted(text)} is not {FORMS}")
        if kind != self.kind:
            theirs = {"": "have no times", "utc": "have times with a zone", "local": "have times with no zone"}
            raise InputError(
                f"{place}: {quoted(text)} cannot be placed among rows that {theirs.get(self.kind, 'have no dates')}"
            )
        if not later and re.fullmatch(r"\d{4}-\d\d-\d\d", text):  # an end with no time of day takes in that day
            wanted += DAY - 1e-3
        if later and wanted < np.nanmin(seconds):
            raise InputError(f"{place}: {quoted(text)} is before the file's first row")
        found = np.flatnonzero(seconds >= wanted if later else seconds <= wanted)
        if not len(found):
            raise InputError(f"{place}: {quoted(text)} is outside the file's times")
        return int(found[0 if later else -1])


def _is_row(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,8}", text))


def parse_span(text: str, flag: str) -> Span:
    """
    >>> parse_span("800-804", "--rows")[:2], parse_span("2026-03-02 14:05..2026-03-02 15:00", "--rows")[:2]
    (('800', '804'), ('2026-03-02 14:05', '2026-03-02 15:00'))
    """
    rows, _, channel = (part.strip() for part in text.partition("@"))
    start, _, end = rows.partition("-" if re.fullmatch(r"[0-9]+-[0-9]+", rows) else "..")
    return Span(start.strip(), end.strip(), "", f"{flag} {quoted(text)}", channel)


def read_spans(path: Path, date_order: str) -> list[Span]:
    """One a line: a start, then perhaps an end, then perhaps a name.

    Lines of words above the first are a header. A column that it calls channel or tag has the guilty channel.
    """
    lines = [(number, line) for number, line in enumerate(read_config_text(path).split("\n"), 1) if line.strip(" ,;\t")]
    table = [(number, _cells(line)) for number, line in lines if not line.lstrip().startswith("#")]
    header: list[str] = []
    while table and not any(cell[:1].isdigit() or _has_month(cell) for cell in table[0][1]):
        header = [cell.casefold() for cell in table.pop(0)[1]]
    column = next((place for place, name in enumerate(header) if place and name in ("channel", "tag")), None)
    if not table:
        raise InputError(f"{path}: it has no line that starts with {FORMS}")
    clock = Clock() if date_order == "auto" else Clock(orders=(date_order,))
    clock.learn(cell for _, cells in table for cell in cells[:2])
    spans = []
    for number, cells in table:
        channel = cells.pop(column) if column and column < len(cells) else ""
        start, *rest = cells
        end = rest.pop(0) if rest and (not rest[0] or rest[0][0].isdigit() or _has_month(rest[0])) else ""
        times = [cell if _is_row(cell) or not cell else clock.convert([cell])[0] for cell in (start, end)]
        if clock.doubt and any(cell.startswith(clock.doubt) for cell in (start, end)):
            raise InputError(f"{path}, line {number}: {quoted(clock.doubt)} has two readings; give --date-order")
        spans.append(Span(times[0], times[1], " ".join(filter(None, rest)), f"{path}, line {number}", channel))
    return spans


def _has_month(cell: str) -> bool:
    return bool(re.match(r"[A-Za-z]{3,9}\.? \d\d?,? \d{4}", cell))


def _cells(line: str) -> list[str]:
    """The first of the usual marks outside quotes parts them."""
    mark = re.search(r"[,;\t|]", re.sub(r'"[^"]*"', "", line))
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=mark[0] if mark else ",", skipinitialspace=True))
        ]
    except csv.Error:
        return [line]
