"""What reading yields."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Position: TypeAlias = dict[str, Any]


class AxisMove(NamedTuple):
    shift: float  # the furthest that a point has moved, in steps
    resampled: bool  # or else only the labels moved, and the values are as they came


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive rows of one file. A new `Source` given `position` goes on just after them."""

    values: Floats  # rows x channels, C-contiguous, NaN where missing
    channels: list[str] | None = None
    times: list[str] | None = None  # "" for a row that has none
    labels: list[str] | None = None
    lines: Sequence[int] | None = None  # counted from 1; None where a row is not a line
    file: str = ""
    position: Position = field(default_factory=dict)
    batches: list[str] | None = None  # "" for a row that is in none
    units: list[str] | None = None  # "" for a channel that has none
    axis_move: AxisMove | None = None  # for the first rows after a recalibration

    def __len__(self) -> int:
        return len(self.values)

    def place(self, row: int) -> tuple[str, int | None]:
        """The file and line that a row of this block came from."""
        return self.file, None if self.lines is None else self.lines[row]

    def part(self, start: int, stop: int | None = None) -> "Block":
        """Some of the rows. The position is still that of the whole block."""
        rows = slice(start, stop)
        return replace(
            self,
            values=self.values[rows],
            times=self.times and self.times[rows],
            labels=self.labels and self.labels[rows],
            lines=self.lines and self.lines[rows],
            batches=self.batches and self.batches[rows],
            axis_move=None if start else self.axis_move,
        )


@dataclass(frozen=True)
class BadLine:
    """A line that gave no row or, where `line` is None, a file or the rest of one."""

    line: int | None
    cause: str
    file: str = ""
    position: Position = field(default_factory=dict, repr=False, compare=False)

    def __str__(self) -> str:
        return f"{self.file}: {self.cause}" if self.line is None else f"{self.file}, line {self.line}: {self.cause}"


@dataclass(frozen=True)
class Remark(BadLine):
    """A line of words: a footer if no row follows it, else a bad line."""

    numbers: int = 0  # how many it holds as well


@dataclass(frozen=True)
class BadPoint(BadLine):
    """A bad line of an upright table whose place on the axis is still known."""

    axis_value: float = math.nan


Item: TypeAlias = Block | BadLine


class NoRows(InputError):
    """The file holds no table, or none yet."""
