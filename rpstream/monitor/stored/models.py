"""How the parts of one regime's model are stored: its window, covariance, reservoir, checks and limits.

The stored names are those of the released versions, and stand for the fields in their order.
"""

from typing import Any

from rpstream.method.calibration import Constants
from rpstream.monitor.checks.check import Bounds
from rpstream.monitor.checks.checks import Checks
from rpstream.monitor.checks.each import CHECKS
from rpstream.monitor.checks.features import Sizes, count_features
from rpstream.monitor.checks.limits import Limits
from rpstream.monitor.checks.runs import Runs
from rpstream.monitor.covariance.model import FullCovariance, LowRankCovariance, Scales
from rpstream.monitor.stored.codecs import BOOL, FLOAT, INT, OneOf, Record, Row, Sink, Source
from rpstream.monitor.window.reservoir import Reservoir
from rpstream.monitor.window.rows import Window


class _States:
    """Each check's state, under the check's name and as its own file lays it out."""

    def __init__(self) -> None:
        self._records = {check.name: Record(check.state, "", **check.stored) for check in CHECKS}

    def write(self, value: Any, sink: Sink) -> Any:
        pairs = zip(self._records.items(), value, strict=True)
        return {name: record.write(state, sink) for (name, record), state in pairs}

    def read(self, node: Any, source: Source) -> Any:
        return tuple(record.read(node[name], source) for name, record in self._records.items())


class _Scales(Record):
    def read(self, node: Any, source: Source) -> Any:
        return super().read({"spiky": False} | node, source)  # version 1 knew of no spikes


def axes_for(d: int) -> dict[str, int]:
    """The sizes that follow from the number of tested channels."""
    return {"d": d, "features": count_features(d), "checks": len(CHECKS)}


PAIR = Row(FLOAT, FLOAT, make=Constants)
WINDOW = Record(Window, "slots", values="f8 slots d", missing="? slots d", weights="f8 slots", count=INT)
RESERVOIR = Record(
    Reservoir,
    "slots",
    directions="f4 whitened directions",
    rows="f4 slots whitened",
    projected="f4 directions slots",
    median="f4 directions",
    madn="f4 directions",
    count=INT,
    renewals=INT,
)
_SCALES = _Scales(Scales, centre="f8 d", gain="f8 d", spread="f8 d", slow_share="f8 d", spiky=BOOL)
COVARIANCE = OneOf(
    FullShape=Record(FullCovariance, scales=_SCALES, whitener="f4 d d", predictor="f4 d d", precision="f8 d d"),
    ModalShape=Record(
        LowRankCovariance,
        "modes tracked",
        scales=_SCALES,
        basis="f4 d modes",
        variances="f8 modes",
        to_modes="f4 d modes",
        from_modes="f4 2 modes d",
        gains="f4 3 d",
        subspace="f4 d tracked",
        noise="f8 d",
    ),
)
CHECKS_STATE = Record(
    Checks,
    sizes=Record(Sizes, gain="f4 features", power="f4 features", reach="f4 features", trust="f4 d"),
    states=_States(),
    runs=Record(Runs, flags="i8 1", shifting="i8 1", streak="i8 1", culprit="i8 1", over_share="f8 checks"),
    taught="i8 1",
    centre="f8 d",
    spread_gain="f8 d",
)
LIMITS = Record(
    Limits,
    "history",
    history="f4 checks history",
    bounds=Record(Bounds, limit="f8 checks", ceiling="f8 checks", approach="f8 checks"),
    typical="f8 checks",
    misses="f8 2 checks",
    given=BOOL,
    count=INT,
    fitted_at=INT,
    seeds=INT,
    restless=FLOAT,
)
