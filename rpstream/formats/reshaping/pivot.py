"""Batches of a long table's readings to blocks of rows, with all that resuming needs in each position."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from rpstream.formats.bytes.sizes import BLOCK_BYTES, check_whole_size
from rpstream.formats.cells import quality
from rpstream.formats.cells.channels import loosely
from rpstream.formats.columns.long_table import LongColumns
from rpstream.formats.positions import LongRead
from rpstream.formats.records import BadLine, Block, Floats, Item, Position
from rpstream.formats.reshaping.batch_starts import BatchStarts
from rpstream.formats.reshaping.census import channel_name, channel_places, is_wanted
from rpstream.formats.reshaping.decoding import Batch, Decoder
from rpstream.formats.reshaping.pace import Pace, by_column
from rpstream.formats.reshaping.row_takers import AtAnInterval, AtSharedTimes
from rpstream.formats.reshaping.strays import LEAP, count_in_doubt, find_strays
from rpstream.formats.wording import counted, listed

_BYTES_FOR_A_READING = 64  # while it waits, and is sorted
_MOST_BLOCK_BYTES = 8 * BLOCK_BYTES
_MOST_LEFT_OUT = 1000  # tags that are remembered as reported
_MOST_LATE_TAGS = 64  # that are taken in one reading of a file
_LATE_ROUNDS = 2  # when this many are all late, it was the clock that was wrong
_ROWS_IN_A_LEAP = 3


def check_waiting(count: int) -> None:
    check_whole_size(count * _BYTES_FOR_A_READING, "sort it by time, which has no limit")


def _taker_for(pace: Pace, width: int) -> AtSharedTimes | AtAnInterval:
    return AtSharedTimes(width) if pace.every is None else AtAnInterval(pace)


class Pivot:
    """`lines` is where in the file it has got to, or None if the rows get no positions."""

    def __init__(self, plan: LongRead, decoder: Decoder, long: LongColumns, lines: Position | None) -> None:
        self._plan, self._decoder, self._long, self._lines = plan, decoder, long, lines
        self._channels, self._owners, self._left_out = plan["channels"], plan["owners"], plan["left_out"]
        self._places = channel_places(self._channels)
        self.pace = Pace(plan["every"], plan["holds"], plan["phase"])
        self._start_over()
        self._taker.restore({"due": plan["due"], "readings": plan["readings"]})
        self._latest, self._late = -math.inf if plan["latest"] is None else plan["latest"], plan["late"]
        self._columns = np.empty(0, dtype=int)  # of each key, or -1
        self._leap = plan["lateness"] + max(LEAP, _ROWS_IN_A_LEAP * (plan["every"] or 0))
        self._ahead = np.array(plan.get("ahead", []), dtype=float).reshape(-1, 3).T
        self._batches = BatchStarts(plan.get("batches", []))
        self._waiting = self._late_tags = 0
        self.takes_late_tags = False
        self.counts = Counter[str]()  # of readings: "all", "bad", "replaced"
        self.bad_marks: dict[str, None] = {}

    def _start_over(self) -> None:
        self._taker = _taker_for(self.pace, len(self._channels))
        self._latest, self._late = -math.inf, 0

    def position(self) -> Position:
        if not self._lines:
            return {}
        ahead = [[time, int(at), value if math.isfinite(value) else None] for time, at, value in self._ahead.T.tolist()]
        now: Position = {
            "latest": self._latest if math.isfinite(self._latest) else None,
            "late": self._late,
            "ahead": ahead,
        }
        now["batches"] = self._batches.state()
        return {
            **self._lines,
            "long": {**self._plan, "owners": self._owners, "left_out": self._left_out, **now, **self._taker.state()},
        }

    def pass_on(self, bad: BadLine) -> BadLine:
        if self._lines is not None:
            self._lines = bad.position or self._lines
        return replace(bad, position=self.position())

    def feed(self, batch: Batch) -> Iterator[Item]:
        strangers = self._meet_new_keys()
        self._batches.add(batch.batch_starts)
        rows: list[tuple[Floats, Floats]] = []
        late, strays = 0, list[float]()
        for start, stop in pairwise([0, *batch.set_backs, len(batch.times)]):
            if start in batch.set_backs:
                rows += self._last_rows()
                self._start_over()
            readings = self._believed(self._readings(batch.only(slice(start, stop))), strays)
            for number, part in enumerate(np.split(readings, self._clock_changes(readings[0]), axis=1)):
                if number or self._late > _LATE_ROUNDS * len(self._channels):
                    ahead, self._ahead = self._ahead, np.empty((3, 0))
                    rows += self._last_rows()
                    self._start_over()
                    self._ahead = ahead
                late += self._put(part)
        if self._lines is not None:
            self._lines = batch.position
        settled = self._latest - self._plan["lateness"]
        yield from self._blocks(rows, self._taker.take(settled) if math.isfinite(settled) else ())
        if strangers:
            cause = f"{listed(strangers)} came after the channels were fixed, and will not be tested"
            yield BadLine(None, f"{cause} (--exclude leaves a tag out)", position=self.position())
        if strays:
            (when,) = self._decoder.timeline.texts(np.array(strays[:1]))
            cause = f"left out {counted(len(strays), 'reading')} at {when}, far ahead of the lines before and after"
            yield BadLine(None, cause, position=self.position())
        if late:
            cause = f"{counted(late, 'reading')} came after later ones, and too late to be used"
            yield BadLine(None, cause, position=self.position())

    def finish(self) -> Iterator[Block]:
        return self._blocks([], self._last_rows())

    def _last_rows(self) -> Iterable[tuple[Floats, Floats]]:
        ahead, self._ahead = self._ahead, np.empty((3, 0))
        self._put(ahead)
        return self._taker.finish(self._latest) if math.isfinite(self._latest) else ()

    def _believed(self, readings: Floats, strays: list[float]) -> Floats:
        """One wrong time must not settle every row up to it. A last line that leaps ahead waits for the next."""
        if self._lines is None:
            return readings
        readings = np.hstack([self._ahead, readings]) if self._ahead.size else readings
        if (is_stray := find_strays(readings[0], self._latest, self._leap)).any():
            strays += readings[0, is_stray].tolist()
            readings = readings[:, ~is_stray]
        doubted = count_in_doubt(readings[0], self._latest, self._leap)
        sure = readings.shape[1] - (doubted if doubted < len(self._channels) else 0)
        self._ahead = readings[:, sure:]
        return readings[:, :sure]

    def _clock_changes(self, times: Floats) -> list[int]:
        """Where the time falls back for several rounds, so that it was the clock before that was wrong."""
        if self._lines is None:
            return []
        enough, steps = _LATE_ROUNDS * len(self._channels) + 1, np.diff(times, prepend=self._latest)
        falls = np.flatnonzero(steps < -self._leap).tolist()
        return [at for at in falls if (times[at : at + enough] < times[at] - steps[at] - self._leap).sum() == enough]

    def _meet_new_keys(self) -> list[str]:
        """Finds their columns. Returns the tags that have none, and have not been reported."""
        columns, strangers, owners, reported = [], [], dict(self._owners), set(self._left_out)
        for key in range(len(self._columns), self._decoder.key_count):
            name, tag = channel_name(self._decoder, key, self._plan["parts"]), list(self._decoder.parts(key)[0])
            column = self._places.get(name, self._places.get(loosely(name), -1))
            if not name or self._decoder.is_bookkeeping(key) or not is_wanted(name, self._long):
                columns.append(-1)
                continue
            if column < 0 and name not in reported and self.takes_late_tags and self._late_tags < _MOST_LATE_TAGS:
                column = self._add_channel(name, self._decoder.units.get(key, ""))
            if column >= 0 and len(tag) > 1 and owners.setdefault(name, tag) != tag:  # another device's tag
                name, column = " ".join(tag), -1
            if column < 0 and name not in reported and len(reported) < _MOST_LEFT_OUT:
                strangers.append(name)
            columns.append(column)
        self._columns = np.append(self._columns, np.array(columns, dtype=int))
        self._owners, self._left_out = owners, self._left_out + strangers
        return strangers

    def _add_channel(self, name: str, unit: str) -> int:
        """It is held as long as the others usually are."""
        column, state, plan = len(self._channels), self._taker.state(), self._plan.copy()
        self._channels = plan["channels"] = [*self._channels, name]
        plan["holds"] = [*plan["holds"], *sorted(plan["holds"])[column // 2 :][:1]]
        plan["units"] = [*(plan.get("units") or [""] * column), unit] if unit or plan.get("units") else []
        self._plan, self._places, self._late_tags = plan, channel_places(self._channels), self._late_tags + 1
        self.pace, self._taker = (pace := replace(self.pace, holds=plan["holds"])), _taker_for(pace, column + 1)
        state["readings"] = [[time, at + (at == column), value] for time, at, value in state["readings"]]  # the pulse
        self._taker.restore(state)
        return column

    def _readings(self, batch: Batch) -> Floats:
        """The times, columns and values of those that have a channel."""
        batch = batch.only(self._columns[batch.keys] >= 0)
        marks = self._decoder.marks
        is_bad = np.zeros(len(marks), dtype=bool)
        for mark in np.flatnonzero(np.bincount(batch.marks)).tolist():
            if not quality.is_good(marks[mark], self._long.quality_name, self._plan["good"]):
                is_bad[mark], self.bad_marks[marks[mark]] = True, None
        if len(batch.times):
            self.counts.update(all=len(batch.times), bad=int(is_bad[batch.marks].sum()))
        return np.array([batch.times, self._columns[batch.keys], np.where(is_bad[batch.marks], np.nan, batch.values)])

    def _put(self, readings: Floats) -> int:
        """Returns how many of them are too late."""
        times, columns = readings[0], readings[1].astype(int)
        if not len(times):
            return 0
        late = self._taker.put(times, columns, readings[2])
        if self._lines is not None:
            late = max(late, int((times < self._latest - self._leap).sum()))
        rows = self._taker.row_numbers(times)
        order = by_column(columns, len(self._channels))  # one tag's readings are mostly in order, either way
        self.counts["replaced"] += int(((np.diff(rows[order]) == 0) & (np.diff(columns[order]) == 0)).sum())
        self._late = self._late + late if late == len(rows) else 0
        self._latest, self._waiting = max(self._latest, float(times.max())), self._waiting + len(rows)
        check_waiting(self._waiting)
        return late

    def _blocks(self, rows: list[tuple[Floats, Floats]], more: Iterable[tuple[Floats, Floats]]) -> Iterator[Block]:
        """As one block if they fit, since a position within a batch has to hold the rest of its readings."""
        for part in more:
            rows.append(part)
            if sum(values.nbytes for _, values in rows) >= _MOST_BLOCK_BYTES:
                yield self._block(rows)
        if rows:
            yield self._block(rows)

    def _block(self, rows: list[tuple[Floats, Floats]]) -> Block:
        times, values = map(np.concatenate, zip(*rows, strict=True))
        rows.clear()
        self._waiting = 0
        batches = self._batches.names(times) if self._long.batch is not None or self._long.batch_tag else None
        moments, units = self._decoder.timeline.texts(times), self._plan.get("units") or None
        return Block(values, self._channels, moments, position=self.position(), batches=batches, units=units)
