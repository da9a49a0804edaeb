"""The options of the commands that talk to a daemon."""

from pathlib import Path
from typing import Annotated

import typer

from rpstream.errors import InputError
from rpstream.events.kinds import KINDS

Key = Annotated[Path | None, typer.Option(metavar="FILE", help="Your .key_secret file, for a secured daemon.")]
ServerKey = Annotated[Path | None, typer.Option(metavar="FILE", help="The secured daemon's .key file.")]
Timeout = Annotated[float, typer.Option(metavar="SECONDS", min=0.1, max=1e6, help="How long to wait for an answer.")]
Streams = Annotated[
    list[str] | None, typer.Option("--stream", metavar="NAME", help="Only this stream, or a pattern such as 'nir-*'.")
]
Kinds = Annotated[list[str] | None, typer.Option("--kind", metavar="KIND", help="Only this kind of event.")]

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def checked_kinds(kinds: list[str] | None) -> list[str]:
    journalled = [kind for kind in KINDS if kind != "heartbeat"]
    for kind in kinds or ():
        if kind not in journalled:
            raise InputError(f"--kind must be one of {', '.join(journalled)}, not {kind!r}")
    return kinds or []


def duration(text: str) -> float | None:
    """Seconds, or None if this is no duration.

    >>> duration("90s"), duration("1.5h"), duration("soon")
    (90.0, 5400.0, None)
    """
    number, unit = text[:-1], text[-1:]
    if unit not in _UNITS or not (number.isascii() and number.replace(".", "", 1).isdigit()):
        return None
    return float(number) * _UNITS[unit]
