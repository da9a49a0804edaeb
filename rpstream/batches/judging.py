"""A stream of batches: verdicts on its rows, and notices of its batches' alarms and ends."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rpstream.batches import stored
from rpstream.batches.reference import attached
from rpstream.batches.running import Finding, RunningBatch
from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import CODE, INVALID, REASONS, UNDECIDED, Notice, Outcome, Verdicts

URGENT = {"trajectory", "jump", "unfinished", "unreadable"}
_FLAGGED = 1 << list(REASONS).index("sustained")


class Judged(NamedTuple):
    verdicts: Verdicts
    values: F64  # as they were tested
    stages: I64  # -1 for a row in no batch
    names: Sequence[str]


class BatchJudge:
    """Reads the running batch from the monitor, and writes it back after each call. So make one where it is needed."""

    def __init__(self, monitor: Monitor) -> None:
        kept = attached(monitor)
        assert kept
        self._inside, self._kept, self.model = Internal(monitor), kept, stored.model_in(kept["model"])
        self.tested = self._inside.tested
        self.running: RunningBatch | None = stored.loads(kept["running"]) if kept["running"] else None
        self.notices: list[Notice] = []
        self._limits = self.model.limits()

    def update(self, rows: F64, names: Sequence[str] | None, first: int) -> Judged:
        """`first` is the number of the first row. With no `names`, the rows go on as the last did."""
        values = self._inside.usable(rows) if len(rows) else np.empty((0, len(self.tested)))
        names = [self.running.name if self.running else ""] * len(rows) if names is None else names
        stages, scores = np.full(len(rows), -1), np.zeros(len(rows))
        for at, name in enumerate(names):
            if self.running and self.running.name != name:
                self._end(first + at, first + at - 1)
            if name:
                running = self.running = self.running or RunningBatch.begin(name, self.model)
                if finding := running.take(values[at], self.model, self._limits):
                    self._page(running, finding, first + at, first + at)
                stages[at], scores[at] = running.position.stage, running.score
        self._keep()
        return Judged(self._verdicts(values, stages, scores), values, stages, names)

    def end(self, row: int) -> None:
        """This was the running batch's last row."""
        self._end(row, row)
        self._keep()

    def _verdicts(self, values: F64, stages: I64, scores: F64) -> Verdicts:
        outcome, invalid = Outcome.untested(0, *values.shape), np.isnan(values).all(axis=1)
        tested = (stages >= 0) & ~invalid
        residuals = self.model.course.trajectory.residuals(values[tested], stages[tested])
        outcome.scores[tested], outcome.deviations[tested] = scores[tested], np.nan_to_num(residuals).clip(-1e30, 1e30)
        outcome.codes[:, CODE] = np.select([stages < 0, invalid, scores > 1], [UNDECIDED, INVALID, _FLAGGED])
        return Verdicts(outcome, self.tested)

    def _keep(self) -> None:
        self._kept["running"] = stored.dumps(self.running) if self.running else ""

    def _end(self, row: int, last_row: int) -> None:
        if (batch := self.running) is None:
            return
        if finding := batch.end(self.model, self._limits):
            self._page(batch, finding, row, last_row)
        first_row, worst, self.running = last_row + 1 - batch.rows, batch.worst, None
        details = {"batch": batch.name, "rows": batch.rows, "first_row": first_row, "last_row": last_row}
        details |= {"score": worst.score, "verdict": "abnormal" if batch.reasons else "normal"}
        details |= {"progress": round(1 - self.model.course.undone(batch.position), 3)}
        if not batch.reasons:
            self.notices.append(Notice("batch", row, details | {"reasons": [], "channels": []}))
            return
        fault = self._fault(batch, worst, first_row)
        self.notices.append(
            Notice("batch", row, details | {name: fault[name] for name in ("reasons", "peak_row", "channels")})
        )
        self.notices.append(Notice("alarm", row, fault | {"state": "cleared", "cause": "end of batch"}))

    def _page(self, batch: RunningBatch, finding: Finding, row: int, last_row: int) -> None:
        """A batch has one alarm, which escalates once if it began as a matter of pace."""
        first_row, earlier = last_row + 1 - batch.rows, set(batch.reasons[: batch.reasons.index(finding.reason)])
        if earlier & URGENT or (earlier and finding.reason not in URGENT):
            return
        change = {
            "state": "escalated" if earlier else "raised",
            "priority": "high" if finding.reason in URGENT else "low",
        }
        start = {"first_row": first_row + min(batch.calm_at, finding.row)}
        self.notices.append(Notice("alarm", row, self._fault(batch, finding, first_row) | change | start))

    def _fault(self, batch: RunningBatch, finding: Finding, first_row: int) -> dict[str, Any]:
        tested, reasons = self.tested, list(dict.fromkeys([finding.reason, *batch.reasons]))
        channels = [
            {
                "channel": tested[c.channel],
                "deviation": float(f"{c.deviation:.4g}"),
                "value": c.value,
                "expected": c.expected,
            }
            for c in finding.culprits
        ]
        peak = {"peak": batch.worst.score, "peak_row": first_row + batch.worst.row}
        return {"condition": "batch", "batch": batch.name, "reasons": reasons, "channels": channels, **peak}
