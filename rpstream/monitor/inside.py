"""What rpstream's own front ends need of a monitor beyond its public names. Nothing else reads its private state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.blame import blame
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.options import Options
from rpstream.monitor.shaped import ShapedTest
from rpstream.monitor.verdict import Channel, Verdicts


class Inside:
    """A view of one monitor. It holds nothing itself, so make one wherever it is needed."""

    __slots__ = ("_monitor",)

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    @property
    def options(self) -> Options:
        return self._monitor._state.options

    @property
    def width(self) -> int:
        """The channels in a row as it comes, or 0 until that is known."""
        return self._monitor._state.width

    @property
    def names(self) -> list[Channel] | None:
        """`Monitor.channels` without the copy."""
        return self._monitor._state.names

    @property
    def layout(self) -> list[str] | int | None:
        """The channels that an input must have: their names, their number, or None for any."""
        return list(map(str, self.names)) if self.names else self.width or None

    def lay_out(self, width: int, names: Sequence[Channel] | None) -> None:
        """Fix the width and any names before the rows come."""
        self._monitor._state.set_layout(width, list(names) if names else None)

    @property
    def tested(self) -> list[Channel]:
        """The channels that the columns of `Verdicts.deviations` stand for."""
        return self._monitor._state.preparation.names

    @property
    def untested(self) -> list[Channel]:
        """Those of them that have too few values in the window."""
        engine = self._monitor._state.engine
        if not isinstance(engine, ShapedTest):
            return []
        return [self.tested[j] for j in np.flatnonzero(engine.shape.scales.gain == 0)]

    @property
    def attachment(self) -> dict[str, Any]:
        """JSON that a front end keeps in step with the monitor. It goes into the snapshot."""
        return self._monitor._state.attachment

    @property
    def rows_learned(self) -> int:
        """A count that changes whenever a row enters the window."""
        window = self._monitor._state.window
        return window.count if window else 0

    def window_rows(self) -> F64:
        """The reference rows as they were tested, oldest first."""
        window = self._monitor._state.window
        return window.rows() if window else np.empty((0, len(self.tested)))

    def as_tested(self, rows: F64) -> F64:
        """Rows in the terms of `Monitor.reference`: only the tested channels, after any preprocessing."""
        return self._monitor._state.preparation(np.array(rows, dtype=np.float64)).rows

    def blame(self, deviations: F32) -> dict[str, Any]:
        """The `channels` and `bands` of an event, from one row of `Verdicts.deviations`."""
        return blame(deviations, self.tested, self._monitor._state.preparation.on_axis)


def codes_of(verdicts: Verdicts) -> I64:
    """For each row, the checks that fired as bits, or one of the codes in `verdict.py`."""
    return verdicts._outcome.codes[:, 0]


def restore(content: bytes, place: str) -> Monitor:
    """`Monitor.from_bytes`, with errors that name `place`."""
    return Monitor._restore(content, place)
