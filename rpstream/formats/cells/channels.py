"""Matching one set of channels to another."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.records import Floats
from rpstream.formats.wording import counted, listed

AXIS_TOLERANCE = 0.01  # of the axis's typical step: room for rounding, none for a recalibration


class OtherChannels(InputError):
    """Not the channels that were expected, nor the same axis slightly moved."""


def align(values: Floats, channels: Sequence[str] | None, wanted: Sequence[str] | int | None) -> Floats:
    """`values`, whose columns are `channels`, with its columns in the order of `wanted`.

    `wanted` is a list of names, or a number of unnamed channels, or None for anything. Where either side has no names,
    only the widths are compared. Raises `InputError` for other channels or a changed axis; the caller adds the place.

    >>> align(np.array([[1.0, 2.0]]), ["flow", "level"], ["level", "flow"])
    array([[2., 1.]])
    """
    if wanted is None:
        return values
    if channels is None or isinstance(wanted, int):
        width = wanted if isinstance(wanted, int) else len(wanted)
        if values.shape[1] != width:
            raise OtherChannels(f"it has {counted(values.shape[1], 'channel')}, not the {width:,} expected")
        return values
    if list(channels) == list(wanted):
        return values
    axis, wanted_axis = _as_axis(channels), _as_axis(wanted)
    if axis is not None and wanted_axis is not None:
        order = _order_by_axis(axis, wanted_axis)
    else:
        order = _order_by_name(channels, wanted)
    return np.ascontiguousarray(values[:, order])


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


def _order_by_axis(axis: Floats, wanted: Floats) -> list[int]:
    if len(axis) != len(wanted):
        raise OtherChannels(f"the axis has changed: {_span(axis)}, not {_span(wanted)}")
    order = np.empty(len(axis), dtype=int)
    order[np.argsort(wanted, kind="stable")] = np.argsort(axis, kind="stable")
    shifts = np.abs(axis[order] - wanted)
    worst = shifts.argmax()
    if shifts[worst] > AXIS_TOLERANCE * np.median(np.diff(np.sort(wanted))):
        raise InputError(f"the axis has changed: it has {axis[order[worst]]:.10g} where {wanted[worst]:.10g} was")
    return order.tolist()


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


def loosely(name: str) -> str:
    return " ".join(name.replace("_", " ").casefold().split())
