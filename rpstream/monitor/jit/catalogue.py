"""Every kernel that Python calls, with its arguments' types, so that it can be compiled before any row needs it.

`scripts/kernel_catalogue` writes the list, and a test keeps it true. A kernel that it lacks is compiled when called.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from rpstream.monitor.jit.signatures import decode, named

FILE = Path(__file__).with_name("catalogue.jsonl")


class Entry(NamedTuple):
    kernel: Any
    types: tuple[Any, ...]


def entry_of(line: str) -> Entry:
    found = json.loads(line)
    return Entry(named(found["kernel"]), tuple(map(decode, found["types"])))


def entries(only_usual: bool = False) -> dict[Entry, str]:
    """Each with its line, the slowest to compile first. The usual ones are those that streams of all widths need."""
    found = {}
    for line in FILE.read_text().splitlines():
        if not only_usual or json.loads(line)["usual"]:
            with suppress(ImportError, AttributeError, KeyError):  # a developer has since changed it
                found[entry_of(line)] = line
    return found
