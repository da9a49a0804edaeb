"""What the configuration says about one stream, ready to use."""

import json
import zlib
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import msgspec

from rpstream.batches.reference import fit_batches
from rpstream.errors import InputError
from rpstream.events.provenance import note_reference
from rpstream.formats import ReadOptions, align, read_table
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.service import log
from rpstream.service.config.settings import StreamSettings


@dataclass(frozen=True)
class Profile:
    template: bytes  # the snapshot that a new stream starts from, so that a reference is fitted once
    fingerprint: int  # of all that goes into the template
    reading: ReadOptions
    silence_seconds: float | None
    tuning: dict[str, Any]  # the options that a running monitor can take
    digests: dict[str, int]  # of every option, to tell which a reload changes
    reference: str = ""  # its SHA-256
    tags: dict[str, Any] = field(default_factory=dict)  # `renamed`, `channels` and `replaced`
    has_channels: bool = False  # from `channels` or a reference, so that any other is left out on purpose

    @classmethod
    def of(cls, defaults: StreamSettings, rule: StreamSettings, folder: Path) -> Self:
        options = _given(defaults) | _given(rule)
        options.pop("match", None)
        silence_seconds, reading = options.pop("silence_seconds", None), _read_options(options.pop("reading", {}))
        renamed, replaced = (
            {name: str(to) for name, to in options.pop(key, {}).items()} for key in ("renamed", "replaced")
        )
        fingerprint = zlib.crc32(json.dumps(options, sort_keys=True, default=str).encode())
        if "calibration" in options:
            options["calibration"] = folder / options["calibration"]
        if "channels" in options:
            options["channels"] = [str(name) for name in options["channels"]]
        reference = options.pop("reference", None)
        if reading.batch_column and reference is None:
            raise InputError("reading.batch_column needs a reference of good batches")
        monitor = Monitor(**options if reference is None else {"on_shift": "frozen", **options})
        rows, sha256 = (b"", "") if reference is None else _fit(monitor, reference, folder / reference, reading)
        digests = digests_of(monitor) | {"reference": zlib.crc32(rows)}
        tags = {"renamed": renamed, "channels": options.get("channels"), "replaced": replaced}
        digests = {key: _digest(value) for key, value in tags.items()} | digests  # first, as rules may use new names
        fingerprint = zlib.crc32(rows, fingerprint)
        return cls(
            monitor.to_bytes(),
            fingerprint,
            reading,
            silence_seconds,
            tuning_of(monitor),
            digests,
            sha256,
            tags,
            Internal(monitor).layout is not None,
        )

    @cached_property
    def digest(self) -> int:
        return _digest(self.digests)

    def new_monitor(self) -> Monitor:
        return Monitor.from_bytes(self.template)


def tuning_of(monitor: Monitor) -> dict[str, Any]:
    options = Internal(monitor).options
    names = "sensitivity", "window", "false_alarm_rate", "on_shift", "exclude", "rules"
    return {name: getattr(options, name) for name in names}


def newer_digests() -> dict[str, int]:
    """What a stream of release 0.2 has, of the options that came later."""
    return {"sensitivity": _digest("normal"), "renamed": _digest({}), "replaced": _digest({})}


def digests_of(monitor: Monitor) -> dict[str, int]:
    """Of the values in force, so that writing out a default is no change. They are stored with each stream."""
    options = Internal(monitor).options
    values = {name: getattr(options, name) for name in ("seed", "channel_range", "snv", "derivative")}
    values |= {"resolution": [options.resolution, options.resolutions], "calibration": options.table}
    return {name: _digest(value) for name, value in (tuning_of(monitor) | values).items()}


def _digest(value: Any) -> int:
    return zlib.crc32(json.dumps(value).encode())


def _fit(monitor: Monitor, name: str, reference: Path, reading: ReadOptions) -> tuple[bytes, str]:
    """Returns the rows, and the file's hash."""
    try:
        table, layout = read_table(reference, reading), Internal(monitor).layout
        rows = table.values
        if layout:
            table = replace(table, values=align(table.values, table.channels, layout), channels=None)
        fit_batches(monitor, table, reading.batch_column) if reading.batch_column else monitor.fit(table)
        sha256 = note_reference(monitor, name, reference, rows)
    except (InputError, OSError) as error:
        raise InputError(f"reference: {error}") from None
    if table.skipped:
        log.write("warning", "a reference has unreadable lines", count=len(table.skipped), at=str(table.skipped[0]))
    return rows.tobytes() + json.dumps(table.batches).encode() * bool(table.batches), sha256


def _given(settings: StreamSettings) -> dict[str, Any]:
    return {key: value for key, value in msgspec.structs.asdict(settings).items() if value is not None}


def _read_options(given: dict[str, Any]) -> ReadOptions:
    known = [each.name for each in fields(ReadOptions)]
    for key in given:
        if key not in known:
            raise InputError(f"unknown key {'reading.' + key!r}; it may be {', '.join(known)}")
    try:
        return ReadOptions(**given)
    except InputError as error:
        flag, _, rest = str(error).partition(" ")
        raise InputError(f"reading.{flag.removeprefix('--').replace('-', '_')} {rest}") from None
    except TypeError:
        raise InputError("reading: a value is neither text, a number nor a list of them") from None
