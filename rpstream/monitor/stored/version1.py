"""Opening a version 1 snapshot. Its one model becomes a routine regime.

The checks kept their state in another form, so they are measured again on the stored window.
"""

from typing import Any

import numpy as np

from rpstream.monitor.shaped import ShapedTest
from rpstream.monitor.state import State
from rpstream.monitor.stored.codecs import Maybe, Source
from rpstream.monitor.stored.models import WINDOW
from rpstream.monitor.stored.records import BASELINE, STATE


def read(tree: dict[str, Any], source: Source) -> State:
    engine = tree["engine"]
    if engine is None or engine["class"] == "PublishedTest":
        return STATE.read(tree, source)
    state: State = STATE.read(tree | {"engine": None}, source)
    window = WINDOW.read(engine["window"], source)
    test = ShapedTest.start(window.rows(), state.options, np.array(state.preparation.floor), [], engine["fixed"])
    test.baseline = Maybe(BASELINE).read(engine["baseline"], source)
    state.engine = test
    return state
