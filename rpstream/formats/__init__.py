"""Files to rows: delimited text, instrument exports, arrays and sheets, alone, in a folder or still growing.

The names load on first use, so that the command line can describe its options without importing numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rpstream.formats.bytes.encoding import read_config_text
from rpstream.formats.options import ReadOptions

if TYPE_CHECKING:
    from rpstream.formats.cells.channels import align, spread
    from rpstream.formats.records import BadLine, Block, Position
    from rpstream.formats.reshaping.readings import Readings
    from rpstream.formats.source import Source
    from rpstream.formats.table import Table, read, read_table

__all__ = [
    "BadLine",
    "Block",
    "Position",
    "ReadOptions",
    "Readings",
    "Source",
    "Table",
    "align",
    "read",
    "read_config_text",
    "read_table",
    "spread",
]

_HOMES = {
    "BadLine": "records",
    "Block": "records",
    "Position": "records",
    "Readings": "reshaping.readings",
    "Source": "source",
    "Table": "table",
    "align": "cells.channels",
    "read": "table",
    "read_table": "table",
    "spread": "cells.channels",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
