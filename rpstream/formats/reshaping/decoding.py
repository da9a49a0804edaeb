"""A long table's cells to arrays of readings: a time, a tag, a value and a mark of quality each."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import check_channels
from rpstream.formats.cells.channels import as_seen, loosely
from rpstream.formats.cells.in_bulk import characters, distinct_cells, is_bytes, plain_numbers, texts_of
from rpstream.formats.cells.numbers import NumberStyle, has_two_readings
from rpstream.formats.cells.seconds import DAY, Timeline
from rpstream.formats.columns.roles import Cells, Roles, batch_names
from rpstream.formats.records import BadLine, Floats, Position
from rpstream.formats.wording import quoted

_STATES = {"true": 1.0, "on": 1.0, "open": 1.0, "false": 0.0, "off": 0.0, "closed": 0.0}
_RUNTIME_MARK = re.compile(r"\$RT_\w+\$")  # WinCC logs its own stops, and a count, as tags
_MOST_MARKS = 1000
_MOST_WORDS_NAMED = 20
_END_OF_SUMMER_TIME = (1800, 3600)  # the least and the most that the time falls by from one line to the next
_JITTER = 60  # seconds that a line may be behind in a file that is in time order


@dataclass(frozen=True, eq=False)
class Batch:
    """The readings of consecutive lines. `keys` and `marks` are indexes into the decoder's lists."""

    times: Floats
    keys: NDArray[np.int32]
    values: Floats
    marks: NDArray[np.int32]
    position: Position = field(default_factory=dict)
    set_backs: Sequence[int] = ()  # where the clock was put back an hour
    batch_starts: Sequence[tuple[float, str]] = ()  # of the plant's batches

    def only(self, which: Any) -> "Batch":
        if isinstance(which, np.ndarray) and which.all():
            return self
        return Batch(self.times[which], self.keys[which], self.values[which], self.marks[which], self.position)


class _Numbering(dict[Hashable, int]):
    """Gives each distinct cell, or tuple of cells, a number. Cells that look the same are the same."""

    def __init__(self) -> None:
        self.texts: list[tuple[str, ...]] = []
        self._numbers: dict[tuple[str, ...], int] = {}

    def __missing__(self, cells: Hashable) -> int:
        text = tuple(map(_as_text, cells if isinstance(cells, tuple) else (cells,)))
        look = tuple(map(as_seen, text))
        if look not in self._numbers:
            self._numbers[look] = len(self.texts)
            self.texts.append(text if any(look) else look)
        elif text == look:
            self.texts[self._numbers[look]] = text
        check_channels(len(self), "; if it is no long table, say --tag-column none")
        self[cells] = self._numbers[look]
        return self[cells]

    def of(self, columns: list[Any], count: int) -> NDArray[np.int32]:
        if not columns:
            return np.full(count, self[()], np.int32)
        if all(map(is_bytes, columns)):
            together = np.hstack(list(map(characters, columns)))
            _, places = distinct_cells(together.view(f"S{together.shape[1]}")[:, 0])
            examples = np.empty(places.max() + 1, dtype=int)
            examples[places] = np.arange(count)
            return self.of([texts_of(cells[examples]) for cells in columns], len(examples))[places]
        lists = [np.nan_to_num(cells, nan=-1).tolist() if isinstance(cells, np.ndarray) else cells for cells in columns]
        cells: Iterable[Hashable] = lists[0] if len(lists) == 1 else zip(*lists, strict=True)
        return np.fromiter(map(self.__getitem__, cells), np.int32, count)


def _as_text(cell: object) -> str:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    return "" if cell is None else str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


class Decoder:
    def __init__(self, roles: Roles, timeline: Timeline) -> None:
        assert roles.long is not None
        self._roles, self._long, self.timeline = roles, roles.long, timeline
        self._tags, self._marks, self._batch_names = _Numbering(), _Numbering(), _Numbering()
        self.units: dict[int, str] = {}  # by key
        self._quantities = self._long.value_names or [""]
        self.words = Counter[str]()
        self.worded: set[int] = set()  # keys that have had a word for a value
        self.begin()

    def begin(self, latest: float | None = None) -> None:
        """At the top of the file or, given the `latest` time so far, further down one that is in time order."""
        self._previous, self._is_in_order, self._is_resumed = latest, True, latest is not None
        self._count = 0
        self._seen: set[int] = set()
        self.words.clear()

    @property
    def key_count(self) -> int:
        return len(self._tags.texts) * len(self._quantities)

    def parts(self, key: int) -> tuple[tuple[str, ...], str]:
        """The key's cells in the columns of tags, and the quantity where a line has several."""
        tag, quantity = divmod(key, len(self._quantities))
        return self._tags.texts[tag], self._quantities[quantity]

    def is_bookkeeping(self, key: int) -> bool:
        return any(map(_RUNTIME_MARK.fullmatch, self.parts(key)[0])) or self.names_batches(key)

    def names_batches(self, key: int) -> bool:
        wanted = self._long.batch_tag
        return bool(wanted) and loosely(self.parts(key)[0][0]) == loosely(wanted)

    @property
    def marks(self) -> list[str]:
        return ["".join(texts) for texts in self._marks.texts]

    def decode(self, cells: Cells) -> Iterator[Batch | BadLine]:
        long, columns, count = self._long, cells.columns, len(cells)
        faults: dict[int, str] = {}
        tags = self._tags.of([columns[column] for column in long.tags], count)
        marks = self._marks.of([] if long.quality is None else [columns[long.quality]], count)
        if len(self._marks.texts) > _MOST_MARKS:
            raise InputError(f"{quoted(long.quality_name)} holds no marks of quality; say --quality-column none")
        if long.unit is not None and len(self.units) < self.key_count:
            for tag, row in np.transpose(np.unique(tags, return_index=True)).tolist():
                self.units.setdefault(tag, _as_text(columns[long.unit][row]))
        keys: NDArray[Any] = tags[:, None] * len(self._quantities) + np.arange(len(self._quantities), dtype=np.int32)
        values = np.column_stack(
            [
                self._numbers(columns[column], keys[:, place % keys.shape[1]], cells.style, faults)
                for place, column in enumerate(long.values)
            ]
        )
        if values.shape[1] > keys.shape[1]:
            values = np.take_along_axis(values, np.isnan(values).argmin(axis=1)[:, None], axis=1)
        stamps = [columns[column] for column in long.own_times] or [self._stamps(cells)]
        times = np.broadcast_to(np.column_stack(list(map(self.timeline.seconds, stamps))), values.shape)
        usable = ~np.isnan(times)
        for row, place in [] if usable.all() else np.argwhere(~usable).tolist():
            text = _as_text(stamps[place % len(stamps)][row])
            if (text or not np.isnan(values[row, place])) and not self.is_bookkeeping(keys[row, place]):
                faults[row] = f"{quoted(text)} is not a time"
        untagged = [number for number, tag in enumerate(self._tags.texts) if tag and not tag[0]]
        faults |= dict.fromkeys(np.flatnonzero(np.isin(tags, untagged)).tolist(), "it has no tag")
        usable[list(faults)] = False
        batch = Batch(times.ravel(), keys.ravel(), values.ravel(), marks.repeat(keys.shape[1])).only(usable.ravel())
        starts = self._batch_starts(cells, tags, np.where(usable[:, 0], times[:, 0], np.nan))
        yield replace(batch, position=cells.position, set_backs=self._set_backs(batch), batch_starts=starts)
        for row, cause in sorted(faults.items()):
            line = cells.place(row)[1]
            yield BadLine(line, cause if line else f"row {self._count + row + 1:,}: {cause}", position=cells.position)
        self._count += count

    def _batch_starts(self, cells: Cells, tags: NDArray[np.int32], times: Floats) -> list[tuple[float, str]]:
        long, is_timed = self._long, ~np.isnan(times)
        if long.batch is not None and is_timed.any():
            numbers = self._batch_names.of([cells.columns[long.batch]], len(cells))[is_timed]
            firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
            column, rows = long.batch, np.flatnonzero(is_timed)[firsts]
            starts = np.minimum.reduceat(times[is_timed], firsts)
        elif long.batch_tag:
            naming = [tag for tag in np.unique(tags).tolist() if self.names_batches(tag * len(self._quantities))]
            column, rows = long.values[0], np.flatnonzero(np.isin(tags, naming) & is_timed)
            starts = times[rows]
        else:
            return []
        names = batch_names([_as_text(cells.columns[column][row]) for row in rows.tolist()])
        return list(zip(starts.tolist(), names, strict=True))

    def _stamps(self, cells: Cells) -> Any:
        parts = [cells.columns[column] for column in self._roles.time]
        if len(parts) == 1:
            return parts[0]
        if all(map(is_bytes, parts)):
            joined: Any = np.char.strip(parts[0])
            for part in parts[1:]:
                joined = np.char.add(np.char.add(joined, b" "), np.char.strip(part))
            return joined.astype(f"S{joined.itemsize // 8 * 8 + 8}")
        return list(map(" ".join, zip(*(map(_as_text, part) for part in parts), strict=True)))

    def _numbers(self, cells: Any, keys: NDArray[np.int32], style: NumberStyle, faults: dict[int, str]) -> Floats:
        if is_bytes(cells):
            values, is_plain = plain_numbers(cells, style.decimal)
            rows = np.flatnonzero(~is_plain)
            values[rows] = self._parsed(texts_of(cells[rows]), rows, keys, style, faults)
        elif isinstance(cells, np.ndarray):
            values = cells.astype(float)
        else:
            values = self._parsed(cells, np.arange(len(cells)), keys, style, faults)
        values[np.isin(values, style.missing_numbers)] = np.nan
        return values

    def _parsed(
        self, cells: list[str], rows: NDArray[Any], keys: NDArray[Any], style: NumberStyle, faults: dict[int, str]
    ) -> Floats:
        try:
            if style.decimal == "." and "_" not in "".join(cells):
                return np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            pass
        meanings = {cell: style.parse(cell) for cell in dict.fromkeys(cells)}
        words = {cell: cell.strip() for cell, number in meanings.items() if number is None}
        meanings |= {cell: _STATES.get(word.casefold(), math.nan) for cell, word in words.items()}
        words = {cell: word for cell, word in words.items() if word.casefold() not in _STATES}
        for cell, row in compress(zip(cells, rows.tolist(), strict=True), map(words.__contains__, cells)):
            if has_two_readings(word := words[cell]):
                faults[row] = f"{quoted(word)} could have decimals or thousands; say --decimal comma or --decimal point"
            else:
                self.words[word if len(self.words) < _MOST_WORDS_NAMED else next(iter(self.words))] += 1
                self.worded.add(int(keys[row]))
        return np.fromiter(map(meanings.__getitem__, cells), float, len(cells))

    def _set_backs(self, batch: Batch) -> list[int]:
        """Where a table in time order falls back an hour with its tags unchanged, as local time does in autumn."""
        if not len(batch.times):
            return []
        falls = -np.diff(batch.times, prepend=batch.times[0] if self._previous is None else self._previous)
        if self.timeline.has_no_dates and (falls > DAY / 2).any():
            raise InputError("its times have no dates and pass midnight or start again; export it with dates")
        found = []
        for at in np.flatnonzero(falls > _JITTER).tolist() if self._is_in_order else ():
            key, (least, most) = int(batch.keys[at]), _END_OF_SUMMER_TIME
            is_known = self._is_resumed or key in self._seen or key in batch.keys[:at]
            is_mixed = at == 0 or key != batch.keys[at - 1]
            has_risen = self._previous is not None or (falls[:at] < 0).any()
            if not (is_known and is_mixed and has_risen and least <= falls[at] <= most and not self.timeline.is_utc):
                self._is_in_order = self._is_resumed
                break
            found.append(at)
        self._previous = float(batch.times[-1])
        self._seen.update(np.flatnonzero(np.bincount(batch.keys)).tolist())
        return found
