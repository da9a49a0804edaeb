"""Changing a running stream's channels: as its rows' tags change, or to follow the configuration."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rpstream.errors import InputError
from rpstream.events import changing
from rpstream.events.changing import channels_of
from rpstream.events.tracker import Tracker
from rpstream.formats import spread
from rpstream.monitor.arrays import F64
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.service import log
from rpstream.service.streams.batch import Batch, check_channels

if TYPE_CHECKING:
    from rpstream.service.streams.stream import Stream


def rows_with_other_tags(stream: "Stream", monitor: Monitor, batch: Batch, skipped: int) -> F64 | None:
    """A tag that is absent is a missing cell, and a new one joins if it keeps coming. None if too few are known."""
    inside, tracker = Internal(monitor), stream.record.tracker
    if not (stream.takes_new_tags and batch.channels and isinstance(known := inside.layout, list)):
        return None
    least = 1 if batch.sparse else (len(inside.tested) - len(inside.muted) + 1) // 2
    if (found := spread(batch.values[skipped:], batch.channels, known, least)) is None:
        return None
    is_paused = stream.record.paused_until is not None
    if is_paused or not (due := tracker.newcomers.due(found.others, found.their_values, tracker.rows)):
        return found.values
    try:
        add_channels(stream, monitor, due)
    except InputError as error:
        log.seldom("warning", "new tags cannot join a stream", stream=stream.name, cause=str(error))
        return found.values
    stream.adjusted("command", command="add", added=due, **changing.JOINED)
    return np.hstack([found.values, found.their_values[:, [found.others.index(name) for name in due]]])


def add_channels(stream: "Stream", monitor: Monitor, names: Sequence[Any]) -> None:
    record, change = stream.record, stream.change
    before, width = change.widened[0] if change.widened else record.channels, record.channels + len(names)
    check_channels(width, stream.shared.config.settings.limits)
    with stream.growing_to(record.window, width):
        changing.add(monitor, record.tracker, names)
        change.widened, record.channels = (before, width), width


def follow_channels(stream: "Stream", monitor: Monitor, wanted: list[str] | None) -> None:
    known = list(map(str, channels_of(monitor)))
    if wanted is not None and wanted[: len(known)] != known:
        raise InputError("a change to channels needs a new model, unless it adds some at the end or is under renamed")
    if added := (wanted or [])[len(known) :]:
        add_channels(stream, monitor, added)


def follow_renamed(monitor: Monitor, tracker: Tracker, renamed: dict[str, str]) -> None:
    for old, new in renamed.items():
        if old in map(str, channels_of(monitor)):
            changing.rename(monitor, tracker, old, new)


def follow_replaced(monitor: Monitor, replaced: dict[str, str]) -> None:
    """A channel is learned again whenever the note beside it changes."""
    attachment, known = Internal(monitor).attachment, set(map(str, channels_of(monitor)))
    if due := [
        name for name, note in replaced.items() if name in known and attachment.get("replaced", {}).get(name) != note
    ]:
        changing.relearn(monitor, due)
    attachment["replaced"] = replaced
