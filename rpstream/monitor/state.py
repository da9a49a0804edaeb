"""All that a monitor stores, and how rows move through it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64, Bools
from rpstream.monitor.blame import blame
from rpstream.monitor.engine import News
from rpstream.monitor.intake.prepare import Preparation
from rpstream.monitor.intake.rows import Names
from rpstream.monitor.memory.flat import FlatWatch
from rpstream.monitor.normal.window import Window
from rpstream.monitor.options import FEWEST_ROWS, Options
from rpstream.monitor.published import PublishedTest
from rpstream.monitor.shaped import ShapedTest
from rpstream.monitor.verdict import INVALID, WARMING_UP, Channel, Notice, Outcome

MOST_NOTICES = 1024  # kept for a caller who never asks for them


@dataclass(eq=False)
class State:
    options: Options
    names: list[Channel] | None = None
    width: int = 0  # channels in a row as it comes; 0 until known
    rows_seen: int = 0
    waiting: Window | None = None  # the rows of the warm-up
    engine: ShapedTest | PublishedTest | None = None
    flat: FlatWatch | None = None
    notices: list[Notice] = field(default_factory=list)
    attachment: dict[str, Any] = field(default_factory=dict)  # JSON that a front end keeps in step with the monitor

    @cached_property
    def preparation(self) -> Preparation:
        return Preparation(self.options, self.names or range(self.width))

    @property
    def window(self) -> Window | None:
        return self.engine.window if self.engine else self.waiting

    def set_layout(self, width: int, names: Names) -> None:
        if width == 0:
            raise InputError("a row needs at least one channel")
        self.preparation = Preparation(self.options, names or range(width))  # may refuse, so it goes first
        self.width, self.names = width, names and list(names)

    def check_width(self, rows: F64) -> None:
        if rows.shape[1] != self.width:
            raise InputError(f"a row of {rows.shape[1]:,} values, where the monitor has {self.width:,} channels")

    def fit(self, rows: F64) -> None:
        rows, valid = self.preparation(rows)
        rows = rows if valid is None else rows[valid]
        if len(rows) < FEWEST_ROWS:
            raise InputError(f"a reference needs {FEWEST_ROWS} usable rows, and this has {len(rows)}")
        self._start(rows, fitted=True)

    def test(self, rows: F64) -> Outcome:
        rows, valid = self.preparation(rows)
        rows = rows if valid is None else rows[valid]
        if self.engine and len(rows):
            return _with_invalid(self.engine.test(rows, valid is not None, self.options), valid)
        return _with_invalid(Outcome.untested(WARMING_UP, *rows.shape), valid)

    def update(self, rows: F64) -> Outcome:
        rows, valid = self.preparation(rows)
        numbers: Sequence[int] = range(self.rows_seen, self.rows_seen + len(rows))
        self.rows_seen += len(rows)
        if valid is not None:
            rows, numbers = rows[valid], np.array(numbers)[valid].tolist()
        parts, done = [], 0
        while done < len(rows):
            if self.engine is None:
                parts.append(self._warm_up(rows[done:], numbers[done:]))
            else:
                news: News = []
                parts.append(self.engine.update(rows[done:], valid is not None, self.options, news))
                end = done + len(parts[-1].scores)
                for index, channels in self.flat.advance(rows[done:end]) if self.flat else ():
                    self.publish([("flat", {"channels": channels})], numbers[done + index])
                if news:
                    self.publish(news, numbers[end - 1])
            done += len(parts[-1].scores)
        return _with_invalid(_joined(parts, rows.shape[1]), valid)

    def publish(self, news: News, row: int | None = None) -> None:
        """Turn news into notices that name their channels."""
        names, on_axis = self.preparation.names, self.preparation.on_axis
        for kind, details in news:
            if "channels" in details:
                details["channels"] = [{"channel": names[j], "deviation": 0.0} for j in details["channels"]]
            if "deviations" in details:
                details.update(blame(details.pop("deviations"), names, on_axis))
            self.notices.append(Notice(kind, max(self.rows_seen - 1, 0) if row is None else row, details))
        del self.notices[:-MOST_NOTICES]

    def resize_warm_up(self) -> None:
        """A window shorter than the warm-up shortens it."""
        if self.waiting:
            rows, self.waiting = self.waiting.rows(self.options.warm_up), None
            self._warm_up(rows, [self.rows_seen - 1] * len(rows))

    def _warm_up(self, rows: F64, numbers: Sequence[int]) -> Outcome:
        self.waiting = self.waiting or Window.empty(self.options.warm_up, rows.shape[1])
        rows = rows[: self.waiting.size - self.waiting.count]
        self.waiting.push(rows, rows, np.ones(len(rows)))
        if self.waiting.count == self.waiting.size:
            self._start(self.waiting.rows(), fitted=False, row=numbers[len(rows) - 1])
        return Outcome.untested(WARMING_UP, *rows.shape)

    def _start(self, rows: F64, fitted: bool, row: int | None = None) -> None:
        news: News = []
        kind = PublishedTest if self.options.published else ShapedTest
        self.engine, self.waiting = kind.start(rows, self.options, self.preparation.floor, news, fitted), None
        self.flat = None if self.options.published else FlatWatch.of(rows)
        self.publish(news, row)


def _joined(parts: list[Outcome], d: int) -> Outcome:
    if len(parts) == 1:
        return parts[0]
    return Outcome(*map(np.concatenate, zip(*parts, strict=True))) if parts else Outcome.untested(INVALID, 0, d)


def _with_invalid(outcome: Outcome, valid: Bools | None) -> Outcome:
    """Put the invalid rows back in their places."""
    if valid is None:
        return outcome
    whole = Outcome.untested(INVALID, len(valid), outcome.deviations.shape[1])
    for target, source in zip(whole, outcome, strict=True):
        target[valid] = source  # type: ignore[index]
    return whole
