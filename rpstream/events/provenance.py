"""What a model was made from, so that an auditor can tell which one judged a row."""

import hashlib
import inspect
import json
import math
from pathlib import Path
from typing import Any

from rpstream.monitor.arrays import F64
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.version import __version__

_OPTIONS = tuple(inspect.signature(Monitor).parameters)


def note_reference(monitor: Monitor, name: str, path: Path, rows: F64) -> str:
    """The hash is the file's, as `sha256sum` gives it. A folder has that of its rows, as little-endian doubles."""
    if path.is_file():
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
    else:
        digest = hashlib.sha256(rows.astype("<f8").tobytes())
    Internal(monitor).attachment["reference"] = {"name": name, "rows": len(rows), "sha256": digest.hexdigest()}
    return digest.hexdigest()


def start_of(monitor: Monitor) -> dict[str, str]:
    """A monitor that has learned from rows that no event tells of is known by the hash of its snapshot."""
    if not monitor.ready or "reference" in Internal(monitor).attachment:
        return {}
    return {"snapshot": hashlib.sha256(monitor.to_bytes()).hexdigest()}


def made_from(monitor: Monitor) -> dict[str, Any]:
    """The fields of a `model` event."""
    inside = Internal(monitor)
    options = inside.options
    given = {name: value for name in _OPTIONS if (value := getattr(options, name, None))} | {"seed": options.seed}
    extras = {"resolution": dict(options.resolutions), "calibration": options.table and digest_of(options.table)}
    given |= {name: value for name, value in (extras | {"published": options.published}).items() if value}
    fields = {"release": __version__, "options": as_json(given), "lessons": [each.id for each in monitor.lessons()]}
    fields["width"] = inside.width
    return fields | {name: inside.attachment[name] for name in ("reference",) if name in inside.attachment}


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:12]


def as_json(value: Any) -> Any:
    """JSON has only text for keys, and null for an infinite bound."""
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
