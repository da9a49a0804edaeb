"""Opening a version 1 snapshot. Its one model becomes a routine regime, with no warm-up.

The checks have changed since, so they are measured again on the stored window. The stored statistics still inform the
limits, and a held shift and the watch on flat channels go on.
"""

from typing import Any

import numpy as np

from rpstream.monitor.checks.each import PLACE
from rpstream.monitor.checks.runs import RUN, hold_in_shift
from rpstream.monitor.conditions.watches import Watches
from rpstream.monitor.engines.whitened import WhitenedTest
from rpstream.monitor.learning.model import Model
from rpstream.monitor.options import FEWEST_ROWS, Options
from rpstream.monitor.regimes.library import NEW, ROUTINE, Library
from rpstream.monitor.regimes.sensitivity_loss import Baseline
from rpstream.monitor.state import State
from rpstream.monitor.stored import version2
from rpstream.monitor.stored.codecs import Array, Source
from rpstream.monitor.stored.models import PAIR, WINDOW

_CHECKS = ("sequential", "radius", "channel", "band", "mode", "step", "sustained", "scatter")
_SHIFTING, _ANCHOR = 1, 0  # places in the checks' `memory` and `channels`


def read(tree: dict[str, Any], source: Source) -> State:
    engine, options = tree["engine"], tree["options"] | {"rules": [], "dropped": None}
    whitened = engine is not None and engine["class"] == "ShapedTest"
    added = {"options": options, "watches": None, "carried": None, "engine": None if whitened else engine}
    state = version2.read(tree | added, source)
    if whitened:
        state.engine = _test(engine, source, state.options)
        state.watches = Watches.of(len(state.engine.floor))
        version2.carry_over_flat(state.watches, tree["flat"], source)
        version2.grow_memory(state, state.engine.active.model.window.rows())
    return state


def _test(node: dict[str, Any], source: Source, options: Options) -> WhitenedTest:
    window, recent = (WINDOW.read(node[name], source) for name in ("window", "recent"))
    given, floor = (Array("f8 d").read(node[name], source) for name in ("given_floor", "floor"))
    rows, weights = window.rows(), window.weights[window.latest()]
    model = Model.seeded(
        rows, options, floor, weights if 2 * np.count_nonzero(weights == 1) > len(rows) else None, bool(node["fixed"])
    )
    model.pair, model.calibrated_for = PAIR.read(node["pair"], source), int(node["calibrated_for"])
    model.clock.fixed = bool(node["fixed"])
    _inherit_history(model, node["limits"], source, options)
    library = Library([])
    active = library.add(model, ROUTINE)
    active.rows += int(node["seen"])
    active.baseline = Baseline.of(model) if node["baseline"] else None
    test = WhitenedTest.of(library, active, len(rows), options, given)
    model.checks.state_of("step").anchor[:] = Array("f8 5 d").read(node["checks"]["channels"], source)[_ANCHOR]
    if not options.policy.adopts:
        latest = recent.rows()
        test.recent.window.append(latest)
        if Array("f8 13").read(node["checks"]["memory"], source)[_SHIFTING] and recent.n >= FEWEST_ROWS:
            held = recent.rows(max(node["seen"] - node["shift_at"], RUN))
            test.move(active, library.add(model.warm_start(held, options), NEW))
            test.recent.told = test.provisional_id
            hold_in_shift(model.checks.runs)
    return test


def _inherit_history(model: Model, node: dict[str, Any], source: Source, options: Options) -> None:
    """Up to 4,096 rows' statistics say more of the tails than one window does. A new check repeats the window's."""
    history, count = Array("f4 8 old_history").read(node["history"], source), int(node["count"])
    order = np.arange(max(count - history.shape[1], min(node["seeds"], count - node["seeds"])), count)
    if len(order) > model.limits.count:
        statistics = model.limits.history[:, np.arange(len(order)) % model.limits.count].T.copy()
        statistics[:, [PLACE[name] for name in _CHECKS]] = history.take(order, axis=1, mode="wrap").T
        model.limits.append(statistics)
        model.change_rate(options.false_alarm_rate)
