"""The sections of the configuration file, as it is written. docs/daemon.md explains each key."""

import os
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from rpstream.service.observer import WebConfig
from rpstream.service.sockets.endpoints import ALERTS, CONTROL, INGEST

Count = Annotated[int, Meta(ge=1, le=10**12)]
Text = Annotated[str, Meta(min_length=1, pattern=r"^[^\x00]*\Z")]
Channel = str | int | float


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class Ingest(Section, frozen=True):
    bind: str = INGEST


class Alerts(Section, frozen=True):
    bind: str = ALERTS
    replay: str | None = None


class Control(Section, frozen=True):
    bind: str = CONTROL


class StreamSettings(Section, frozen=True):
    """None leaves a key to `[defaults]`, and then to `Monitor`, which also checks the values."""

    window: int | None = None
    false_alarm_rate: float | None = None
    on_shift: str | None = None
    seed: int | None = None
    channels: list[Channel] | None = None
    resolution: float | dict[str, float] | None = None
    exclude: list[Channel] | None = None
    channel_range: tuple[float, float] | None = None
    snv: bool | None = None
    derivative: int | None = None
    calibration: Text | None = None
    reference: Text | None = None
    reading: dict[str, Any] | None = None
    silence_seconds: Annotated[float, Meta(ge=0, le=1e9)] | None = None


class StreamRule(StreamSettings, frozen=True, kw_only=True):
    match: Text


class Feed(Section, frozen=True):
    """An `[[input]]` table."""

    socket: Literal["sub", "pull"]
    connect: str | None = None
    bind: str | None = None
    topic: str = ""
    stream: str | None = None
    dtype: str | None = None


class Follow(Section, frozen=True):
    path: Text
    stream: str


class Limits(Section, frozen=True):
    message_bytes: Annotated[int, Meta(ge=1024, le=2**28)] = 2**23
    channels: Count = 20_000
    streams: Count = 2_000
    producers: Count = 100_000
    name_length: Annotated[int, Meta(ge=32, le=1024)] = 128
    memory_megabytes: Count = 2_048


class Retention(Section, frozen=True):
    events: Count = 1_000_000
    log_megabytes: Count = 256
    producer_days: Annotated[float, Meta(gt=0, le=1e5)] = 7.0


class Security(Section, frozen=True):
    secret_key: Text | None = None
    producers: tuple[Text, ...] = ()
    listeners: tuple[Text, ...] = ()
    operators: tuple[Text, ...] = ()
    insecure: bool = False


class Settings(Section, frozen=True):
    state_dir: Text
    workers: Annotated[int, Meta(ge=1, le=256)] = min(os.cpu_count() or 1, 4)
    ingest: Ingest = Ingest()
    alerts: Alerts = Alerts()
    control: Control | None = None
    web: WebConfig | None = None
    defaults: StreamSettings = StreamSettings()
    streams: tuple[StreamRule, ...] = ()
    input: tuple[Feed, ...] = ()
    follow: tuple[Follow, ...] = ()
    limits: Limits = Limits()
    retention: Retention = Retention()
    security: Security = Security()


_SECTIONS: list[type[Struct]] = [*Section.__subclasses__(), StreamRule, WebConfig]
KEYS = frozenset(key for section in _SECTIONS for key in section.__struct_fields__)
