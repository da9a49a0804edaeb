"""Whether there is a reason to suppress a flag. `verdict.Suppression` names the reasons."""

from dataclasses import dataclass

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.checks.each import PLACE
from rpstream.monitor.learning.model import Model
from rpstream.monitor.regimes.library import REJECTED, Library

PAIR_INFLATION = 1.45  # the difference of two normal rows is the root of two as wide as one
MOST_LESSONS, MOST_TAUGHT = 64, 64  # and the rows kept of each
LONGEST_WAY = 16  # rows
PROGRESS = 0.98  # each row on the way is at most this share as far from its goal as the last
DETOUR = 1.3  # and the way through it at most this much longer than the straight one
ARRIVING = 0.15  # of the way, within which a slow approach need show no progress
NOISE = 1.0  # in a distance, which is about that of a normal row from its centre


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
    """The lesson with a row that differs from this one by no more than noise, and the score of that difference."""
    for lesson in (lesson for lesson in lessons if lesson.taught):
        score = model.scores_alone(row - lesson.rows + model.centre).min() / PAIR_INFLATION
        rejected_since = (e for e in library.entries if e.standing == REJECTED and e.lesson > lesson.id)
        if score <= 1 and all(entry.model.scores_alone(row[None])[0] > PAIR_INFLATION for entry in rejected_since):
            return lesson, float(score)
    return None


def harmless_step(row: F64, steps: F32, model: Model) -> bool:
    """Whether the rules allow each of the `steps` that is over its limit."""
    over = np.abs(steps) > model.bounds.limit[PLACE["step"]]
    return bool(model.tolerances and model.tolerances.allows(row - model.checks.state_of("step").anchor)[over].all())


def on_its_way(last: F64, row: F64, active: Model, goals: list[Model]) -> bool:
    """Whether a row lies between home and another routine regime, and is nearer to that than the last row was."""
    for goal in goals:
        before, now, whole, behind = goal.distances(
            np.array([last, row, active.centre, row - active.centre + goal.centre])
        )
        nearer = now < PROGRESS * before + NOISE / np.sqrt(len(row))  # few channels make a distance unsteady
        if (nearer or now < ARRIVING * whole) and before < whole + NOISE and now + behind < DETOUR * whole + NOISE:
            return True
    return False
