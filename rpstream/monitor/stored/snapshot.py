"""Writing a monitor's state in the present version, and reading it in any.

A change to `records.py` or `models.py` after a release needs a new VERSION, a reader for the last one, and a fixture.
"""

import json

from rpstream.errors import InputError
from rpstream.monitor.covariance.model import whitened_width
from rpstream.monitor.state import State
from rpstream.monitor.stored import version1, version2
from rpstream.monitor.stored.codecs import Sink, Source
from rpstream.monitor.stored.container import pack, unpack
from rpstream.monitor.stored.models import axes_for
from rpstream.monitor.stored.records import STATE

VERSION = 3
_READERS = {1: version1.read, 2: version2.read, 3: STATE.read}


def dumps(state: State) -> bytes:
    sink = Sink()
    return pack(VERSION, STATE.write(state, sink), sink.arrays)


def loads(content: bytes, place: str) -> State:
    version, text, arrays = unpack(content, VERSION, place)
    try:
        source = Source(arrays)
        state: State = _READERS[version](json.loads(text), source)
        expected = axes_for(len(state.preparation.names)) if state.width else {}
        if state.engine and state.width:
            d = expected["d"]
            expected["whitened"] = d if state.options.published else whitened_width(d)
        if any(source.axes.get(axis, size) != size for axis, size in expected.items()):
            raise ValueError("its arrays do not fit its channels")
        return state
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError, MemoryError) as error:
        raise InputError(f"{place}: the snapshot is damaged: {error}") from None
