"""Opening a version 2 snapshot. It knew nothing of the rows' times."""

from typing import Any

from rpstream.monitor.state import State
from rpstream.monitor.stored.codecs import Source
from rpstream.monitor.stored.records import STATE


def read(tree: dict[str, Any], source: Source) -> State:
    state: State = STATE.read(tree | {"gaps": None}, source)
    return state
