"""What the configuration says about one stream, ready to use."""

import json
import zlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import msgspec

from rpstream.errors import InputError
from rpstream.formats import ReadOptions, align, read_table
from rpstream.monitor.monitor import Monitor
from rpstream.service import log
from rpstream.service.config.settings import StreamSettings


@dataclass(frozen=True)
class Profile:
    template: bytes  # the snapshot that a new stream starts from, so that a reference is fitted once
    fingerprint: int  # of all that goes into the template
    reading: ReadOptions
    silence_seconds: float | None

    @classmethod
    def of(cls, defaults: StreamSettings, rule: StreamSettings, folder: Path) -> Self:
        options = _given(defaults) | _given(rule)
        options.pop("match", None)
        silence_seconds, reading = options.pop("silence_seconds", None), _read_options(options.pop("reading", {}))
        fingerprint = zlib.crc32(json.dumps(options, sort_keys=True).encode())
        if "calibration" in options:
            options["calibration"] = folder / options["calibration"]
        if "channels" in options:
            options["channels"] = [str(name) for name in options["channels"]]
        if (reference := options.pop("reference", None)) is None:
            return cls(Monitor(**options).to_bytes(), fingerprint, reading, silence_seconds)
        monitor = Monitor(**{"on_shift": "frozen", **options})
        try:
            table = read_table(folder / reference, reading)
            monitor.fit(align(table.values, table.channels, options["channels"]) if monitor.channels else table)
        except (InputError, OSError) as error:
            raise InputError(f"reference: {error}") from None
        if table.skipped:
            log.write("warning", "a reference has unreadable lines", count=len(table.skipped), at=str(table.skipped[0]))
        return cls(monitor.to_bytes(), zlib.crc32(table.values.tobytes(), fingerprint), reading, silence_seconds)

    def new_monitor(self) -> Monitor:
        return Monitor.from_bytes(self.template)


def _given(settings: StreamSettings) -> dict[str, Any]:
    return {key: value for key, value in msgspec.structs.asdict(settings).items() if value is not None}


def _read_options(given: dict[str, Any]) -> ReadOptions:
    known = [field.name for field in fields(ReadOptions)]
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
