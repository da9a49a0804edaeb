"""The picture of one alarm: the course of each guilty channel or band, from well before the alarm until after it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rpstream.events import phrases
from rpstream.events.event import Event
from rpstream.monitor.arrays import F64
from rpstream.monitor.verdict import Channel
from rpstream.views.history.readings import Cells, Readings
from rpstream.views.history.series import Series
from rpstream.views.story.channels import Channels, numbers

COURSES_AN_EVENT, MOST_COURSES = 3, 5
ROWS_BEFORE, ROWS_AFTER = 1000, 200  # at the least
SPECTRUM_POINTS = 1024
MINOR = 0.25  # of the strongest band; a weaker one is mostly its echo in the expected values
_WITHOUT_SIZE = frozenset({"flat", "quiet", "clipped", "missing"})


class Worst(NamedTuple):
    """The point of a course that lay farthest from its expected value, or beyond its limit."""

    size: float  # in half-widths of the band; for a limit, in the channel's units
    row: int
    value: float
    against: float


@dataclass(eq=False)
class Course:
    first: Channel
    last: Channel
    unit: str
    limit: float | None
    is_raw: bool  # it follows the readings as they came, since those are what the limit is about
    series: Series
    way: int = 0  # 1 where the alarm says that it is high, -1 where low, and 0 where it says neither
    worsts: dict[int, Worst] = field(default_factory=dict)  # by way, since a later event may say the other

    @property
    def label(self) -> str:
        return phrases.places({"bands": [{"first": self.first, "last": self.last}]})

    def cells_in(self, readings: Readings, cells: Cells) -> Cells | None:
        """Its own, of a part of the batch."""
        if (places := _places(readings.raw_names if self.is_raw else readings.names, self.first, self.last)) is None:
            return None
        if self.is_raw:
            values = readings.raw[cells.first - readings.cells.first : cells.end - readings.cells.first, places]
            return Cells(cells.first, cells.seconds, values, *np.full((2, *values.shape), np.nan))
        if places.stop - places.start == 1:
            return Cells(cells.first, cells.seconds, *(array[:, places] for array in cells[2:]))
        known = np.isfinite(cells.values[:, places])
        with np.errstate(invalid="ignore", over="ignore"):
            sums = (np.where(known, array[:, places], 0).sum(axis=1, keepdims=True) for array in cells[2:])
            return Cells(cells.first, cells.seconds, *(each / known.sum(axis=1, keepdims=True) for each in sums))

    def look_for_worst(self, rows: Sequence[int], values: F64, expected: F64, tolerance: F64) -> None:
        if self.limit is not None:
            expected, tolerance = np.full(len(values), self.limit), np.ones(len(values))
        sizes = _sizes(values, expected, tolerance)
        for way, at in ((1, int(sizes.argmax())), (-1, int(sizes.argmin()))) if len(sizes) else ():
            if (size := way * sizes.item(at)) > (self.worsts[way].size if way in self.worsts else 0):
                self.worsts[way] = Worst(size, int(rows[at]), values.item(at), expected.item(at))

    def to_dict(self) -> dict[str, Any]:
        drawn = points(self.series) | {"label": self.label, "unit": self.unit, "limit": self.limit}
        drawn["pooled"] = self.first != self.last
        if worst := self.worsts.get(self.way):
            drawn["worst"] = worst._asdict() | {"time": self.series.time_of(worst.row)}
        return drawn


@dataclass(eq=False)
class Evidence:
    first_row: int
    last_row: int | None = None  # at which it cleared
    courses: list[Course] = field(default_factory=list)
    # Of the row in which the first course has been at its worst since the alarm was raised, on a wavelength axis:
    spectrum: F64 | None = None  # the axis, the readings, the expected values and the tolerances
    spectrum_row: int = 0
    spectrum_size: float = 0.0

    def is_complete(self, end: int) -> bool:
        if self.last_row is None:
            return False
        return end > self.last_row + max(ROWS_AFTER, (self.last_row - self.first_row) // 4)

    def hear(self, event: Event, past: Series, names: Sequence[Channel], readings: Readings | None) -> None:
        """Begin the courses that this event is the first to name. `past` has come as far as the event's row."""
        parts = event["channels"]
        if event.get("bands") and not any("limit" in part for part in parts):
            lead = [band] if (band := phrases.leading_band(event)) else parts[:1]
            least = MINOR * max(abs(other["deviation"]) for other in event["bands"])
            parts = lead + [other for other in event["bands"] if other != band and abs(other["deviation"]) >= least]
        for part in reversed(parts[:COURSES_AN_EVENT]):  # so that the first comes to lead
            ends = part.get("first", part.get("channel")), part.get("last", part.get("channel"))
            course = next((each for each in self.courses if _is_about(each, ends, names)), None)
            if course := course or self._begin(event, part, ends, past, names, readings):
                course.way = 0 if _WITHOUT_SIZE.issuperset(event["reasons"]) else phrases.way_of(part)
                others = (each for each in self.courses if not _covers(course, each, names))
                self.courses = [course, *others][:MOST_COURSES]

    def follow(self, readings: Readings, cells: Cells, buckets: int, channels: Channels) -> None:
        anchors = [self.first_row] if self.last_row is None else [self.first_row, self.last_row]
        for course in self.courses:
            if (own := course.cells_in(readings, cells)) is None:
                continue
            if own.end > course.series.end:
                course.series.add(own.between(max(own.first, course.series.end), own.end), buckets, anchors)
            if self.last_row is None:
                course.look_for_worst(range(own.first, own.end), *(array[:, 0] for array in own[2:]))
                if course is self.courses[0] and channels.axis is not None and not course.is_raw:
                    self._look_for_spectrum(course.way or 1, own, cells, channels)

    def to_dict(self) -> dict[str, Any]:
        drawn: dict[str, Any] = {"courses": [course.to_dict() for course in self.courses if course.series.used]}
        if self.spectrum is not None:
            curves = dict(zip(("x", "values", "expected", "tolerance"), map(numbers, self.spectrum), strict=True))
            bands = [[float(course.first), float(course.last)] for course in self.courses if not course.is_raw]
            drawn["spectrum"] = curves | {"row": self.spectrum_row, "bands": bands}
        return drawn

    def _begin(
        self,
        event: Event,
        part: dict[str, Any],
        ends: tuple[Channel, Channel],
        past: Series,
        names: Sequence[Channel],
        readings: Readings | None,
    ) -> Course | None:
        places, limit = _places(names, *ends), part.get("limit")
        if places is None and limit is None:
            return None
        if places is None or (limit is not None and _is_preprocessed(readings, ends[0], places)):
            series, is_raw = Series(1), True
        else:
            since = self.first_row - max(ROWS_BEFORE, 3 * (event["row"] - self.first_row))
            series, is_raw = past.pooled(places, since), "invalid" in event["reasons"]
        course = Course(*ends, part.get("unit", ""), limit, is_raw, series)
        rows, means = series.rows[: series.used], series.means()
        during = rows[:, 1] >= self.first_row
        found = (array[during, 0] for array in (means.values, means.expected, means.tolerance))
        course.look_for_worst(rows[during].sum(axis=1) // 2, *found)
        return course

    def _look_for_spectrum(self, way: int, own: Cells, cells: Cells, channels: Channels) -> None:
        sizes = way * _sizes(*own[2:])[:, 0]
        if sizes[at := int(sizes.argmax())] <= self.spectrum_size:
            return
        values, expected, tolerance = (array[at] for array in cells[2:])
        shown = channels.shown(_sizes(values, expected, tolerance), SPECTRUM_POINTS)
        assert channels.axis is not None
        self.spectrum = np.array([curve[shown] for curve in (channels.axis, values, expected, tolerance)])
        self.spectrum_row, self.spectrum_size = own.first + at, sizes.item(at)


def points(series: Series) -> dict[str, Any]:
    """One channel's series, for a chart."""
    rows, means = series.rows[: series.used], series.means()
    drawn: dict[str, Any] = {name: numbers(array[:, 0]) for name, array in means._asdict().items()}
    drawn |= {"tolerance": numbers(means.tolerance[:, 0], 4), "counts": (rows[:, 1] - rows[:, 0] + 1).tolist()}
    return drawn | {
        "rows": rows.mean(axis=1).tolist(),
        "times": numbers(series.seconds[: series.used].mean(axis=1), 14),
    }


def _places(names: Sequence[Channel], first: Channel, last: Channel) -> slice | None:
    try:
        ends = names.index(first), names.index(last)
    except ValueError:
        return None
    return slice(min(ends), max(ends) + 1)


def _is_about(course: Course, ends: tuple[Channel, Channel], names: Sequence[Channel]) -> bool:
    """A band's edges move from one event to the next, so half of each in common makes it the same band."""
    ours, theirs = _places(names, course.first, course.last), _places(names, *ends)
    if ours is None or theirs is None:
        return (course.first, course.last) == ends
    common = min(ours.stop, theirs.stop) - max(ours.start, theirs.start)
    return 2 * common >= max(ours.stop - ours.start, theirs.stop - theirs.start)


def _covers(course: Course, other: Course, names: Sequence[Channel]) -> bool:
    """A fault that is first seen at one wavelength needs no second chart once its whole band is known."""
    ours, theirs = _places(names, course.first, course.last), _places(names, other.first, other.last)
    if ours is None or theirs is None or other.limit is not None or other.way != course.way:
        return other is course
    return ours.start <= theirs.start and theirs.stop <= ours.stop


def _sizes(values: F64, expected: F64, tolerance: F64) -> F64:
    with np.errstate(all="ignore"):
        return np.nan_to_num((values - expected) / np.maximum(tolerance, 1e-30), posinf=0, neginf=0)


def _is_preprocessed(readings: Readings | None, name: Channel, places: slice) -> bool:
    if readings is None or (raw := _places(readings.raw_names, name, name)) is None:
        return False
    tested = readings.cells.values[:, places]
    return bool(((tested != readings.raw[:, raw]) & np.isfinite(tested)).any())
