"""The library of regimes: their standing, which of them a row or a run belongs to, and what is forgotten first."""

from dataclasses import dataclass

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64, I64, bytes_of
from rpstream.monitor.learning.model import FEWEST_OWN, Model
from rpstream.monitor.options import Options
from rpstream.monitor.policy import LONG_STAY
from rpstream.monitor.regimes.sensitivity_loss import Baseline
from rpstream.monitor.switches import ON

ROUTINE, NEW, REJECTED = "routine", "new", "rejected"
ACCEPTED = -1  # in place of a lesson's id
VISITS = 3  # twice may be one fault and its relapse
MOST_REGIMES = 16  # each flagged row is scored by every routine one
LONG_AWAY = 4096  # rows, after which a routine regime is thinned too
WHOLE_MODELS = 3.5  # the library may take as much memory as this many
SWITCH_PENALTY = 1.0  # in log-likelihood a row; two fits of one cloud differ by less
FITTING_SHARE = 0.7  # of a run's rows must pass a regime's checks; the rest may be on the way there


@dataclass(eq=False)
class Entry:
    id: int
    model: Model
    standing: str
    rows: int = 0
    visits: int = 1
    baseline: Baseline | None = None
    lesson: int = 0  # that gave it its standing, or ACCEPTED
    left_at: int = 0  # the stream's count of rows

    @property
    def has_earned_routine(self) -> str | None:
        """Why a new regime would become routine under `adapt`, if it would."""
        if self.standing != NEW or not self.model.sharp:
            return None
        return "visits" if self.visits >= VISITS else "stay" if self.rows >= LONG_STAY else None


@dataclass(eq=False)
class Library:
    entries: list[Entry]  # the one that was entered last comes last
    last_id: int = 0

    def __getitem__(self, number: int) -> Entry:
        for entry in self.entries:
            if entry.id == number:
                return entry
        known = ", ".join(str(number) for number in sorted(entry.id for entry in self.entries))
        raise InputError(f"there is no regime {number!r}; the monitor remembers {known}")

    def add(self, model: Model, standing: str) -> Entry:
        self.last_id += 1
        self.entries.append(Entry(self.last_id, model, standing, model.window.n))
        return self.entries[-1]

    def enter(self, entry: Entry, options: Options) -> None:
        self.entries.remove(entry)
        self.entries.append(entry)
        entry.model.wake(options)

    def routine(self, besides: Entry) -> list[Entry]:
        return [entry for entry in self.entries if entry.standing == ROUTINE and entry is not besides]

    def match(self, run: F64, present: Entry) -> Entry | None:
        """The other regime, of any standing, that a run of rows belongs to. A rejected one comes first."""
        others = [entry for entry in self.entries if entry is not present]
        rejected = [entry for entry in others if entry.standing == REJECTED]
        found = most_likely(run[None], rejected, present)[0] or most_likely(run[None], others, present)[0]
        return self[int(found)] if found else None

    def owners(self, runs: F64, present: Entry) -> I64:
        """For each run, the id of the other routine regime that it belongs to, or 0."""
        return most_likely(runs, [entry for entry in self.routine(present) if entry.model.sharp], present)

    def trim(self, in_use: list[Entry], seen: int, options: Options) -> None:
        """Thin the regimes that were left longest ago. Then forget: new ones first, and the user's own last."""
        idle = [entry for entry in self.entries if entry not in in_use]
        may_be_over = len(self.entries) > 2  # measuring them is slow
        budget = WHOLE_MODELS * _whole_bytes(in_use[0].model, options.window) if may_be_over else np.inf
        sizes = {entry.id: bytes_of(entry) if may_be_over else 0 for entry in self.entries}
        for entry in idle:
            away = seen - entry.left_at > LONG_AWAY and entry.rows >= options.window and not entry.model.clock.fixed
            needless = away or entry.standing != ROUTINE or sum(sizes.values()) > budget
            if needless and entry.model.window.size > FEWEST_OWN:
                entry.model.thin()
                entry.baseline = None
                sizes[entry.id] = bytes_of(entry)
        idle.sort(key=lambda entry: (entry.lesson != 0, entry.standing != NEW, entry.visits >= VISITS))
        while idle and (len(self.entries) > MOST_REGIMES or sum(sizes.values()) > budget):
            self.entries.remove(idle[0])
            del sizes[idle.pop(0).id]


def most_likely(runs: F64, candidates: list[Entry], present: Entry) -> I64:
    """For each run of rows, the id of the likeliest of the `candidates` whose checks it passes, or 0.

    A candidate that overlaps the `present` regime must beat it by a penalty, or a noisy regime would pass the faults
    of a calm one inside it.
    """
    rows, chosen, best = runs.reshape(-1, runs.shape[2]), np.zeros(len(runs), np.int64), np.full(len(runs), -np.inf)

    def likelihoods(entry: Entry) -> F64:
        return entry.model.log_likelihoods(rows).reshape(len(runs), -1).mean(axis=1)

    for entry in candidates if ON.regimes else ():
        passed = entry.model.scores_alone(np.r_[rows, present.model.centre[None]]) <= 1
        if (fits := passed[:-1].reshape(len(runs), -1).mean(axis=1) >= FITTING_SHARE).any():
            theirs = likelihoods(entry)
            fits &= theirs > (np.maximum(best, likelihoods(present) + SWITCH_PENALTY) if passed[-1] else best)
            chosen[fits], best[fits] = entry.id, theirs[fits]
    return chosen


def _whole_bytes(model: Model, window: int) -> int:
    d, (whitened, directions) = len(model.centre), model.reservoir.directions.shape
    return (
        window * (9 * d + 4 * whitened + 4 * directions)
        + 4 * whitened * directions
        + 2 * bytes_of(model.covariance)
        + 2**17
    )
