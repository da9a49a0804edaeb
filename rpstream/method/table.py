"""Calibration tables: stored pairs (a, b) as JSON text."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from rpstream.errors import InputError
from rpstream.method.calibration import Constants

FORMAT = "rpstream calibration"
VERSION = 1


class Entry(NamedTuple):
    """The pair for `n` rows of `d` channels."""

    n: int
    d: int
    a: float
    b: float


def dump_table(entries: Iterable[Entry], settings: Mapping[str, Any]) -> str:
    """`settings` records how the pairs were made; a monitor reads only the pairs."""
    pairs = [entry._asdict() for entry in entries]
    return json.dumps({"format": FORMAT, "version": VERSION, "settings": settings, "pairs": pairs}, indent=1) + "\n"


def parse_table(content: bytes, place: str) -> list[Entry]:
    try:
        table = json.loads(content)
        if table["format"] != FORMAT:
            raise KeyError("format")
        newer = table["version"] > VERSION
        entries = [] if newer else [_entry(pair) for pair in table["pairs"]]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(
            f"{place}: not a calibration table, or a damaged one; `rpstream calibrate` makes one"
        ) from None
    if newer:
        raise InputError(f"{place}: a version {table['version']} table needs a newer rpstream")
    if not entries:
        raise InputError(f"{place}: the calibration table holds no pairs")
    for entry in entries:
        if not 0 < entry.a <= entry.b < math.inf:
            raise InputError(f"{place}: the pair for n={entry.n}, d={entry.d} does not satisfy 0 < a <= b")
    return entries


def _entry(pair: Mapping[str, Any]) -> Entry:
    return Entry(int(pair["n"]), int(pair["d"]), float(pair["a"]), float(pair["b"]))


def look_up(entries: Iterable[Entry], n: int, d: int) -> Constants | None:
    """The pair for the largest tabled size up to `n`. Since b falls as n grows, that errs towards silence."""
    found = max((entry for entry in entries if entry.d == d and entry.n <= n), default=None)
    return found and Constants(found.a, found.b)
