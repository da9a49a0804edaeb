"""What a monitor says: verdicts on rows, the channels behind them, and notices about the stream."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, overload

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.checks.each import CHECKS

Channel = str | int | float

# Why a row can be flagged, each with its sentence.
REASONS = {check.name: check.sees for check in CHECKS}
REASONS["unfamiliar"] = "the latest rows are unlike any from long ago"
UNFAMILIAR = 1 << len(CHECKS)
# A row's code is the checks that fired, as bits, or one of these.
WARMING_UP, INVALID, UNDECIDED = -1, -2, -3
# The columns of `Outcome.codes`. A regime of 0 is none.
CODE, PROJECTIONS, REGIME, MARKS = range(4)
# The marks, as bits: the stream is in a regime that is not routine; the row only repeats the last; it was excused.
ADOPTED, COPY, EXCUSED = 1, 2, 4
_STATUSES = {0: "regular", WARMING_UP: "warming_up", INVALID: "invalid", UNDECIDED: "undecided"}


@dataclass(slots=True)
class Verdict:
    """`status` is warming_up, regular, outlier, invalid or undecided. A `score` above 1 is an outlier."""

    status: str
    outlier: bool
    score: float
    projections: int
    reasons: tuple[str, ...]
    regime: int | None = None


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

    @classmethod
    def untested(cls, code: int, count: int, d: int) -> "Outcome":
        return cls(np.zeros(count), blank_codes(code, count), np.zeros((count, d), np.float32))

    def last(self) -> "Outcome":
        """A copy of the last row's."""
        return Outcome(self.scores[-1:].copy(), self.codes[-1:].copy(), self.deviations[-1:].copy())

    def verdict(self, index: int) -> Verdict:
        codes = self.codes
        return _verdict(
            self.scores.item(index), codes.item(index, CODE), codes.item(index, PROJECTIONS), codes.item(index, REGIME)
        )


def blank_codes(code: int, count: int) -> I64:
    codes = np.zeros((count, 4), np.int64)
    codes[:, CODE] = code
    return codes


@cache
def _reasons(code: int) -> tuple[str, ...]:
    return tuple(name for bit, name in enumerate(REASONS) if code >> bit & 1)


def _verdict(score: float, code: int, projections: int, regime: int) -> Verdict:
    if code > 0:
        return Verdict("outlier", True, score, projections, _reasons(code), regime)
    return Verdict(_STATUSES[code], False, score, projections, (), regime or None)


class Verdicts(Sequence[Verdict]):
    """The verdicts on a batch. They are held as arrays, and a `Verdict` is made only when one is asked for."""

    def __init__(self, outcome: Outcome, channels: Sequence[Channel] = (), index: Any = None) -> None:
        self._outcome, self._channels, self._index = outcome, channels, index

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
    def deviations(self) -> F32:
        """Rows by tested channels: what `Monitor.explain` would have said as each row came."""
        return self._outcome.deviations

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
        return map(_verdict, self.scores.tolist(), *self._outcome.codes.T[:MARKS].tolist())

    @overload
    def __getitem__(self, index: int) -> Verdict: ...
    @overload
    def __getitem__(self, index: slice) -> "Verdicts": ...
    def __getitem__(self, index: int | slice) -> "Verdict | Verdicts":
        if isinstance(index, slice):
            outcome = Outcome(*(array[index] for array in self._outcome))  # type: ignore[arg-type]
            return Verdicts(outcome, self._channels, None if self._index is None else self._index[index])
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
