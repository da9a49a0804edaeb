"""Reasons to let a flagged row pass: a rule allows it, it was taught, old rows vouch for it, or it is on its way."""

from dataclasses import dataclass

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.checks.each import PLACE
from rpstream.monitor.learning.model import Model
from rpstream.monitor.memory.old_rows import OldRows
from rpstream.monitor.memory.regimes import REJECTED, Entry, Library

PAIR_ROOM = 1.45  # the difference of two normal rows is the root of two as wide as one
APART = 256  # rows between two witnesses, so that they are two occasions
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
        score = model.scores_alone(row - lesson.rows + model.centre).min() / PAIR_ROOM
        rejected_since = (e for e in library.entries if e.standing == REJECTED and e.lesson > lesson.id)
        if score <= 1 and all(entry.model.scores_alone(row[None])[0] > PAIR_ROOM for entry in rejected_since):
            return lesson, float(score)
    return None


def harmless_step(row: F64, steps: F32, model: Model) -> bool:
    """Whether the rules allow each of the `steps` that is over its limit."""
    over = np.abs(steps) > model.bounds.limit[PLACE["step"]]
    return bool(model.leeway and model.leeway.allows(row - model.checks.state_of("step").anchor)[over].all())


def witnessed(row: F64, old: OldRows, judge: Entry, library: Library) -> float | None:
    """The score of a row that was normal on two earlier occasions, though the window no longer shows it."""
    model = judge.model
    witnesses, numbers = old.witnesses(row)
    if not _far_apart(numbers):
        return None
    differences, own = model.scores_alone(np.concatenate([row - witnesses + model.centre, witnesses])).reshape(2, -1)
    if model.leeway:  # a move that is harmless one way would let any row from before it stand witness
        differences = np.maximum(differences, model.scores_alone(witnesses - row + model.centre))
    # A witness that passes today would excuse any row just over a limit.
    agreeing = (differences <= PAIR_ROOM) & (own > 1)
    if not _far_apart(numbers[agreeing]):
        return None
    # A regime that still has these rows is the sharper judge, and it has refused this one.
    agreeing &= library.owners(witnesses, judge) == 0
    return float(differences.min() / PAIR_ROOM) if _far_apart(numbers[agreeing]) else None


def _far_apart(numbers: I64) -> bool:
    ordered = sorted(numbers.tolist())
    return len(ordered) >= 2 and ordered[-1] - ordered[0] >= APART


def on_its_way(last: F64, row: F64, home: Model, goals: list[Model]) -> bool:
    """Whether a row lies between home and another routine regime, and is nearer to that than the last row was."""
    for goal in goals:
        before, now, whole, behind = goal.distances(np.array([last, row, home.centre, row - home.centre + goal.centre]))
        nearer = now < PROGRESS * before + NOISE / np.sqrt(len(row))  # few channels make a distance unsteady
        if (nearer or now < ARRIVING * whole) and before < whole + NOISE and now + behind < DETOUR * whole + NOISE:
            return True
    return False
