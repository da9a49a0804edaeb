"""A first look through a long table: which tags it has, in what order it is, and what its marks of quality mean."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import MAX_PACKING_RATIO, UNPACKED_ALLOWANCE
from rpstream.formats.cells import quality
from rpstream.formats.cells.channels import OtherChannels, loosely
from rpstream.formats.columns.long_table import LongColumns
from rpstream.formats.columns.selection import matches
from rpstream.formats.options import ReadOptions
from rpstream.formats.positions import LongRead
from rpstream.formats.records import Floats, NoRows
from rpstream.formats.reshaping.decoding import Batch, Decoder
from rpstream.formats.reshaping.pace import Pace, choose_pace
from rpstream.formats.reshaping.strays import LEAP, count_in_doubt, find_strays
from rpstream.formats.wording import listed, quoted

_ROUNDS_TO_BE_SURE = 5
_READINGS_FOR_A_PACE = 100
_MOST_LONE_TAGS = 20
_LONGEST_SCAN = 60  # seconds, for a file that holds one reading of every tag
_MOST_ROUNDS_BEHIND = 20  # a table is in time order if no line is further behind than this
_STRAY_SHARE, _MISSPELT_SHARE = 0.001, 0.05


class _Order:
    """How far some times are from being in order."""

    def __init__(self) -> None:
        self.lateness = 0.0  # the furthest that a line is behind an earlier one
        self.earliest, self.latest = math.inf, -math.inf

    def add(self, times: Floats) -> None:
        if len(times):
            so_far = np.maximum(np.maximum.accumulate(times), self.latest)
            self.lateness = max(self.lateness, float((so_far - times).max()))
            self.earliest, self.latest = min(self.earliest, times.min()), so_far[-1]

    @property
    def span(self) -> float:
        return self.latest - self.earliest

    def holds(self, rounds: float) -> bool:
        return not self.lateness or bool(self.lateness <= self.span * min(0.25, _MOST_ROUNDS_BEHIND / rounds))


class Census:
    def __init__(self, decoder: Decoder, long: LongColumns) -> None:
        self._decoder, self._long = decoder, long
        self._all, self._but_strays = _Order(), _Order()
        self._last, self._earliest_stray, self._strays = np.empty(0), math.inf, 0
        self._counts, self._numbers, self._marks = Counter[int](), Counter[int](), Counter[int]()
        self.left_out: list[str] = []  # tags that hold only words

    def add(self, batch: Batch) -> NDArray[np.bool_]:
        """Returns which of its readings are of tags that have had few so far."""
        is_new = np.array(
            [self._counts[key] < _READINGS_FOR_A_PACE for key in range(self._decoder.key_count)], dtype=bool
        )
        for start, stop in pairwise([0, *batch.set_backs, len(batch.times)]):
            if start in batch.set_backs:
                self._all.latest = self._but_strays.latest = -math.inf
                self._last = np.empty(0)
            self._add_times(batch.times[start:stop])
        numbered = batch.keys[~np.isnan(batch.values)]
        for counts, keys in ((self._counts, batch.keys), (self._numbers, numbered), (self._marks, batch.marks)):
            counts.update({key: count for key, count in enumerate(np.bincount(keys).tolist()) if count})
        return is_new[batch.keys]

    @property
    def tag_count(self) -> int:
        return len(self._counts)

    @property
    def is_enough(self) -> bool:
        """Whether the tags have come round often enough to show which there are, and their pace."""
        return self._counts.total() >= _ROUNDS_TO_BE_SURE * max(1, len(self._counts))

    def _add_times(self, times: Floats) -> None:
        self._all.add(times)
        times = np.r_[self._last, times]
        is_stray = find_strays(times, self._but_strays.latest, LEAP)
        self._strays += int(is_stray.sum())
        self._earliest_stray = times[is_stray].min(initial=self._earliest_stray)
        times = times[~is_stray]
        sure = len(times) - count_in_doubt(times, self._but_strays.latest, LEAP)
        self._but_strays.add(times[:sure])
        self._last = times[sure:]

    @property
    def _rounds(self) -> float:
        return self._counts.total() / max(1, len(self._counts))

    @property
    def _order(self) -> _Order:
        """A few lines from beyond the table's end are mistakes, and no sign that it has to be sorted."""
        are_few = 0 < self._strays <= len(self._counts) + _STRAY_SHARE * self._counts.total()
        are_beyond = self._earliest_stray > self._last.max(initial=self._but_strays.latest) + LEAP
        return self._but_strays if are_few and are_beyond and self._but_strays.holds(self._rounds) else self._all

    @property
    def is_in_order(self) -> bool:
        return self._order.holds(self._rounds)

    def plan(self, batches: list[Batch], options: ReadOptions, expected: Sequence[str]) -> LongRead:
        """`batches` are the readings to take the pace from."""
        if not self._counts:
            raise NoRows("none of its lines has a time that can be read; --time-column or --date-order may help")
        if self._long.batch_tag and not any(map(self._decoder.names_batches, self._counts)):
            raise InputError(f"--batch-column {quoted(self._long.batch_tag)} matches no column and no tag")
        keys = [key for key in sorted(self._counts) if not self._decoder.is_bookkeeping(key)]
        parts = self._naming_parts(keys, expected)
        names = {key: channel_name(self._decoder, key, parts) for key in keys}
        known = set(map(loosely, expected))
        wordy = [key for key in keys if key in self._decoder.worded and not self._numbers[key]]
        self.left_out = [names[key] for key in wordy if loosely(names[key]) not in known]
        passed_over = set(self.left_out)
        names = {key: name for key, name in names.items() if name not in passed_over and is_wanted(name, self._long)}
        self._check(list(names.values()), expected)
        channels = list(expected) or self._without_misspellings(names)
        places, columns = channel_places(channels), np.full(self._decoder.key_count, -1)
        for key, name in names.items():
            columns[key] = places.get(name, places.get(loosely(name), -1))
        times, placed = np.concatenate([b.times for b in batches]), columns[np.concatenate([b.keys for b in batches])]
        order, units = self._order, {columns[key]: unit for key, unit in self._decoder.units.items() if key in names}
        is_used = (placed >= 0) & (times < (math.inf if order is self._all else self._earliest_stray))
        pace = choose_pace(times[is_used], placed[is_used], len(channels), options)
        _check_density(times[is_used], pace, options)
        marks = Counter({self._decoder.marks[mark]: count for mark, count in self._marks.items()})
        owners = {name: list(self._decoder.parts(key)[0]) for key, name in names.items() if len(self._long.tags) > 1}
        return {
            "channels": channels,
            "units": [units.get(column, "") for column in range(len(channels))] if any(units.values()) else [],
            "parts": parts,
            "owners": owners,
            "left_out": list(self.left_out),
            "every": pace.every,
            "holds": pace.holds,
            "phase": pace.phase,
            "lateness": math.inf if 2 * order.lateness > order.span and not self.is_in_order else order.lateness,
            "good": quality.good_code(marks, self._long.quality_name),
            "orders": list(self._decoder.timeline.clock.orders),
            "latest": None,
            "late": 0,
            "due": None,
            "readings": [],
        }

    def _without_misspellings(self, names: dict[int, str]) -> list[str]:
        """A rare tag that differs from a common one only in its case, or the like, is that one."""
        most = Counter[str]()
        for key, name in names.items():
            most[loosely(name)] = max(most[loosely(name)], self._counts[key])
        kept = (name for key, name in names.items() if self._counts[key] > _MISSPELT_SHARE * most[loosely(name)])
        return list(dict.fromkeys(kept))

    def _naming_parts(self, keys: list[int], expected: Sequence[str]) -> list[int]:
        """The tag alone names a channel if it can. Otherwise the columns that differ do, with the tag last."""
        tags = list({self._decoder.parts(key)[0] for key in keys})
        if not tags or not tags[0]:
            return []
        everything = [*range(1, len(tags[0])), 0]
        differing = [part for part in everything if len({tag[part] for tag in tags}) > 1]
        ways = [[0], differing, *([part, 0] for part in everything[:-1]), everything]
        ways = [way for way in ways if way and len({" ".join(tag[part] for part in way) for tag in tags}) == len(tags)]
        known = set(expected)
        return max(
            ways or [everything], key=lambda way: sum(channel_name(self._decoder, key, way) in known for key in keys)
        )

    def _check(self, names: list[str], expected: Sequence[str]) -> None:
        every_name = [channel_name(self._decoder, key, [0] if self._long.tags else []) for key in sorted(self._counts)]
        for flag, patterns in (("--columns", self._long.wanted), ("--exclude", self._long.unwanted)):
            for pattern in patterns:
                if not expected and not any(matches(name, pattern) for name in every_name + names):
                    raise InputError(f"{flag} {quoted(pattern)} matches no tag; there are {listed(every_name, 8)}")
        if not names:
            raise NoRows("none of its tags has a number for a value; --value-column may help")
        if expected and set(map(loosely, expected)).isdisjoint(map(loosely, names)):
            raise OtherChannels(f"the channels have changed: it has the tags {listed(names)}, not {listed(expected)}")
        is_spread = self._order.span > _LONGEST_SCAN
        if len(names) > _MOST_LONE_TAGS and max(self._counts.values()) == 1 and is_spread:
            raise InputError("no tag comes twice, so it may be no long table; if so, say --tag-column none")


def _check_density(times: Floats, pace: Pace, options: ReadOptions) -> None:
    """Tags that come once or twice each make a table of nothing but gaps, thousands of times the file's size."""
    if options.every is not None:
        return
    steps = np.diff(np.sort(times, kind="stable"))
    rows = np.count_nonzero(steps) if pace.every is None else np.minimum(steps, min(pace.holds)).sum() / pace.every
    cells = rows * len(pace.holds)
    if 8 * cells > UNPACKED_ALLOWANCE and cells > MAX_PACKING_RATIO * len(times):
        raise InputError(
            f"its {len(times):,} readings would make {rows:,.0f} rows of {len(pace.holds):,} tags, nearly all gaps or "
            "repeats; choose tags with --columns or an interval with --every, or say --tag-column none"
        )


def channel_places(channels: list[str]) -> dict[str, int]:
    """Each channel's column, by its name and by the loose form of it."""
    return {key(name): place for key in (loosely, str) for place, name in enumerate(channels)}


def channel_name(decoder: Decoder, key: int, parts: list[int]) -> str:
    tag, quantity = decoder.parts(key)
    return " ".join(filter(None, [*(tag[part] for part in parts), quantity]))


def is_wanted(name: str, long: LongColumns) -> bool:
    is_chosen = not long.wanted or any(matches(name, pattern) for pattern in long.wanted)
    return is_chosen and not any(matches(name, pattern) for pattern in long.unwanted)
