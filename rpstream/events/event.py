"""An event is a JSON object with a `kind`, a `stream` and a `time`; `kinds.py` declares the kinds."""

import json
from datetime import UTC, datetime
from typing import Any

from rpstream.errors import InputError

Event = dict[str, Any]


def make_event(kind: str, stream: str, now: float, **fields: Any) -> Event:
    """`now` is in seconds since the epoch."""
    return {"kind": kind, "stream": stream, "time": iso_time(now), **fields}


def iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def to_json(event: Event) -> str:
    return json.dumps(event, allow_nan=False)


def topic(event: Event) -> bytes:
    """Subscriptions match by prefix, so the closing slash keeps `s1` from matching `s10`."""
    return f"{event['kind']}/{event['stream']}/".encode(errors="replace")


def checked_stream_name(name: str) -> str:
    if not name or "/" in name or not name.isprintable():
        raise InputError(f"a stream's name must be printable text with no slash, not {name[:80]!r}")
    return name
