"""Patterns over the names of streams."""

from collections.abc import Iterable
from fnmatch import fnmatchcase


def matches(name: str, patterns: Iterable[str]) -> bool:
    """A name always matches itself, even one such as `tank[2]`."""
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)
