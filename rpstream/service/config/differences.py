"""What a reload changes, for the journal."""

import hashlib
from collections.abc import Iterator
from typing import Any

import msgspec

from rpstream.events.provenance import as_json
from rpstream.service.config.loading import Config

HIDDEN = "(not shown)"
_MAY_HOLD_A_SECRET = (".url", ".token", ".broker", ".endpoint", "_token")


def differences(old: Config, new: Config) -> dict[str, dict[str, Any]]:
    """The `old` and `new` values of the keys that differ, or nothing."""
    before, after = _values(old), _values(new)
    keys = [key for key in before | after if before.get(key) != after.get(key)]
    sides = {"old": before, "new": after} if keys else {}
    return {
        side: {key: HIDDEN if key in values and key.endswith(_MAY_HOLD_A_SECRET) else values.get(key) for key in keys}
        for side, values in sides.items()
    }


def _values(config: Config) -> dict[str, Any]:
    """With hashes of the files that it names, since those change under the same name."""
    values = dict(_flattened(as_json(msgspec.to_builtins(config.settings)), ""))
    values |= {f"reference of {match}": profile.reference for match, profile in config.profiles if profile.reference}
    for role, keys in config.allowed.items():
        values[f"keys of {role}"] = sorted(hashlib.sha256(key).hexdigest()[:12] for key in keys)
    return values


def _flattened(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flattened(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for index, item in enumerate(value):
            yield from _flattened(item, f"{key}[{index}]")
    elif value not in (None, []):
        yield key, value
