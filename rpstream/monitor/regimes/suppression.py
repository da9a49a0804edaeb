"""Whether there is a reason to suppress a flag. `verdict.Suppression` names the reasons."""

from dataclasses import dataclass

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.each import PLACE
from rpstream.monitor.learning.model import Model
from rpstream.monitor.regimes.library import REJECTED, ROUTINE, Library

PAIR_INFLATION = 1.45  # the difference of two normal rows is the root of two as wide as one
MOST_LESSONS, MOST_TAUGHT = 64, 64  # and the rows kept of each
DETOUR = 1.3  # times the straight way between two regimes: the longest through a row that is on it


@dataclass(eq=False)
class Lesson:
    """Rows that the user called normal or, with none, a regime that they called a fault."""

    id: int
    rows: F64
    regime: int = 0  # whose standing it changed
    was: str = ""  # and what that had been

    @property
    def taught(self) -> bool:
        return len(self.rows) > 0


def lesson_for(row: F64, lessons: list[Lesson], model: Model, library: Library) -> tuple[Lesson, float] | None:
    """The lesson with a row that differs from this one by no more than noise, and the score of that difference.

    A difference is a dull test. So where the lesson has a regime that passes the taught row, it must pass this one too.
    """
    for lesson in (lesson for lesson in lessons if lesson.taught):
        scores = model.scores_alone(row - lesson.rows + model.centre) / PAIR_INFLATION
        if scores.min() > 1:
            continue
        pair = np.array([lesson.rows[scores.argmin()], row])
        own = (e.model.scores_alone(pair) for e in library.entries if e.standing == ROUTINE and e.lesson == lesson.id)
        rejected_since = (e.model for e in library.entries if e.standing == REJECTED and e.lesson > lesson.id)
        if not any(taught <= 1 < this for taught, this in own) and all(
            rejected.scores_alone(row[None])[0] > PAIR_INFLATION for rejected in rejected_since
        ):
            return lesson, float(scores.min())
    return None


def harmless_step(row: F64, steps: F32, model: Model) -> bool:
    """Whether the rules allow each of the `steps` that is over its limit."""
    over = np.abs(steps) > model.bounds.limit[PLACE["step"]]
    return bool(model.tolerances and model.tolerances.allows(row - model.checks.state_of("step").anchor)[over].all())


def in_transition(last: F64, row: F64, start: Model, goals: list[Model]) -> bool:
    """Whether a row lies between `start` and one of the `goals`, and is no further from that than the last row was."""
    for goal in goals:
        points = np.array([last, row, start.centre, row - start.centre + goal.centre])
        whitened = goal.covariance.apply(points, bool(np.isnan(points).any())).whitened
        before, now, whole, behind = np.sqrt(np.square(whitened, dtype=np.float64).mean(axis=1))  # noise is 1
        if now < before + 1 / np.sqrt(len(row)) and before < whole + 1 and now + behind < DETOUR * whole + 1:
            return True
    return False
