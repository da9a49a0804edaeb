"""Pieces of one-line messages."""

from collections.abc import Sequence

from rpstream.events.phrases import axis_moved as axis_moved
from rpstream.events.phrases import counted as counted


def quoted(text: str) -> str:
    """A user's text, shortened, and with nothing in it that would break a line or steer a terminal."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: Sequence[str], most: int = 4) -> str:
    shown = ", ".join(map(quoted, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
