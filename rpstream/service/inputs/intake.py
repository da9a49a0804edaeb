"""The way from a connection into its stream: rows of any shape go in, and are on disk when the call returns.

A connection has one call under way at a time. So it takes nothing from the budget that the ZeroMQ sockets share, and
however much it brings, every other stream has its turn between two calls.
"""

import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

from rpstream.errors import InputError
from rpstream.events.changing import lay_out
from rpstream.formats.wording import listed
from rpstream.service.connection import Connection
from rpstream.service.inputs.complaints import Complaint, Complaints, tell
from rpstream.service.inputs.inlet import Inlet
from rpstream.service.inputs.roster import Roster
from rpstream.service.inputs.rows import Layout, Row, fit, width_of
from rpstream.service.replies import Refusal, Reply
from rpstream.service.streams.batch import check_channels
from rpstream.service.streams.stream import Stream

RETRY_SECONDS = 1.0
MOST_CELLS = 2**20  # in one batch, so that none holds a worker for long
WARMING_ROWS = 16  # in one batch during the warm-up, between two looks at the channels
MOST_OFFERED = 64  # new names in one batch
MOST_LEFT_OUT = 50_000  # names remembered, so that each is told of once


class Stopped(Exception):
    """The input was told to stop, and nothing more has been stored."""


class Intake:
    def __init__(self, inlet: Inlet, connection: Connection, stopping: threading.Event, key: str = "") -> None:
        """`key` tells this source's note from that of another which once fed the stream."""
        self._inlet, self._connection, self._stopping, self._key = inlet, connection, stopping, key
        self._stream, self._complaints = connection.stream or "", Complaints(connection.name)
        self._left_out: set[str] = set()
        self.roster = Roster()
        self.layout: Layout | None = None  # the stream's, as last seen
        self.units: dict[str, str] = {}  # by channel, as the source gives them
        self.is_waiting = False  # for the disk, or for a failed stream's reset

    @property
    def has_complaints(self) -> bool:
        return bool(self._complaints.due())

    def recall(self) -> dict[str, Any]:
        """The note that was last stored."""

        def read(stream: Stream) -> Reply:
            streams = self._inlet.streams
            streams.writer.flush()  # the input from before a reload may have a commit under way
            note = streams.shared.store.followed(self._stream, self._key)[0] or {}
            return {"note": note, "layout": _layout_of(stream)}

        reply = self._ask(read)
        self.layout = reply["layout"]
        return dict(reply["note"])

    def refuse(self, error: InputError, place: str = "", count: int = 1) -> None:
        """Count what cannot be used. The next `store` makes an event of it, unless there have been too many."""
        cause = f"{place}: {error}" if place else str(error)
        self._connection.dropped += count
        self._inlet.refuse(Refusal(cause, getattr(error, "cause", "message"), stream=self._stream))
        self._complaints.add(cause, is_loss=True)

    def complain(self, cause: str) -> None:
        self._complaints.add(cause)

    def store(self, rows: Sequence[Row], note: dict[str, Any] | None = None) -> None:
        """Waits out a full disk or a failed stream. `note` is committed with the last of the rows."""
        while (causes := self._complaints.due()) or rows or note is not None:
            layout = None
            try:
                while "taken" not in (reply := self._ask(partial(self._take, rows, note, layout, causes))):
                    self._tell_of_change(layout := reply["layout"], reply["before"])
            except Refusal as refusal:  # by a limit, or an error that these rows would cause again
                if not rows:
                    return
                self.refuse(refusal, count=len(rows))
                rows = ()
                continue
            self._complaints.told(causes)
            if taken := reply["taken"]:
                self.layout = reply["layout"]
                self.roster.note(rows[:taken], reply["is_ready"], has_changed=layout is not None)
                self._tell_of_losses(reply)
            if not (rows := rows[taken:]):
                note = None

    def _tell_of_change(self, layout: Layout, before: Layout) -> None:
        if isinstance(layout, int) or isinstance(before, int):
            self.complain(f"most rows do not have {width_of(before):,} channels, so the warm-up starts again")
        elif gone := sorted(set(before) - set(layout)):
            self.complain(f"the warm-up starts again without {listed(gone)}, which did not keep coming")

    def _tell_of_losses(self, reply: Reply) -> None:
        for misfit in reply["misfits"]:
            self.refuse(InputError(misfit))
        may_yet_join = self.roster.is_patient and not reply["is_ready"]
        if not may_yet_join and (left_out := [name for name in reply["left_out"] if name not in self._left_out]):
            self._left_out.update(left_out[: MOST_LEFT_OUT - len(self._left_out)])
            self.complain(f"the stream has no channel {listed(left_out)}; a new tag is left out unless it keeps coming")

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

    def _take(
        self, rows: Sequence[Row], note: Any, layout: Layout | None, causes: list[Complaint], stream: Stream
    ) -> Reply:
        """On a worker. It changes nothing of this object's, since its commit may fail.

        Where the channels must change, it only resets the stream, and is called again with the new `layout`.
        """
        reply: Reply = {"taken": 0}
        if rows:
            present, durable = _layout_of(stream), stream.restore()
            is_ready, is_given = bool(durable and durable.monitor.ready), stream.profile.has_channels
            part = rows if is_ready or stream.record.paused_until is not None else rows[:WARMING_ROWS]
            if present and is_given:
                layout = present
            elif present or not layout:
                layout = self.roster.choose(present, part, is_ready, durable.monitor.rows_seen if durable else 0)
            if present and layout != present:
                if self._would_take(layout, stream):
                    stream.reset()
                    return {"layout": layout, "before": present}
                layout = present
            part = part[: max(MOST_CELLS // width_of(layout), 1)]
            batch, misfits, new = fit(stream.name, part, layout)
            offered = [name for name in new if not self.roster.is_stray(name)][:MOST_OFFERED]
            if offered and is_ready and isinstance(layout, tuple) and stream.takes_new_tags:  # they may keep coming
                named = [row._replace(names=row.names or layout) for row in part if _fits(row, layout)]
                batch = fit(stream.name, named, (*layout, *offered))[0]
            batch.units = _units_of(layout, self.units)
            if len(batch.values):
                stream.ingest(batch)
            reply = {"taken": len(part), "layout": layout, "is_ready": is_ready, "misfits": misfits}
            reply["left_out"] = [] if is_given else new
        tell(causes, stream)
        if note is not None and reply["taken"] == len(rows):
            stream.change.followed = self._key, note, None
        return reply

    def _would_take(self, layout: Layout, stream: Stream) -> bool:
        """Not if it is too wide, or lacks a channel that the configuration has a rule for."""
        try:
            check_channels(width_of(layout), self._inlet.config.settings.limits)
            lay_out(stream.profile.new_monitor(), layout)
        except InputError:
            return False
        return True


def _layout_of(stream: Stream) -> Layout | None:
    stream.restore()
    if stream.record.failure:
        raise Refusal(f"the stream has failed: {stream.record.failure}", "stream", retry=True)
    return tuple(known) if isinstance(known := stream.layout(), list) else known


def _units_of(layout: Layout, units: dict[str, str]) -> dict[Any, str]:
    """Unnamed channels are the elements of one array, and share its unit."""
    return dict.fromkeys(range(layout), next(iter(units.values()))) if units and isinstance(layout, int) else {**units}


def _fits(row: Row, layout: tuple[str, ...]) -> bool:
    return len(row.values) == len(layout) if row.names is None else not set(layout).isdisjoint(row.names)
