"""What a monitor says: verdicts on rows, the channels behind them, and notices about the stream."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from typing import Any, NamedTuple, overload

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.checks.each import CHECKS

Channel = str | int | float

# Why a row can be flagged, each with its sentence.
REASONS = {check.name: check.sees for check in CHECKS}
REASONS["unfamiliar"] = "it is suddenly far from all rows of long ago"
REASONS["state"] = "a code has never been seen before"
UNFAMILIAR, NEW_STATE = 1 << len(CHECKS), 2 << len(CHECKS)
# A row's code is the checks that fired, as bits, or one of these.
WARMING_UP, INVALID, UNDECIDED, IDLE = -1, -2, -3, -4
# The columns of `Outcome.codes`. A regime of 0 is none.
CODE, PROJECTIONS, REGIME, MARKS = range(4)
# The marks, as bits: the stream is in a regime that is not routine; the row only repeats the last; it follows a change
# between regimes that the user has approved; it is in a rejected regime. Above them is the place of any suppression.
ADOPTED, COPY, APPROVED, REJECTED, SUPPRESSED = 1, 2, 4, 8, 16
_STATUSES = {0: "regular", WARMING_UP: "warming_up", INVALID: "invalid", UNDECIDED: "undecided", IDLE: "idle"}


class Suppression(StrEnum):
    """Why a row that a check would flag is regular."""

    HARMLESS = "harmless"  # `least` or `direction` allows its move
    TAUGHT = "taught"  # it is within noise of a row that was taught
    INPUT = "input"  # an input moved, and the other channels read as they should for it
    TRANSITION = "transition"  # it is on the way from one routine regime to another

    @property
    def mark(self) -> int:
        return SUPPRESSED * _SUPPRESSIONS.index(self)


_SUPPRESSIONS = (None, *Suppression)


def suppression_of(marks: int) -> Suppression | None:
    return _SUPPRESSIONS[marks // SUPPRESSED]


@dataclass(slots=True)
class Verdict:
    """`status` is warming_up, regular, outlier, invalid, idle or undecided. A `score` above 1 is an outlier."""

    status: str
    outlier: bool
    score: float
    projections: int
    reasons: tuple[str, ...]
    regime: int | None = None
    suppressed: str | None = None


@dataclass(slots=True)
class Deviation:
    """How far a channel is from where it should be, in units of its noise; negative when it is low."""

    channel: Channel
    deviation: float


@dataclass(slots=True)
class Notice:
    """News about the stream rather than one row: `kind` is an event's, such as shift or regime."""

    kind: str
    row: int
    details: dict[str, Any]


@dataclass(slots=True)
class Regime:
    """One way of being normal. `standing` is routine, new or rejected, and `rows` counts all that it has had."""

    id: int
    rows: int
    visits: int
    standing: str


@dataclass(slots=True)
class Lesson:
    """`kind` is taught, with the number of `rows` kept, or rejected, with the `regime`."""

    id: int
    kind: str
    rows: int
    regime: int | None


class Outcome(NamedTuple):
    """Verdicts as arrays."""

    scores: F64
    codes: I64
    deviations: F32
    expected: F32  # in the units of a `Scale`

    @classmethod
    def untested(cls, code: int, count: int, d: int) -> "Outcome":
        return cls(np.zeros(count), blank_codes(code, count), np.zeros((count, d), np.float32), unknown(count, d))

    def part(self, rows: Any) -> "Outcome":
        return Outcome(self.scores[rows], self.codes[rows], self.deviations[rows], self.expected[rows])

    def last(self) -> "Outcome":
        """A copy of the last row's."""
        scores, codes, deviations, expected = self
        return Outcome(scores[-1:].copy(), codes[-1:].copy(), deviations[-1:].copy(), expected[-1:].copy())

    def verdict(self, index: int) -> Verdict:
        return _verdict(self.scores.item(index), *self.codes[index].tolist())


class Scale(NamedTuple):
    """From `Outcome.expected` to a channel's own units."""

    origin: F64
    unit: F64
    tolerance: F64


def unknown(count: int, d: int) -> F32:
    return np.full((count, d), np.nan, np.float32)


def blank_codes(code: int, count: int) -> I64:
    codes = np.zeros((count, 4), np.int64)
    codes[:, CODE] = code
    return codes


@cache
def _reasons(code: int) -> tuple[str, ...]:
    return tuple(name for bit, name in enumerate(REASONS) if code >> bit & 1)


def _verdict(score: float, code: int, projections: int, regime: int, marks: int) -> Verdict:
    if code > 0:
        return Verdict("outlier", True, score, projections, _reasons(code), regime)
    suppressed = _SUPPRESSIONS[marks // SUPPRESSED]
    return Verdict(_STATUSES[code], False, score, projections, (), regime or None, suppressed and suppressed.value)


class Verdicts(Sequence[Verdict]):
    """The verdicts on a batch. They are held as arrays, and a `Verdict` is made only when one is asked for."""

    def __init__(
        self, outcome: Outcome, channels: Sequence[Channel] = (), index: Any = None, scale: Scale | None = None
    ) -> None:
        self._outcome, self._channels, self._index, self._scale = outcome, channels, index, scale

    @property
    def scores(self) -> F64:
        return self._outcome.scores

    @property
    def outliers(self) -> Bools:
        return self._outcome.codes[:, 0] > 0

    @property
    def statuses(self) -> list[str]:
        return [_STATUSES.get(code, "outlier") for code in self._outcome.codes[:, 0].tolist()]

    @property
    def regimes(self) -> list[int | None]:
        """The id of the regime that judged each row, or None where it was not tested."""
        return [regime or None for regime in self._outcome.codes[:, REGIME].tolist()]

    @property
    def channels(self) -> list[Channel]:
        """The tested ones, which the columns of `deviations` and `expected` stand for."""
        return list(self._channels)

    @property
    def deviations(self) -> F32:
        """Rows by tested channels: what `Monitor.explain` would have said as each row came."""
        return self._outcome.deviations

    @property
    def expected(self) -> F64:
        """Rows by tested channels: what each should have read, in the units of `Monitor.reference`. NaN if unknown."""
        scale, expected = self._scale, self._outcome.expected.astype(np.float64)
        return expected if scale is None else scale.origin + scale.unit * expected

    @property
    def tolerance(self) -> F64:
        """Half the width of the usual band about `expected`: three times each channel's noise, as of the last row."""
        return np.where(np.isnan(self._outcome.expected), np.nan, self._scale.tolerance if self._scale else np.nan)

    def to_frame(self) -> Any:
        """A pandas data frame with one row a verdict, under the rows' own index or times.

        `channel` is the one that deviates most, and `deviation` says how far. A row that was not tested has neither.
        """
        columns: dict[str, Any] = {name: [getattr(v, name) for v in self] for name in Verdict.__annotations__}
        worst = np.abs(self.deviations).argmax(axis=1) if len(self) else np.zeros(0, int)
        sizes = self.deviations[np.arange(len(self)), worst].astype(np.float64)
        named = [self._channels[j] if size else None for j, size in zip(worst.tolist(), sizes, strict=True)]
        columns |= {"channel": np.array(named, dtype=object), "deviation": np.where(sizes == 0, np.nan, sizes)}
        return data_frame(columns, self._index)

    def __len__(self) -> int:
        return len(self.scores)

    def __iter__(self) -> Iterator[Verdict]:
        return map(_verdict, self.scores.tolist(), *self._outcome.codes.T.tolist())

    @overload
    def __getitem__(self, index: int) -> Verdict: ...
    @overload
    def __getitem__(self, index: slice) -> "Verdicts": ...
    def __getitem__(self, index: int | slice) -> "Verdict | Verdicts":
        if isinstance(index, slice):
            labels = None if self._index is None else self._index[index]
            return Verdicts(self._outcome.part(index), self._channels, labels, self._scale)
        return self._outcome.verdict(index)

    def __repr__(self) -> str:
        return f"<Verdicts: {len(self):,} rows, {self.outliers.sum():,} flagged>"


def data_frame(columns: dict[str, Any], index: Any = None) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("a data frame needs pandas: pip install pandas") from None
    if index is None:
        return pandas.DataFrame(columns).rename_axis("row")
    if not isinstance(index, pandas.Index):
        index = pandas.Index(index.to_list() if hasattr(index, "to_list") else index, name="time")
    return pandas.DataFrame(columns, index)
