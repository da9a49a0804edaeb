"""What rpstream's own front ends need of a monitor beyond its public names. Nothing else reads its private state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, bytes_of
from rpstream.monitor.blame import blame
from rpstream.monitor.engines.whitened import WhitenedTest
from rpstream.monitor.intake.gaps import Gaps
from rpstream.monitor.monitor import Monitor, Reference
from rpstream.monitor.options import Options
from rpstream.monitor.verdict import CODE, MARKS, Channel, Verdicts


class Internal:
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
        state = self._monitor._state
        if not isinstance(state.engine, WhitenedTest):
            return []
        gain = state.engine.model(state.options).covariance.scales.inv_scale
        return [
            self.tested[j]
            for j in np.flatnonzero(gain == 0)
            if j not in (*state.preparation.muted, *state.preparation.states)
        ]

    @property
    def muted(self) -> list[Channel]:
        """Those of them that `retune` has excluded."""
        return [self.tested[j] for j in self._monitor._state.preparation.muted]

    @property
    def regime(self) -> int | None:
        """The one that the stream is in."""
        engine = self._monitor._state.engine
        return engine.present.id if isinstance(engine, WhitenedTest) else 1 if engine else None

    def reference(self, regime: int | None) -> Reference:
        """Of this regime or, where that is forgotten, of the last routine one."""
        engine = self._monitor._state.engine
        if not isinstance(engine, WhitenedTest):
            return self._monitor.reference()
        entry = next((entry for entry in engine.library.entries if entry.id == regime), engine.active)
        return Reference._of(entry.model.window, self.tested)

    @property
    def bytes(self) -> int:
        """The memory that its arrays take."""
        return bytes_of(self._monitor._state)

    @property
    def has_counters(self) -> bool:
        ruling = self._monitor._state.preparation.ruling if self.width else None
        return bool(ruling and ruling.counter.any())

    def teach(self, rows: F64, before: F64 | None) -> int:
        """`Monitor.teach` for rows that do not follow each other, each with the row `before` it."""
        if before is None:
            return self._monitor.teach(rows)
        pairs = np.stack([before, rows], axis=1, dtype=np.float64).reshape(2 * len(rows), -1)
        return self._monitor._teach(pairs, slice(1, None, 2))

    def standing_alarm(self) -> dict[str, Any] | None:
        """At its worst so far, as a notice's details."""
        state = self._monitor._state
        if not state.watches:
            return None
        ends = state.memory.as_if_ended() if state.memory else []
        return state.watches.alarm.at_its_worst(ends, state.rows_seen - 1, self.tested, state.preparation.on_axis)

    def adopt_gaps(self, stored: dict[str, Any]) -> None:
        """Go on from what a front end of release 0.2 knew of the rows' times."""
        self._monitor._state.gaps = Gaps(**stored)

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
        state = self._monitor._state
        return state.preparation(np.array(rows, dtype=np.float64), state.carried, state.darkness).rows

    def as_learned(self, rows: F64) -> F64:
        """The same for the batch that the monitor has just learned, whose counters have moved on since."""
        state = self._monitor._state
        return state.preparation(np.array(rows, dtype=np.float64), state.carried_before, state.darkness).rows

    def usable(self, rows: F64) -> F64:
        """`as_tested`, with NaN all through an invalid row."""
        prepared = self._monitor._state.preparation(np.array(rows, dtype=np.float64))
        return prepared.rows if prepared.valid is None else np.where(prepared.valid[:, None], prepared.rows, np.nan)

    def blame(self, deviations: F32) -> dict[str, Any]:
        """The `channels` and `bands` of an event, from one row of `Verdicts.deviations`."""
        return blame(deviations, self.tested, self._monitor._state.preparation.on_axis)


def codes_of(verdicts: Verdicts) -> I64:
    """For each row, the checks that fired as bits, or one of the codes in `verdict.py`."""
    return verdicts._outcome.codes[:, CODE]


def marks_of(verdicts: Verdicts) -> I64:
    """For each row, the marks in `verdict.py` as bits."""
    return verdicts._outcome.codes[:, MARKS]


def restore(content: bytes, place: str) -> Monitor:
    """`Monitor.from_bytes`, with errors that name `place`."""
    return Monitor._restore(content, place)
