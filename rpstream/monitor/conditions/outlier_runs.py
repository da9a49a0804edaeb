"""Runs of flagged rows that are strong for this stream.

The window's checks see a small new band in a spectrum, and anything in a stream's first rows, long before any one
channel's residual does. But on real plants they also flag runs of harmless rows. So the statistic, an EWMA of the
logarithm of flagged rows' scores, is bounded, and has a limit from the stream's own past. Where runs are common that
limit is out of reach, and the long memory alone raises alarms.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.blame import band_around, worst_in_a_band
from rpstream.monitor.change import ADOPTED, OUTLIERS, RECOVERED, Change, Stage
from rpstream.monitor.expectation.block_maxima import BlockMaxima
from rpstream.monitor.expectation.prediction import FARTHEST
from rpstream.monitor.expectation.residuals import HOLD, SHORT_SPAN
from rpstream.monitor.policy import Policy
from rpstream.monitor.switches import ON
from rpstream.monitor.verdict import ADOPTED as AWAY
from rpstream.monitor.verdict import CODE, COPY, MARKS, REJECTED, Outcome

STRONGEST = 0.7  # the logarithm of a score of 2, so that two wild rows are no run
LEAST_LIMIT = 0.2  # three rows that score 2, or eight that score 1.4; chance runs in noise stay under half of it
MULTIPLE = 4.0
KEEP = 1 - 1 / SHORT_SPAN


@dataclass(eq=False)
class OutlierRuns:
    deviations: F32  # an EWMA over the flagged rows
    maxima: BlockMaxima
    level: float = 0.0  # as of the last flagged row
    calm: int = 0  # rows since then
    age: int = 0  # of the run
    usual: float = 0.0
    channel: int = -1  # the worst of the run that stands, if one does

    @classmethod
    def of(cls, d: int) -> Self:
        return cls(np.zeros(d, np.float32), BlockMaxima.of(1, 1))

    def advance(self, outcome: Outcome, rows: F64, policy: Policy, margin: float, on_axis: bool) -> list[Change]:
        """A change has no expected value yet."""
        changes: list[Change] = []
        done, codes = 0, outcome.codes
        for at in codes[:, CODE].nonzero()[0].tolist() if len(rows) > 1 or codes.item(CODE) else ():
            if not _counts(outcome, at):
                continue
            self._pass(outcome, done, at, policy, changes)
            self._add(outcome, at)
            rejected = codes.item(at, MARKS) & REJECTED  # the user has said that this is always a fault
            limit = min(margin, 1) * LEAST_LIMIT if rejected else margin * max(LEAST_LIMIT, MULTIPLE * self.usual)
            if self.channel < 0 and self.level > limit and ON.outlier_runs:
                profile = self.deviations
                j = self.channel = worst_in_a_band(profile) if on_axis else int(np.abs(profile).argmax())
                found = j, self.level / limit, rows[at, j], np.nan, outcome.deviations.item(at, j), self.age
                changes.append(Change(at, Stage.BEGAN, OUTLIERS, *found, band=band_around(profile, j)))
            if policy.adopts or self.channel < 0:
                self.maxima.present[:] = max(self.maxima.present.item(), self.level)
            self._count(1)
            self.calm, done = 0, at + 1
        self._pass(outcome, done, len(rows), policy, changes)
        return changes

    def accept(self) -> None:
        self.level, self.channel = 0.0, -1

    def _add(self, outcome: Outcome, at: int) -> None:
        fading = KEEP ** (self.calm + 1)
        self.age = self.age + self.calm + 1 if self.calm < SHORT_SPAN and self.level else 0
        self.level = fading * self.level + min(math.log(outcome.scores.item(at)), STRONGEST) / SHORT_SPAN
        self.deviations = fading * self.deviations + np.minimum(np.maximum(outcome.deviations[at], -FARTHEST), FARTHEST)

    def _pass(self, outcome: Outcome, start: int, stop: int, policy: Policy, changes: list[Change]) -> None:
        """Over rows that are not flagged."""
        if self.channel >= 0 and self.calm + stop - start >= HOLD:
            at = start + HOLD - self.calm - 1
            cause = ADOPTED if policy.adopts and outcome.codes[at, MARKS] & AWAY else RECOVERED
            changes.append(Change(at, Stage.ENDED, OUTLIERS, self.channel, 0.0, cause=cause))
            self.channel = -1
        self.calm += stop - start
        self._count(stop - start)

    def _count(self, rows: int) -> None:
        maxima = self.maxima
        while maxima.filled + rows >= maxima.length:
            rows -= maxima.rows_left
            maxima.present[:] = max(maxima.present.item(), 0)
            maxima.close_block()
            self.usual = maxima.usual_of_one()[0]
        maxima.filled += rows


def _counts(outcome: Outcome, at: int) -> bool:
    """Whether this row is flagged, is no repeat, and is not blamed on a counter, which has no expected value."""
    if outcome.codes.item(at, CODE) <= 0 or outcome.codes.item(at, MARKS) & COPY:
        return False
    return not math.isnan(outcome.expected.item(at, int(np.abs(outcome.deviations[at]).argmax())))
