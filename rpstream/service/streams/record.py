"""All that is stored about a stream besides its monitor. Every commit rewrites it, so it stays small."""

import json
from dataclasses import dataclass, field

import msgspec

from rpstream.events.tracker import Tracker
from rpstream.service.observer import State, StreamStatus
from rpstream.service.streams.budget import OBJECT_BYTES, monitor_bytes

SHORTEST_SILENCE = 60.0  # seconds
SILENT_GAPS = 10


@dataclass
class Record:
    """The field names are part of the store's format."""

    tracker: Tracker
    profile: int = 0  # the fingerprint of the options that its monitor was made with
    channels: int = 0  # 0 while it has no monitor
    window: int = 0
    false_alarm_rate: float = 0.0
    n: int = 0
    a: float | None = None
    b: float | None = None
    duplicates: int = 0
    last_row_time: float = 0.0  # since the epoch; only ever shown
    usual_gap: float = 0.0  # seconds between messages, on the long side
    silent: bool = False
    paused_until: float | None = None  # in running time
    failure: str | None = None
    followed: int = 0  # the digest of the options that the configuration last gave it
    old_options: str | None = None  # why it could not take some of them
    regime: int | None = None
    measured: int = 0  # bytes in its monitor's arrays
    skipped: bool = False  # a pause has dropped rows since the last that was tested
    is_idle: bool = False  # at its last row
    untested: list[str | int | float] = field(default_factory=list)  # channels with too few readings

    @staticmethod
    def from_json(text: str) -> "Record":
        return msgspec.convert(json.loads(text), Record)

    def to_json(self) -> str:
        try:
            return msgspec.json.encode(self).decode()  # nine times as fast, and this is done for every message
        except (TypeError, UnicodeEncodeError):  # one of numpy's numbers, or half a surrogate pair in a name
            return json.dumps(self, default=vars)

    def hear(self, gap: float) -> None:
        """Note a message that came `gap` seconds after the last."""
        # Capped, so that one long outage does not pass for the stream's pace.
        self.usual_gap = max(min(gap, self.unusual_gap), 0.99 * self.usual_gap)
        self.silent = False

    @property
    def unusual_gap(self) -> float:
        """The seconds that make a silence, where the configuration gives none."""
        return max(SHORTEST_SILENCE, SILENT_GAPS * self.usual_gap)

    @property
    def memory(self) -> int:
        return max(monitor_bytes(self.window, self.channels), self.measured + OBJECT_BYTES) if self.channels else 0

    @property
    def state(self) -> State:
        if self.failure:
            return "failed"
        if self.paused_until is not None:
            return "paused"
        if self.silent:
            return "silent"
        if self.tracker.in_incident:
            return "incident"
        if self.tracker.alarms.standing():
            return "alarm"
        return "warming_up" if self.a is None else "regular"

    def status(self, last_row_age: float, running_time: float) -> StreamStatus:
        tracker = self.tracker
        return StreamStatus(
            stream=tracker.stream,
            state=self.state,
            channels=self.channels,
            rows=tracker.rows,
            tested=tracker.tested,
            outliers=tracker.outliers,
            invalid=tracker.invalid,
            duplicates=self.duplicates,
            n=self.n,
            a=self.a,
            b=self.b,
            window=self.window,
            alarm_rate=tracker.outliers / tracker.tested if tracker.tested else None,
            false_alarm_rate=self.false_alarm_rate,
            last_row_age=last_row_age,
            pause_left=None if self.paused_until is None else max(self.paused_until - running_time, 0.0),
            failure=self.failure,
            regime=self.regime,
            old_options=self.old_options,
            alarms=len(tracker.alarms.standing()),
            shelved={channel: max(until - running_time, 0.0) for channel, until in tracker.alarms.shelved.items()},
            idle=self.is_idle,
            untested=[*self.untested, *tracker.newcomers.waiting],
            model=tracker.model or None,
        )
