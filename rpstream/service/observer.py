"""What the live page and the metrics are built on: the daemon's calls to them, its view for them, and `[web]`.

daemon = Daemon(config)
with LivePage(config.web, daemon.view) as page, daemon.running(page):
    ...
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol

import msgspec

from rpstream.errors import InputError
from rpstream.events.event import Event
from rpstream.service.replies import Cause, Reply
from rpstream.service.sockets.endpoints import is_loopback

if TYPE_CHECKING:
    from rpstream.monitor.arrays import F64
    from rpstream.monitor.monitor import Monitor
    from rpstream.monitor.verdict import Verdicts

State = Literal["warming_up", "regular", "incident", "alarm", "silent", "paused", "failed"]

SHORTEST_TOKEN = 16


@dataclass(frozen=True, eq=False)
class TestedBatch:
    """Rows that are tested and on disk.

    No other thread touches `monitor` during the call; do not keep it for later. While a producer has several batches
    in flight, the monitor may already have learned the next few. The other fields never change and may be kept.
    """

    stream: str
    monitor: "Monitor"
    first_row: int  # the number of rows[0] in its stream; rows sent during a pause leave a jump
    rows: "F64"  # in the monitor's channel order, before any preprocessing
    verdicts: "Verdicts"
    events: Sequence[Event]  # with their ids
    times: Sequence[Any] | None  # as the producer or the file gave them
    time: float  # when they were tested, in seconds since the epoch
    latency: float  # seconds from their arrival until they were on disk


@dataclass(frozen=True)
class RunningDaemon:
    """What an observer may use from `on_start` until `on_stop`, from any thread."""

    state_dir: Path  # which is locked for this daemon
    journal: str  # the name within which events' ids are unique
    last_id: Callable[[], int]
    streams: Sequence[str]  # as it starts
    standing: Sequence[Event]  # likewise: the latest event of each alarm
    command: Callable[[bytes], Reply]  # as for the control socket; it waits, and raises a refusal or TimeoutError
    lessons_open_to: Callable[[int], list[str]]  # which of teach and reject an alarm or an incident can take
    endpoints: Mapping[str, str]  # of its sockets, each from when it is bound
    is_secured: bool  # its sockets need keys


class Observer(Protocol):
    """Called from several threads. Calls about one stream come one at a time and in order, except `on_refusal`.

    That stream waits for the call, so be quick. An exception is logged and harms nothing.
    """

    def on_start(self, daemon: RunningDaemon) -> None:
        """Before any other call."""

    def on_stop(self) -> None:
        """After the last."""

    def on_batch(self, batch: TestedBatch) -> None: ...

    def on_events(self, stream: str, events: Sequence[Event]) -> None:
        """Events journalled outside a batch: a silence, an unreadable line, or what a control command raised."""

    def on_refusal(self, stream: str | None, cause: Cause) -> None:
        """`stream` is None unless the message named a stream that exists."""

    def on_reset(self, stream: str) -> None:
        """The stream starts a new warm-up, perhaps with other channels. Its row numbers go on."""

    def on_remove(self, stream: str) -> None: ...


@dataclass(frozen=True)
class StreamStatus:
    stream: str
    state: State
    channels: int  # 0 between a reset and the next row
    rows: int
    tested: int  # this and the next two count from the last reset
    outliers: int
    invalid: int
    duplicates: int
    n: int
    a: float | None  # None during the warm-up
    b: float | None
    window: int
    alarm_rate: float | None  # outliers over tested
    false_alarm_rate: float  # the rate asked for
    last_row_age: float  # seconds
    pause_left: float | None  # seconds
    failure: str | None
    regime: int | None = None  # None during the warm-up
    old_options: str | None = None  # which of the configuration's options it could not take, and what to do
    alarms: int = 0  # that stand
    shelved: dict[str, float] = field(default_factory=dict)  # the seconds left, by channel
    model: str | None = None
    idle: bool = False  # by a rule `running`
    untested: Sequence[Any] = ()  # some of the channels with too few readings, and new tags that have not joined


@dataclass(frozen=True)
class Health:
    stuck: bool  # the loop, a worker or the store has not come back for too long
    store_error: str | None  # why the store cannot be written
    starting: str | None = None  # what it is busy with, until it is ready

    @property
    def ok(self) -> bool:
        return not self.stuck and self.store_error is None and self.starting is None


class DaemonView(Protocol):
    """Safe from any thread, at any time, and never waits for ingest. It shows what is on disk."""

    def streams(self) -> list[StreamStatus]:
        """In order of name."""

    def stream(self, name: str) -> StreamStatus | None: ...

    def health(self) -> Health: ...

    @property
    def connections(self) -> Callable[[], list[dict[str, Any]]]:
        """Call it for the state and backlog of each broker, server and destination; docs/protocol.md has the keys."""


class WebConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The `[web]` section. In a loaded configuration, each token also holds the content of its file."""

    bind: str = "127.0.0.1:8080"  # port 0 takes a free one
    token: str | None = None
    token_file: str | None = None
    hosts: tuple[str, ...] = ()  # Host headers to allow, besides loopback's and the bound address
    url: str | None = None  # by which people reach the page, for the links in notifications
    operator_token: str | None = None  # without one the page is read-only
    operator_token_file: str | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):[0-9]{1,5}", self.bind) or self.port > 65535:
            raise InputError(f"bind must look like 127.0.0.1:8080, not {self.bind!r}")
        for name, token in (("token", self.token), ("operator_token", self.operator_token)):
            if token is not None and not re.fullmatch(rf"[!-~]{{{SHORTEST_TOKEN},}}", token):
                raise InputError(f"the {name} must be at least {SHORTEST_TOKEN} ASCII characters, with no spaces")
        if self.token is not None and self.token == self.operator_token:
            raise InputError("the operator_token must differ from the token, which every reader holds")
        if not (is_loopback(self.host) or self.token or self.token_file):
            raise InputError(f"bind {self.bind} is beyond loopback, so it needs a token or a token_file")
        if self.url is not None and not re.fullmatch(r"https?://[][\w.:-]+(/[\w.~%/-]*)?", self.url, re.ASCII):
            raise InputError("url must look like https://monitor.plant.example, with no login or query")

    @property
    def address(self) -> str | None:
        """Where a link should lead, unless nothing says by which name or port the page is reached."""
        if self.url:
            return self.url.rstrip("/")
        host = self.hosts[0] if self.hosts else self.bind
        host = host if re.search(r":[0-9]+$", host) else f"{host}:{self.port}"
        return None if host.endswith(":0") or host.startswith(("0.0.0.0:", "[::]:")) else f"http://{host}"

    @property
    def host(self) -> str:
        return self.bind.rpartition(":")[0].strip("[]")

    @property
    def port(self) -> int:
        return int(self.bind.rpartition(":")[2])
