"""Opening a version 2 snapshot. It knew nothing of the rows' times, of expected values or of alarms.

Its regimes, lessons and rules stay as they are. The long memory starts from the present routine regime's window, and
takes in the old rows of routine regimes.
"""

from typing import Any

import numpy as np

from rpstream.monitor.arrays import F64
from rpstream.monitor.conditions import flat
from rpstream.monitor.conditions.watches import Watches
from rpstream.monitor.engines.whitened import WhitenedTest
from rpstream.monitor.expectation.model import in_units
from rpstream.monitor.state import State
from rpstream.monitor.stored.alarms import CLIPPED, REPEATS
from rpstream.monitor.stored.codecs import Array, Source
from rpstream.monitor.stored.records import STATE
from rpstream.monitor.verdict import ADOPTED, COPY, MARKS


def read(tree: dict[str, Any], source: Source) -> State:
    engine, carried, watches = tree["engine"], tree["carried"], tree["watches"]
    added = {"gaps": None, "memory": None, "darkness": None, "idle": False, "watches": None}
    added |= {"options": tree["options"] | {"sensitivity": "normal", "derivative_crosses_holes": True}}
    added |= {"carried": carried and carried | {"before": {"shape": carried["last"]["shape"]}}}
    if engine and engine["class"] == "ShapedTest":
        added["engine"] = engine | {"trail": engine["trail"] | {"approved_until": 0}}
    state: State = STATE.read(tree | added, source)
    if state.carried:
        state.carried.before[:] = np.nan
    if watches:
        state.watches = _watches(watches, source, len(state.preparation.names))
    if isinstance(state.engine, WhitenedTest):
        grow_memory(state, state.engine.active.model.window.rows(), _old_rows(engine["old_rows"]["kept"], source))
    return state


def grow_memory(state: State, latest: F64, old: F64 | None = None) -> None:
    state.share_options()
    state.start_memory(latest)
    if state.memory and old is not None and len(old):
        state.memory.sample.admit(in_units(old, state.memory.origin, state.memory.unit), np.arange(len(old)), 0)
        state.memory.sample_changed()


def carry_over_flat(watches: Watches, node: dict[str, Any], source: Source) -> None:
    state = watches.flat.state
    state[[flat.LAST, flat.REST, flat.ALLOWED, flat.MOVES]] = Array("f8 4 d").read(node["state"], source)
    state[flat.STILL] = state[flat.REST]
    state[flat.DUE] = np.where(state[flat.REST] < state[flat.ALLOWED], state[flat.ALLOWED], np.inf)


def _watches(node: dict[str, Any], source: Source, d: int) -> Watches:
    watches, outcome = Watches.of(d), node["repeats"]["outcome"]
    outcome = outcome and outcome | {"expected": {"shape": [1, d]}}
    watches.repeats = REPEATS.read(node["repeats"] | {"outcome": outcome}, source)
    if watches.repeats.outcome:
        watches.repeats.outcome.expected[:] = np.nan
        watches.repeats.outcome.codes[:, MARKS] &= ADOPTED | COPY
    watches.clipped = CLIPPED.read(node["clipped"] | {"calm": 0}, source)
    carry_over_flat(watches, node["flat"], source)
    return watches


def _old_rows(node: dict[str, Any], source: Source) -> F64:
    numbers, regimes = (Array("i8 kept").read(node[name], source) for name in ("numbers", "regimes"))
    rows = Array("f8 d").read(node["origin"], source) + Array("f4 kept d").read(node["rows"], source)
    return rows[(numbers >= 0) & (regimes < 0)]
