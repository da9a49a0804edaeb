"""What devices publish, as rows and readings. Nothing here touches a socket."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from rpstream.errors import InputError
from rpstream.service.config.settings import Limits
from rpstream.service.replies import Refusal
from rpstream.service.streams.batch import check_channels
from rpstream.service.validation import parse_json

TIME_KEYS = frozenset(
    spelling
    for key in ("time", "timeStamp", "TimeStamp", "ts", "dateTime", "DateTime")
    for spelling in (key, key.lower(), key.upper(), key.capitalize())
)
SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
DEEPEST = 8  # levels of objects and lists
MILLISECONDS_FROM = 1e11  # as seconds since 1970 that is the year 5138, and as milliseconds 1973

_PLAIN = {float, int}


class Row(NamedTuple):
    names: tuple[str, ...] | None
    values: Sequence[float]
    time: str | float | None = None


def parse_row(payload: bytes, limits: Limits) -> Row:
    """A list, or an object. An object that holds nothing but one list, text and a time is that list."""
    content, time = parse_json(_checked(payload, limits)), None
    if isinstance(content, dict):
        time = _pop_time(content, limits)
    elif not isinstance(content, list):
        raise InputError("a row is a JSON list or object; where each topic has one value, set `every`")
    return row_of(content, time, limits)


def row_of(content: dict[str, Any] | list[Any], time: str | float | None, limits: Limits) -> Row:
    if isinstance(content, dict):
        if set(map(type, content.values())) <= _PLAIN:
            return _checked_row(tuple(content), list(content.values()), time, limits)
        members = [value for value in content.values() if not isinstance(value, str) or _number(value) is not None]
        if len(members) != 1 or not isinstance(members[0], list):
            cells = dict(_cells("", content, limits))
            return _checked_row(tuple(cells), list(cells.values()), time, limits)
        content = members[0]
    check_channels(len(content), limits)
    values = content if set(map(type, content)) <= _PLAIN else [_number(value) for value in content]
    if None in values:
        raise InputError(f"entry {values.index(None)} of the list is not a number")
    return _checked_row(None, values, time, limits)


def parse_readings(channel: str, payload: bytes, limits: Limits) -> Row:
    """One value, an object with a `value`, or an object or list of several, which become `channel.key`."""
    text, time, is_doubted = _checked(payload, limits).strip(), None, False
    content: Any = parse_json(text) if text[:1] in (b"{", b"[", b'"') else text.decode(errors="replace")
    if isinstance(content, dict):
        time = _pop_time(content, limits)
        quality = str(content.get("quality", content.get("Quality"))).lower()
        is_doubted = quality.startswith(("bad", "uncertain"))
        content = content.get("value", content.get("Value", content))
    if not (cells := dict(_cells(channel, content, limits))):
        raise InputError(f"{text[:40].decode(errors='replace')!r} holds no number")
    return _checked_row(tuple(cells), [math.nan if is_doubted else cell for cell in cells.values()], time, limits)


def epoch_seconds(time: str | float | None) -> float | None:
    """None for a time that is not plain, as one with no zone is not."""
    if isinstance(time, str):
        try:
            moment = datetime.fromisoformat(time)
        except ValueError:
            return None
        return moment.timestamp() if moment.tzinfo else None
    return time / 1000 if time and time > MILLISECONDS_FROM else time


def _checked(payload: bytes, limits: Limits) -> bytes:
    if len(payload) > limits.message_bytes:
        cause = f"a message of {len(payload):,} bytes is over limits.message_bytes = {limits.message_bytes}"
        raise Refusal(cause, "limit")
    return payload.removesuffix(b"\0") if payload.count(0) == 1 else payload  # C programs send the string's end too


def _checked_row(names: tuple[str, ...] | None, values: list[Any], time: str | float | None, limits: Limits) -> Row:
    if not values:
        raise InputError("the message holds no number")
    check_channels(len(values), limits)
    if names and max(map(len, names)) > limits.name_length:
        raise Refusal(f"a channel's name is over limits.name_length = {limits.name_length}", "limit")
    if names and not (all(names) and "".join(names).isprintable()):
        raise InputError("a channel's name must be printable text")
    try:
        return Row(names, list(map(float, values)), time)
    except OverflowError:
        raise InputError("a number is too large") from None


def _pop_time(content: dict[str, Any], limits: Limits) -> str | float | None:
    """A clock would make a poor channel, so it is taken out even where it cannot be read."""
    for time in [content.pop(key) for key in sorted(TIME_KEYS & content.keys())]:
        if type(time) is str and len(time) <= limits.name_length and time.isprintable():
            return time
        if type(time) in _PLAIN and abs(time) < 2**63:
            return time
    return None


def _number(value: Any) -> float | None:
    """NaN for a missing value, and None for what is no value at all."""
    if isinstance(value, str):
        if (text := value.strip().lower()) in ("", "null"):
            return math.nan
        try:
            return None if "_" in text else float(SWITCHES.get(text, text))
        except ValueError:
            return None
    return math.nan if value is None else value if isinstance(value, int | float) else None


def _cells(name: str, content: Any, limits: Limits, depth: int = 0) -> Iterator[tuple[str, float]]:
    if isinstance(content, dict | list):
        if depth == DEEPEST:
            raise InputError(f"the message is nested over {DEEPEST} deep")
        check_channels(len(content), limits)
        for key, member in content.items() if isinstance(content, dict) else enumerate(content):
            if not (depth and key in TIME_KEYS):
                yield from _cells(f"{name}.{key}" if name else str(key), member, limits, depth + 1)
    elif (number := _number(content)) is not None:
        yield name, number
