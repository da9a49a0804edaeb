"""What a check is, and what it is given. Each file in `each/` builds one `Check`, and `each/__init__.py` lists them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

from scipy import special

from rpstream.monitor.arrays import F32, F64, Bools
from rpstream.monitor.checks.features import Sizes
from rpstream.monitor.covariance.model import Transformed


class Scope(IntEnum):
    """The rows that a check's statistic depends on."""

    ROW = 0
    PAIR = 1  # this one and the last
    AVERAGE = 2


class Blame(IntEnum):
    """The deviations that name the channels when a check is the strongest."""

    RESIDUALS = 0
    SPREADS = 1  # each channel against its own spread, wherever that is larger
    OWN = 2  # what the check left at the start of its `mine`


class Bounds(NamedTuple):
    """One entry a check. Near misses lie between the limit and the ceiling, and close calls just under the limit."""

    limit: F64
    ceiling: F64
    approach: F64


class Look(NamedTuple):
    """One row, as the kernels see it."""

    row: F64  # as it came, with NaN in a missing cell
    transformed: Transformed  # of the whole block, in which this row is at `place`
    place: int
    y: F32  # |projection - median| / MADN along each direction of the reservoir
    first: int  # the direction at which the sequential test starts
    a: float
    features: F32
    sizes: Sizes
    found: F32  # the statistics so far, one a check
    bounds: Bounds
    scratch: F32


class Outcome(NamedTuple):
    """What the checks together made of a row."""

    fired: int  # as bits
    taught: float  # how many rows have taught the checks, this one included; 0 if it is to teach nothing
    window: int


class Evidence(NamedTuple):
    """What a check starts from: rows in time order, and the out-of-sample features of the `chosen` ones."""

    rows: F64
    chosen: Bools
    features: F32
    sizes: Sizes


class Setting(NamedTuple):
    """What a check turns its learned sizes into scale factors with."""

    sizes: Sizes
    least_power: F32
    tested: F64  # 0 for a channel that is not
    spread: F64
    floor: F64
    centre_rows: int  # the rows that the centre was measured on


class Null(NamedTuple):
    """What is known of normal rows when limits are set."""

    rate: float
    rows: int
    d: int
    b: float
    limit: Mapping[str, float]  # as fitted, by check
    typical: Mapping[str, float]

    def student(self, chances: float) -> float:
        """The size that one of this many one-sided chances passes at the rate, under noise measured on `rows`."""
        return float(-special.stdtrit(self.rows, self.rate / chances))


class Stateless(NamedTuple):
    pass


def _stateless(evidence: Evidence) -> Stateless:
    return Stateless()


@dataclass(frozen=True)
class Check:
    name: str
    sees: str  # completes "It was flagged because ..."
    # How much larger than a band's its -log p must be. Checks on a whole row mostly fire together, and on
    # large faults only, so the false alarms are better spent on the ones that see small faults.
    penalty: float
    measure: Callable[..., float]  # a kernel of (state, look, mine, gross), where `mine` is scratch that is kept
    slowly: Callable[..., float]  # its obvious twin, of (state, look)
    floor: Callable[[Null], float]  # for a history that says little: the check was idle, or all rows were the same
    scope: Scope = Scope.ROW
    blame: Blame = Blame.RESIDUALS
    state: type = Stateless  # a named tuple of arrays
    start: Callable[[Evidence], Any] = _stateless
    stored: Mapping[str, str] = field(default_factory=dict)  # each array's stored name, type and axes, in turn
    remember: Callable[..., None] | None = None  # a kernel of (state, look, mine, its place in the list, outcome)
    refresh: Callable[[Any, Setting], None] | None = None  # a kernel too
    forget_order: Callable[[Any], None] | None = None  # the next row is no neighbour of the last
