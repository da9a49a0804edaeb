"""How a reference's rows fared when each was judged without itself."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from rpstream.monitor.arrays import F64, I64

CONFIDENCE = 0.9  # one-sided, as is usual for a bound on a failure rate


class Flagged(NamedTuple):
    """The rows of one model's window that were over a limit, held out, and how many were judged."""

    rows: F64
    scores: F64
    apart: F64  # those of a cluster that was kept
    judged: int


@dataclass(frozen=True)
class SelfCheck:
    """A reference against itself.

    Of its `rows` that could be judged, the `suspects` were flagged by a model fitted without them. They are counted
    from 0, worst first, with their `scores`. If they are good, expect `false_alarm_rate` on rows like the reference's.
    So few rows cannot rule out a rate as high as `at_most`, at 90% confidence. The rows `apart` are a group of
    their own, too many to be a slip, and were taken as normal.
    """

    rows: int
    suspects: list[int]
    scores: list[float]
    apart: list[int]
    false_alarm_rate: float
    at_most: float

    @classmethod
    def _of(cls, found: Iterable[Flagged], rows: F64, places: I64, rate: float) -> Self:
        """`places` are where the `rows` stood in what the user gave."""
        parts, scores = list(found), dict[int, float]()
        for part in parts:
            for row, score in zip(part.rows, part.scores.tolist(), strict=True):
                scores |= dict.fromkeys(places[_find(row, rows)].tolist(), score)
        apart = sorted({int(places[i]) for part in parts for row in part.apart for i in _find(row, rows)} - set(scores))
        judged, flagged = sum(part.judged for part in parts), sum(len(part.rows) for part in parts)
        suspects, expected = sorted(scores, key=lambda place: -scores[place]), max(flagged / judged, rate)
        at_most = float(special.betaincinv(flagged + 1, max(judged - flagged, 1), CONFIDENCE))  # Clopper and Pearson
        return cls(judged, suspects, [scores[place] for place in suspects], apart, expected, max(at_most, expected))

    def __str__(self) -> str:
        rate, most = (f"{float(f'{100 * share:.2g}'):g}%" for share in (self.false_alarm_rate, self.at_most))
        found, expect, count = f"none of {self.rows:,} rows looks wrong", "Expect", len(self.suspects)
        if count:
            found = f"{count:,} of {self.rows:,} rows look{'s' * (count == 1)} wrong: {_listed(self.suspects)}"
            expect = "If all are good, expect"
        text = f"Against itself, {found}. {expect} about {rate} false alarms; so few rows cannot rule out {most}."
        if self.apart:
            text += f" {len(self.apart):,} rows are a group apart, and their like will pass: {_listed(self.apart)}."
        return text


def _find(row: F64, rows: F64) -> list[int]:
    column = int(np.isnan(row).argmin())
    alike = np.flatnonzero(rows[:, column] == row[column]).tolist()
    return [i for i in alike if np.array_equal(rows[i], row, equal_nan=True)]


def _listed(places: list[int]) -> str:
    return ", ".join(map(str, places[:8])) + " and more" * (len(places) > 8) + " (counted from 0)"
