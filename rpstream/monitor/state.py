"""All that a monitor stores, and how rows move through it."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64, I64, Bools
from rpstream.monitor.blame import blame
from rpstream.monitor.engines.published import PublishedTest
from rpstream.monitor.engines.shaped import ShapedTest
from rpstream.monitor.intake.batch import Batch
from rpstream.monitor.intake.gaps import Gaps
from rpstream.monitor.intake.prepare import Preparation
from rpstream.monitor.intake.repeats import EXPECTED, FRESH, OVERDUE, Repeats
from rpstream.monitor.intake.rows import Names
from rpstream.monitor.intake.ruling import Carried, nothing_carried
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.learning.leeway import Leeway
from rpstream.monitor.learning.self_check import SelfCheck
from rpstream.monitor.memory.clipped import ClipWatch
from rpstream.monitor.memory.flat import FlatWatch
from rpstream.monitor.normal.window import Window
from rpstream.monitor.options import FEWEST_ROWS, Options
from rpstream.monitor.verdict import CODE, COPY, INVALID, MARKS, REGIME, WARMING_UP, Channel, Notice, Outcome

MOST_NOTICES = 1024  # kept for a caller who never asks for them
LONGEST_WARM_UP = 16  # times the usual rows; a stream that is stuck from the start must become ready too


@dataclass(eq=False)
class Watches:
    """What follows every row, whichever regime it is in."""

    repeats: Repeats
    flat: FlatWatch
    clipped: ClipWatch

    @classmethod
    def of(cls, d: int) -> "Watches":
        return cls(Repeats.of(d), FlatWatch.of(d), ClipWatch.of(d))


@dataclass(eq=False)
class State:
    options: Options
    names: list[Channel] | None = None
    width: int = 0  # channels in a row as it comes; 0 until known
    rows_seen: int = 0
    waiting: Window | None = None  # the rows of the warm-up
    engine: ShapedTest | PublishedTest | None = None
    watches: Watches | None = None
    carried: Carried | None = None  # for counters and angles
    notices: list[Notice] = field(default_factory=list)
    attachment: dict[str, Any] = field(default_factory=dict)  # JSON that a front end keeps in step with the monitor
    gaps: Gaps | None = None  # None until a row has a time
    carried_before: Carried | None = field(default=None, init=False)  # the last batch
    self_check: SelfCheck | None = field(default=None, init=False)  # of the last `fit`; it is not stored

    def __post_init__(self) -> None:
        self.share_leeway()

    @cached_property
    def preparation(self) -> Preparation:
        return Preparation(self.options, self.names or range(self.width))

    @property
    def window(self) -> Window | None:
        return self.engine.model(self.options).window if self.engine else self.waiting

    def set_layout(self, width: int, names: Names) -> None:
        if width == 0:
            raise InputError("a row needs at least one channel")
        self.preparation = Preparation(self.options, names or range(width))  # may refuse, so it goes first
        self.width, self.names = width, names and list(names)

    def check_width(self, rows: F64) -> None:
        if rows.shape[1] != self.width:
            raise InputError(f"a row of {rows.shape[1]:,} values, where the monitor has {self.width:,} channels")

    def share_leeway(self) -> None:
        if isinstance(self.engine, ShapedTest):
            ruling = self.preparation.ruling
            any_harmless = ruling and (ruling.harmless_rise.any() or ruling.harmless_fall.any())
            self.engine.leeway = Leeway(ruling.harmless_rise, ruling.harmless_fall) if ruling and any_harmless else None
            self.engine.share_leeway()

    def fit(self, batch: Batch) -> None:
        rows = self.preparation.select(batch.values)
        watches, carried = Watches.of(rows.shape[1]), nothing_carried(rows.shape[1])
        kinds = None if self.options.published else Repeats.of(rows.shape[1]).kinds(rows)
        places = np.arange(len(rows))
        if kinds is not None and np.count_nonzero(kinds == FRESH) >= FEWEST_ROWS:
            rows, places = rows[kinds == FRESH], places[kinds == FRESH]
        rows, valid = self.preparation.finish(rows, carried, True)
        rows, places = (rows, places) if valid is None else (rows[valid], places[valid])
        if len(rows) < FEWEST_ROWS:
            raise InputError(f"a reference needs {FEWEST_ROWS} usable rows, and this has {len(rows)}")
        watches.flat.advance(rows)
        carried.last[:] = np.nan  # the stream need not go on from the reference
        self.watches, self.carried = None if self.options.published else watches, carried
        self._start(rows, fitted=True)
        if isinstance(self.engine, ShapedTest):
            found = [entry.model.flagged for entry in self.engine.library.entries if entry.model.flagged]
            self.self_check = SelfCheck._of(found, rows, places, self.options.false_alarm_rate) if found else None

    def test(self, batch: Batch) -> Outcome:
        rows, valid = self.preparation.finish(self.preparation.select(batch.values), self.carried, False)
        rows = rows if valid is None else rows[valid]
        if self.engine and len(rows):
            return _with_invalid(self.engine.test(rows, valid is not None, self.options), valid)
        return _with_invalid(Outcome.untested(WARMING_UP, *rows.shape), valid)

    def update(self, batch: Batch) -> Outcome:
        del self.notices[:-MOST_NOTICES]  # first, so that a caller who asks after each batch misses none
        if batch.times is None and not batch.breaks:
            return self._update_unbroken(batch)
        breaks, parts, carried = self._find_breaks(batch), [], copy.deepcopy(self.carried)
        for start, stop in pairwise(sorted({0, *breaks, len(batch)})):
            if start in breaks:
                self._break_order()
            if seconds := breaks.get(start):
                self.notices.append(Notice("gap", self.rows_seen, {"seconds": seconds}))
            parts.append(self._update_unbroken(batch.part(start, stop)))
        if len(parts) > 1:
            self.carried_before = carried
        return _joined(parts, len(self.preparation.names))

    def _find_breaks(self, batch: Batch) -> dict[int, float]:
        """The rows that do not follow the one before, each with the seconds of its gap, or 0 where that is no news."""
        breaks = dict.fromkeys(batch.breaks, 0.0)
        gaps = self.gaps = self.gaps or Gaps()
        for start, stop in pairwise(sorted({0, *batch.breaks, len(batch)})):
            if start in breaks:
                gaps.forget_last()
            if times := batch.part(start, stop).times:
                breaks |= {start + gap.at: gap.seconds * gap.news for gap in gaps.find(times)}
        return breaks

    def _update_unbroken(self, batch: Batch) -> Outcome:
        preparation, first, older = self.preparation, self.rows_seen, len(self.notices)
        rows = preparation.select(batch.values)
        self.rows_seen += len(rows)
        numbers = range(first, self.rows_seen)
        if preparation.changes_readings:
            self.carried = self.carried or nothing_carried(rows.shape[1])
            self.carried_before = copy.deepcopy(self.carried)
        if self.options.published:
            outcome = self._learn(*preparation.finish(rows, None, True), numbers)
        else:
            watches = self.watches = self.watches or Watches.of(rows.shape[1])
            if (kinds := watches.repeats.kinds(rows)) is None:
                ready, valid = preparation.finish(rows, self.carried, True)
                outcome = self._observe(ready, valid, numbers, watches.repeats)
            else:
                outcome, ready, valid = self._update_with_repeats(rows, kinds, first, watches.repeats)
                ready[kinds == EXPECTED] = np.nan  # no move, even in a counter's step
            self._watch(watches, rows, ready, valid, first, older)
        return outcome

    def _break_order(self) -> None:
        if self.carried:
            self.carried.last[:] = np.nan
        if isinstance(self.engine, ShapedTest):
            self.engine.break_order()

    def publish(self, news: News, row: int | None = None) -> None:
        """Turn news into notices that name their channels."""
        names, on_axis = self.preparation.names, self.preparation.on_axis
        for kind, details in news:
            if "channels" in details:
                details["channels"] = [{"channel": names[j], "deviation": 0.0} for j in details["channels"]]
            if "deviations" in details:
                details.update(blame(details.pop("deviations"), names, on_axis))
            if "sizes" in details:
                details.update(_listing(details.pop("sizes"), names, on_axis))
            self.notices.append(Notice(kind, max(self.rows_seen - 1, 0) if row is None else row, details))

    def resize_warm_up(self) -> None:
        """A window shorter than the warm-up shortens it."""
        if self.waiting:
            rows, self.waiting = self.waiting.rows(self.options.warm_up), None
            self._warm_up(rows, [self.rows_seen - 1] * len(rows))

    def _update_with_repeats(
        self, rows: F64, kinds: I64, first: int, repeats: Repeats
    ) -> tuple[Outcome, F64, Bools | None]:
        """A repeat gets the verdict of the row that it repeats. An overdue one counts anew unless that was regular."""
        places = np.flatnonzero(kinds != EXPECTED)
        ready, valid = self.preparation.finish(rows[places], self.carried, True)
        parts, source, done = (
            [repeats.outcome or Outcome.untested(INVALID, 1, rows.shape[1])],
            np.zeros(len(rows), int),
            0,
        )
        for end in [*np.flatnonzero(kinds[places] == OVERDUE).tolist(), len(places)]:
            if end > done:
                chosen = places[done:end]
                usable = None if valid is None else valid[done:end]
                parts.append(self._observe(ready[done:end], usable, (first + chosen).tolist(), repeats))
                source[chosen] = 1
            patient = self.engine or (
                end < len(places) and first + places[end] < LONGEST_WARM_UP * self.options.warm_up
            )
            done = end + bool(repeats.settled and patient)
        outcome = Outcome(*(np.concatenate(arrays)[np.cumsum(source)] for arrays in zip(*parts, strict=True)))
        outcome.codes[source == 0, MARKS] |= COPY
        if not len(places):
            ready, valid = self.preparation.finish(rows[:1], self.carried, False)
        spread = np.maximum(np.cumsum(kinds != EXPECTED) - 1, 0)
        if len(places) and places[0]:  # the first rows repeat the last batch's
            head, usable = self.preparation.finish(rows[: places[0]], self.carried_before, False)
            ready, valid = ready[spread], np.ones(len(rows), bool) if valid is None else valid[spread]
            ready[: places[0]], valid[: places[0]] = head, True if usable is None else usable
            return outcome, ready, valid
        return outcome, ready[spread], None if valid is None else valid[spread]

    def _observe(self, rows: F64, valid: Bools | None, numbers: Sequence[int], repeats: Repeats) -> Outcome:
        outcome, before = self._learn(rows, valid, numbers), repeats.outcome
        codes = outcome.codes
        regime = codes.item(-2, REGIME) if len(codes) > 1 else before.codes.item(0, REGIME) if before else 0
        repeats.settled = codes.item(-1, CODE) <= 0 and codes.item(-1, REGIME) == regime and not codes.item(-1, MARKS)
        if isinstance(engine := self.engine, ShapedTest) and (engine.guest or engine.trail.tell_at > engine.seen):
            repeats.settled = False  # a return takes some rows to be seen and told
        repeats.outcome = outcome if len(codes) == 1 else outcome.last()
        return outcome

    def _learn(self, rows: F64, valid: Bools | None, numbers: Sequence[int]) -> Outcome:
        if valid is not None:
            rows, numbers = rows[valid], np.array(numbers)[valid].tolist()
        parts, done = [], 0
        while done < len(rows):
            news: News = []
            if self.engine is None:
                parts.append(self._warm_up(rows[done:], numbers[done:]))
            else:
                parts.append(self.engine.update(rows[done:], valid is not None, self.options, news))
            done += len(parts[-1].scores)
            if news:
                self.publish(news, numbers[done - 1])
        return _with_invalid(_joined(parts, rows.shape[1]), valid)

    def _watch(self, watches: Watches, rows: F64, ready: F64, valid: Bools | None, first: int, older: int) -> None:
        known, places = len(self.notices), None if valid is None else np.flatnonzero(valid)
        for index, channels in watches.flat.advance(ready if places is None else ready[places]):
            if channels := [j for j in channels if j not in self.preparation.muted]:
                self.publish(
                    [("flat", {"channels": channels})], first + int(index if places is None else places[index])
                )
        for index, channels in watches.clipped.advance(self.preparation.readings(rows), first):
            self.publish([("clipped", {"sizes": dict.fromkeys(channels, 0.0)})], first + index)
        if len(self.notices) > known:
            self.notices[older:] = sorted(
                self.notices[older:], key=lambda notice: (notice.row, notice.kind == "clipped")
            )

    def _warm_up(self, rows: F64, numbers: Sequence[int]) -> Outcome:
        self.waiting = self.waiting or Window.empty(self.options.warm_up, rows.shape[1])
        rows = rows[: self.waiting.size - self.waiting.count]
        self.waiting.append(rows)
        if self.waiting.count == self.waiting.size:
            self._start(self.waiting.rows(), fitted=False, row=numbers[len(rows) - 1])
        return Outcome.untested(WARMING_UP, *rows.shape)

    def _start(self, rows: F64, fitted: bool, row: int | None = None) -> None:
        news: News = []
        kind = PublishedTest if self.options.published else ShapedTest
        self.engine, self.waiting = kind.start(rows, self.options, self.preparation.floor, news, fitted), None
        self.share_leeway()
        self.publish(news, row)


def _listing(sizes: dict[int, float], names: Sequence[Channel], on_axis: bool) -> dict[str, Any]:
    """The `channels` and `bands` of a notice about these channels: the five largest, and the three widest runs."""
    worst = sorted(sizes, key=lambda j: -sizes[j])[:5]
    fields = {"channels": [{"channel": names[j], "deviation": float(f"{sizes[j]:.3g}")} for j in worst]}
    if on_axis:
        places = np.array(sorted(sizes))
        runs = sorted(np.split(places, np.flatnonzero(np.diff(places) > 2) + 1), key=len, reverse=True)[:3]
        fields["bands"] = [
            {"first": names[run[0]], "last": names[run[-1]], "deviation": float(f"{max(sizes[j] for j in run):.3g}")}
            for run in runs
        ]
    return fields


def _joined(parts: list[Outcome], d: int) -> Outcome:
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return Outcome.untested(INVALID, 0, d)
    scores, codes, deviations = zip(*parts, strict=True)
    return Outcome(np.concatenate(scores), np.concatenate(codes), np.concatenate(deviations))


def _with_invalid(outcome: Outcome, valid: Bools | None) -> Outcome:
    """Put the invalid rows back in their places."""
    if valid is None:
        return outcome
    whole = Outcome.untested(INVALID, len(valid), outcome.deviations.shape[1])
    for target, source in zip(whole, outcome, strict=True):
        target[valid] = source  # type: ignore[index]
    return whole
