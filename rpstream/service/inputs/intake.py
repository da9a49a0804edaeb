"""The way from a connection into its stream: rows of any shape go in, and are on disk when the call returns.

A connection has one call under way at a time. So it takes nothing from the budget that the ZeroMQ sockets share, and
however much it brings, every other stream has its turn between two calls.
"""

import threading
import time
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.events.event import make_event
from rpstream.formats.wording import counted, listed
from rpstream.monitor.inside import Inside
from rpstream.monitor.intake.rows import find_channels
from rpstream.monitor.monitor import Monitor
from rpstream.service.connection import Connection
from rpstream.service.inputs.inlet import Inlet
from rpstream.service.inputs.payloads import Row
from rpstream.service.replies import Refusal, Reply
from rpstream.service.streams.batch import Batch
from rpstream.service.streams.stream import Stream

RETRY_SECONDS = 1.0
COMPLAINTS_AT_ONCE = 10  # `invalid` events; after them one is allowed each COMPLAINT_SECONDS
COMPLAINT_SECONDS = 10.0
MOST_CELLS = 2**20  # in one batch, so that none holds a worker for long
MOST_LEFT_OUT = 50_000  # names remembered, so that each is told of once

Layout = tuple[str, ...] | int


class Stopped(Exception):
    """The input was told to stop, and nothing more has been stored."""


class Intake:
    def __init__(self, inlet: Inlet, connection: Connection, stopping: threading.Event, key: str = "") -> None:
        """`key` tells this source's note from that of another which once fed the stream."""
        self._inlet, self._connection, self._stopping, self._key = inlet, connection, stopping, key
        self._stream = connection.stream or ""
        self._complaints: list[str] = []
        self._allowance, self._allowed_at, self._untold = float(COMPLAINTS_AT_ONCE), time.monotonic(), 0
        self._left_out: set[str] = set()
        self.is_waiting = False  # for the disk, or for a failed stream's reset

    @property
    def has_complaints(self) -> bool:
        return bool(self._complaints)

    def recall(self) -> dict[str, Any]:
        """The note that was last stored."""

        def read(_: Stream) -> Reply:
            streams = self._inlet.streams
            streams.writer.flush()  # the input from before a reload may have a commit under way
            return {"note": streams.shared.store.followed(self._stream, self._key)[0] or {}}

        return dict(self._ask(read)["note"])

    def refuse(self, error: InputError, place: str = "", count: int = 1) -> None:
        """Count what cannot be used. The next `store` makes an event of it, unless there have been too many."""
        cause = f"{place}: {error}" if place else str(error)
        self._connection.dropped += count
        self._inlet.refuse(Refusal(cause, getattr(error, "cause", "message"), stream=self._stream))
        self.complain(cause)

    def complain(self, cause: str) -> None:
        now = time.monotonic()
        earned, self._allowed_at = (now - self._allowed_at) / COMPLAINT_SECONDS, now
        self._allowance = min(self._allowance + earned, COMPLAINTS_AT_ONCE)
        if self._allowance < 1:
            self._untold += 1
            return
        more = f" (and {self._untold:,} more since the last such event)" if self._untold else ""
        self._complaints.append(f"{self._connection.name}: {cause}{more}")
        self._allowance, self._untold = self._allowance - 1, 0

    def store(self, rows: Sequence[Row], note: dict[str, Any] | None = None) -> None:
        """Waits out a full disk or a failed stream. `note` is committed with the last of the rows."""
        while rows or note is not None or self._complaints:
            layout, told = None, len(self._complaints)
            try:
                while "taken" not in (reply := self._ask(partial(self._take, rows, note, layout))):
                    layout = reply["layout"]
            except Refusal as refusal:  # by a limit, or an error that these rows would cause again
                if not rows:
                    return
                self.refuse(refusal, count=len(rows))
                rows = ()
                continue
            del self._complaints[:told]
            for misfit in reply["misfits"]:
                self.refuse(InputError(misfit))
            if left_out := [name for name in reply["left_out"] if name not in self._left_out]:
                self._left_out.update(left_out[: MOST_LEFT_OUT - len(self._left_out)])
                self.complain(f"the stream has no channel {listed(left_out)}; `rpstream ctl reset` takes in new ones")
            if not (rows := rows[reply["taken"] :]):
                note = None

    def _ask(self, action: Any) -> Reply:
        def unless_stopped(stream: Stream) -> Reply:
            return {"stopped": True} if self._stopping.is_set() else action(stream)  # a successor may have begun

        while not self._stopping.is_set():
            try:
                reply = self._inlet.ask(self._stream, unless_stopped)
            except Refusal as refusal:
                if not refusal.details.get("retry"):
                    raise
                self._connection.down(str(refusal))
                self.is_waiting = True
                self._stopping.wait(RETRY_SECONDS)
                continue
            if "stopped" not in reply:
                if self.is_waiting:
                    self.is_waiting = False
                    self._connection.up()
                return reply
        raise Stopped

    def _take(self, rows: Sequence[Row], note: Any, layout: Layout | None, stream: Stream) -> Reply:
        """On a worker. It changes nothing of this object's, since its commit may fail."""
        reply: Reply = {"taken": 0, "misfits": [], "left_out": []}
        if rows:
            durable = stream.restore()
            if stream.record.failure:
                raise Refusal(f"the stream has failed: {stream.record.failure}", "stream", retry=True)
            known = stream.layout()
            layout = tuple(known) if isinstance(known, list) else known or layout or rows[0].names
            layout = layout or len(rows[0].values)
            part = rows[: max(MOST_CELLS // _width(layout), 1)]
            batch, misfits, new = _fit(stream.name, part, layout)
            if new and self._are_channels_given():
                new = []
            has_room = _width(layout) + len(new) <= self._inlet.config.settings.limits.channels
            if new and has_room and not (durable and durable.monitor.ready):
                if durable:  # nothing has been tested yet, so a channel that comes late costs only a new warm-up
                    stream.reset()
                return {"layout": (*(batch.channels or ()), *new)}
            if len(batch.values):
                stream.ingest(batch)
            reply = {"taken": len(part), "misfits": misfits, "left_out": new}
        if self._complaints:
            stream.announce([make_event("invalid", stream.name, time.time(), cause=c) for c in self._complaints])
        if note is not None and reply["taken"] == len(rows):
            stream.change.followed = self._key, note, None
        return reply

    def _are_channels_given(self) -> bool:
        """Whether the configuration names the channels, so that any other is left out on purpose."""
        return _names_channels(self._inlet.config.profile(self._stream).template)


@lru_cache(maxsize=16)
def _names_channels(template: bytes) -> bool:
    return Inside(Monitor.from_bytes(template)).layout is not None


def _width(layout: Layout) -> int:
    return layout if isinstance(layout, int) else len(layout)


def _fit(stream: str, rows: Sequence[Row], layout: Layout) -> tuple[Batch, list[str], list[str]]:
    """The rows that fit, why each other does not, and the names that the stream lacks."""
    width, times, misfits = _width(layout), list[Any](), []
    values, new = np.full((len(rows), width), np.nan), dict[str, None]()
    for names, cells, row_time in rows:
        if names is None or isinstance(layout, int) or names == layout:
            if len(cells) != width:
                misfits.append(f"a row has {counted(len(cells), 'channel')}, and the stream {width:,}")
                continue
            values[len(times)] = cells
        else:
            sources, places, unknown = _places(names, layout)
            if not places:
                misfits.append(f"a row has {listed(list(names))}, and none of the stream's channels")
                continue
            values[len(times), places] = np.take(cells, sources)
            new |= dict.fromkeys(unknown)
        times.append(row_time)
    channels = None if isinstance(layout, int) else list(layout)
    has_times = any(row_time is not None for row_time in times)
    return Batch(stream, values[: len(times)], channels, times if has_times else None), misfits, list(new)


@lru_cache(maxsize=16)
def _places(names: tuple[str, ...], layout: tuple[str, ...]) -> tuple[list[int], list[int], list[str]]:
    """Which of `names` the layout has, where it has them, and the others."""
    try:
        return list(range(len(names))), find_channels(names, layout), []
    except InputError:
        known = {name: place for place, name in enumerate(layout)}
        sources = [index for index, name in enumerate(names) if name in known]
        return sources, [known[names[index]] for index in sources], [name for name in names if name not in known]
