"""Matching one set of channels to another."""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.cells.resampling import Resampling, find_resampling
from rpstream.formats.cells.series import LONG
from rpstream.formats.records import Floats
from rpstream.formats.wording import axis_moved, counted, listed

AXIS_TOLERANCE = 0.01  # of the axis's typical step: room for rounding, none for a recalibration
_FEW_RENAMED = 3  # sensors that are named by numbers, rather than an axis that has moved


class OtherChannels(InputError):
    """Not the channels that were expected, nor the same axis slightly moved."""


@dataclass(frozen=True, eq=False)
class Match:
    """How one set of channels becomes another. With neither field they are the same."""

    order: list[int] | None = None
    resampling: Resampling | None = None

    @property
    def shift(self) -> float:
        return self.resampling.shift if self.resampling else 0.0

    def values(self, values: Floats) -> Floats:
        if self.resampling:
            return self.resampling(values)
        return values if self.order is None else np.ascontiguousarray(values[:, self.order])

    def texts(self, texts: list[str]) -> list[str]:
        order = self.resampling.sources[:, 0].tolist() if self.resampling else self.order
        return texts if order is None else [texts[at] for at in order]


def match_channels(width: int, channels: Sequence[str] | None, wanted: Sequence[str] | int | None) -> Match:
    """`wanted` is a list of names, or a number of unnamed channels, or None for anything.

    Where either side has no names, only the widths are compared. Raises `InputError` for other channels, or an axis
    that has moved too far to be resampled; the caller adds the place.
    """
    if wanted is None:
        return Match()
    if channels is None or isinstance(wanted, int):
        if width != (wanted_width := wanted if isinstance(wanted, int) else len(wanted)):
            raise OtherChannels(f"it has {counted(width, 'channel')}, not the {wanted_width:,} expected")
        return Match()
    if list(channels) == list(wanted):
        return Match()
    axis, wanted_axis = _as_axis(channels), _as_axis(wanted)
    if axis is not None and wanted_axis is not None:
        return _match_axes(axis, wanted_axis)
    return Match(_order_by_name(channels, wanted))


def align(values: Floats, channels: Sequence[str] | None, wanted: Sequence[str] | int | None) -> Floats:
    """`values`, whose columns are `channels`, as the channels `wanted`. Warns if they had to be resampled.

    >>> align(np.array([[1.0, 2.0]]), ["flow", "level"], ["level", "flow"])
    array([[2., 1.]])
    """
    match = match_channels(values.shape[1] if wanted is not None else 0, channels, wanted)
    if match.shift:
        warnings.warn(axis_moved(match.shift, True), stacklevel=2)
    return match.values(values)


class Spread(NamedTuple):
    values: Floats  # of the channels that were wanted, NaN where one is absent
    others: list[str]  # the channels that were not
    their_values: Floats


def spread(values: Floats, channels: Sequence[str], wanted: Sequence[str], least: int) -> Spread | None:
    """`align` for tags that come and go. None unless `least` of those wanted are there, and the names are no axis.

    >>> spread(np.array([[1.0, 2.0]]), ["Level", "heat"], ["flow", "level"], 1)
    Spread(values=array([[nan,  1.]]), others=['heat'], their_values=array([[2.]]))
    """
    if len(wanted) >= LONG and _as_axis(wanted) is not None:
        return None
    places = {name: place for place, name in enumerate(channels)}
    sources = [places.pop(name, -1) for name in wanted]
    if places and -1 in sources:
        alike = {loosely(name): place for name, place in places.items()}
        sources = [alike.pop(loosely(name), -1) if at < 0 else at for name, at in zip(wanted, sources, strict=True)]
    if len(set(channels)) < len(channels) or len(sources) - sources.count(-1) < max(least, 1):
        return None
    rest = sorted(set(places.values()).difference(sources))
    padded = np.c_[values, np.full(len(values), np.nan)]
    return Spread(np.ascontiguousarray(padded[:, sources]), [channels[at] for at in rest], padded[:, rest])


def distinct(names: list[str]) -> list[str]:
    """The names, with a count after each that has been seen before."""
    if len(set(names)) == len(names):
        return names
    seen = Counter[str]()
    result = []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return result


def axis_names(axis: Floats) -> list[str]:
    """An axis as channel names. Twelve digits hide the noise of computing it."""
    return [f"{value:.12g}" for value in axis.tolist()]


def is_same_axis(axis: Floats, other: Floats) -> bool:
    if len(axis) != len(other):
        return False
    with np.errstate(all="ignore"):
        step = np.median(np.abs(np.diff(other))) if len(other) > 1 else 0
        return bool((np.abs(axis - other) <= AXIS_TOLERANCE * step).all())


def _as_axis(names: Sequence[str]) -> Floats | None:
    try:
        axis = np.array([float(name) for name in names])
    except ValueError:
        return None
    return axis if len(axis) > 1 and np.isfinite(axis).all() else None


def _match_axes(axis: Floats, wanted: Floats) -> Match:
    if len(axis) != len(wanted):
        if (resampling := find_resampling(axis, wanted)) and resampling.shift > AXIS_TOLERANCE:
            return Match(resampling=resampling)
        raise OtherChannels(f"the axis has changed: {_span(axis)}, not {_span(wanted)}")
    order = np.empty(len(axis), dtype=int)
    order[np.argsort(wanted, kind="stable")] = np.argsort(axis, kind="stable")
    shifts = np.abs(axis[order] - wanted)
    worst = shifts.argmax()
    if shifts[worst] <= AXIS_TOLERANCE * np.median(np.diff(np.sort(wanted))):
        return Match(None if is_same_axis(axis, wanted) else order.tolist())
    if np.count_nonzero(shifts) > _FEW_RENAMED and (resampling := find_resampling(axis, wanted)):
        return Match(resampling=resampling)
    cause = f"the axis has changed: it has {axis[order[worst]]:.10g} where {wanted[worst]:.10g} was"
    raise InputError(cause + ", and only a move of less than a step is resampled" * (len(axis) >= LONG))


def _span(axis: Floats) -> str:
    return f"{len(axis):,} points from {axis[0]:.10g} to {axis[-1]:.10g}"


def _order_by_name(channels: Sequence[str], wanted: Sequence[str]) -> list[int]:
    key = loosely if all(len(set(map(loosely, names))) == len(names) for names in (channels, wanted)) else str
    places, wanted_keys = {key(name): index for index, name in enumerate(channels)}, set(map(key, wanted))
    absent = [name for name in wanted if key(name) not in places]
    extra = [name for name in channels if key(name) not in wanted_keys]
    if absent or extra or len(channels) != len(wanted):
        lacks = [f"lacks {listed(absent)}"] if absent else []
        adds = [f"adds {listed(extra)} (--exclude leaves a column out)"] if extra else []
        raise OtherChannels(f"the channels have changed: it {' and '.join(lacks + adds) or 'repeats a name'}")
    return [places[key(name)] for name in wanted]


def as_seen(name: str) -> str:
    """One spelling for all that look the same: with any kind of space, invisible marks, or accents apart."""
    if not name.isascii():
        name = "".join(mark for mark in unicodedata.normalize("NFC", name) if unicodedata.category(mark) != "Cf")
    return " ".join(name.split())


def loosely(name: str) -> str:
    return as_seen(unicodedata.normalize("NFKC", name).replace("_", " ").replace(". ", " ")).casefold().rstrip(".")
