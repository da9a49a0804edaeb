"""Names of streams and producers: which are allowed, and patterns over them."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from rpstream.errors import InputError
from rpstream.events.event import checked_stream_name
from rpstream.service.replies import Refusal


def matches(name: str, patterns: Iterable[str]) -> bool:
    """A name always matches itself, even one such as `tank[2]`."""
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def checked_name(key: str, name: str, longest: int) -> str:
    if len(name) > longest:
        raise Refusal(f"{key} has {len(name):,} characters, over limits.name_length = {longest}", "limit")
    if key == "stream":
        return checked_stream_name(name)
    if not name or not name.isprintable():
        raise InputError(f"{key} must be printable text, not {name!r}")
    return name
