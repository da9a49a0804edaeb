"""The sections of the configuration file, as it is written. docs/daemon.md explains each key."""

import os
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from rpstream.service.observer import WebConfig
from rpstream.service.sockets.endpoints import ALERTS, CONTROL, INGEST

Count = Annotated[int, Meta(ge=1, le=10**12)]
Text = Annotated[str, Meta(min_length=1, pattern=r"^[^\x00]*\Z")]
Interval = Annotated[float, Meta(ge=0.01, le=1e7)]  # seconds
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

    sensitivity: str | None = None
    window: int | None = None
    false_alarm_rate: float | None = None
    on_shift: str | None = None
    seed: int | None = None
    channels: list[Channel] | None = None
    resolution: float | dict[str, float] | None = None
    exclude: list[Channel] | None = None
    channel_range: list[float | list[float]] | None = None
    snv: bool | None = None
    derivative: int | None = None
    calibration: Text | None = None
    reference: Text | None = None
    rules: dict[str, dict[str, Any]] | None = None
    renamed: dict[str, Text] | None = None
    replaced: dict[str, Any] | None = None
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


class Access(Section, frozen=True, kw_only=True):
    """What every table of a connection may have. docs/connections.md explains these tables."""

    user: Text | None = None
    password_env: Text | None = None
    password_file: Text | None = None
    certificate: Text | None = None
    private_key: Text | None = None


class Mqtt(Access, frozen=True, kw_only=True):
    broker: Text
    topic: Text
    stream: str
    every: Interval | None = None
    hold: Interval | None = None
    good_quality: int | None = None
    client_id: Text | None = None
    ca_file: Text | None = None


class Opcua(Access, frozen=True, kw_only=True):
    endpoint: Text
    stream: str
    every: Interval
    nodes: dict[str, Any]
    server_certificate: Text | None = None
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] | None = None


class Notify(Access, frozen=True, kw_only=True):
    url: Text | None = None
    url_env: Text | None = None
    url_file: Text | None = None
    format: Literal["json", "alertmanager", "text"] | None = None
    kinds: tuple[str, ...] | None = None
    match: Text = "*"
    digest_seconds: Annotated[float, Meta(ge=0, le=86_400)] | None = None
    token_env: Text | None = None
    token_file: Text | None = None
    ca_file: Text | None = None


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
    replay_seconds: Annotated[float, Meta(gt=0, le=1e6)] = 8.0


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
    mqtt: tuple[Mqtt, ...] = ()
    opcua: tuple[Opcua, ...] = ()
    notify: tuple[Notify, ...] = ()
    limits: Limits = Limits()
    retention: Retention = Retention()
    security: Security = Security()


_SECTIONS: list[type[Struct]] = [*Section.__subclasses__(), *Access.__subclasses__(), StreamRule, WebConfig]
KEYS = frozenset(key for section in _SECTIONS for key in section.__struct_fields__)
