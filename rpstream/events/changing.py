"""A stream's channels, and the changes to them that its monitor and its tracker must make together."""

from collections.abc import Sequence
from typing import Any

from rpstream.batches.reference import attached, refuse_if_batches
from rpstream.errors import InputError
from rpstream.events.tracker import Tracker
from rpstream.monitor.intake.rows import find_channels, is_axis
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import Channel

JOINED = {"operator": None, "note": "it keeps coming"}  # the author of a channel that has joined by itself


def channels_of(monitor: Monitor) -> list[Channel]:
    return monitor.channels or list[Channel](range(Internal(monitor).width))


def layout_of(monitor: Monitor) -> list[str] | int | None:
    """The channels that an input must have: their names, their number, or None for any."""
    return Internal(monitor).layout


def lay_out(monitor: Monitor, layout: Sequence[str] | int | None) -> None:
    """Give a monitor that has no names these, or this width, before the rows come."""
    if layout and not Internal(monitor).names:
        Internal(monitor).lay_out(*((layout, None) if isinstance(layout, int) else (len(layout), list(layout))))


def channel_of(monitor: Monitor, name: Any) -> Channel:
    """The monitor's own spelling of it."""
    if not (known := channels_of(monitor)):
        raise InputError("the stream has no channels yet")
    return known[find_channels([name], known)[0]]


def can_take_tags(monitor: Monitor) -> bool:
    """A spectrum's axis is a whole, and a frozen monitor would never learn a new tag."""
    inside = Internal(monitor)
    options = inside.options
    is_fixed = options.on_shift == "frozen" or options.snv or options.derivative or options.published
    return not (is_fixed or attached(monitor) or is_axis(inside.names or ()))


def add(monitor: Monitor, tracker: Tracker, names: Sequence[Channel]) -> None:
    refuse_if_batches(monitor, "a change of channels")
    monitor.add_channels(names)
    tracker.newcomers.forget(names)


def rename(monitor: Monitor, tracker: Tracker, old: Any, new: Channel) -> None:
    """Where the new name has meanwhile joined by itself, that young channel is set aside for the one with a past."""
    refuse_if_batches(monitor, "a change of channels")
    known, old = channels_of(monitor), channel_of(monitor, old)
    if new in known[known.index(old) + 1 :] and _has_gone(tracker, old):
        spare = next(name for n in range(1, len(known) + 1) if (name := f"{new} (set aside {n})") not in known)
        monitor.rename({new: spare, old: new})
        monitor.retune(exclude=[*Internal(monitor).options.exclude, spare])
    else:
        monitor.rename({old: new})
    tracker.newcomers.forget([new])
    if str(old) in tracker.alarms.shelved:
        tracker.alarms.shelved[str(new)] = tracker.alarms.shelved.pop(str(old))


def relearn(monitor: Monitor, names: Sequence[Channel]) -> None:
    refuse_if_batches(monitor, "a change of channels")
    monitor.relearn(names)


def _has_gone(tracker: Tracker, name: Channel) -> bool:
    holes = tracker.excursions.by_channel.get(f"missing/{name}")
    return bool(holes and holes.is_busy)
