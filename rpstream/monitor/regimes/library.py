"""The library of regimes: their standing, which of them a row or a run belongs to, and what is forgotten first."""

from dataclasses import dataclass

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64, I64, bytes_of
from rpstream.monitor.covariance.model import prediction_errors
from rpstream.monitor.learning.model import FEWEST_OWN, Model
from rpstream.monitor.options import Options
from rpstream.monitor.policy import LONG_STAY
from rpstream.monitor.regimes.sensitivity_loss import Baseline

ROUTINE, NEW, REJECTED = "routine", "new", "rejected"
ACCEPTED = -1
VISITS = 3  # twice may be one fault and its relapse
MOST_REGIMES = 16
LONG_AWAY = 4096  # rows, after which a routine regime is thinned too
WHOLE_MODELS = 3.5  # the library may take as much memory as this many
CLOSER = 0.5  # a run is another regime's if its mean is this share as far from that one's centre as from the present
LARGER = 2  # times the rows
CALMER_IN_ONE, CALMER_IN_ALL = 5.0, 1.7  # times, in a channel's steps; two models of one cloud differ by less
TAIL = 3  # degrees of freedom of Student's law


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

    def owners(self, rows: F64, besides: Entry) -> I64:
        """For each row, the id of the sharpest other routine regime that accepts it, or 0."""
        owners = np.zeros(len(rows), np.int64)
        for entry in sorted(self.routine(besides), key=lambda entry: -entry.model.covariance.log_volume):
            if entry.model.sharp:
                accepted = entry.model.scores_alone(rows) <= 1
                if accepted.any() and _encloses(entry.model, besides.model):
                    rest = _without_worst_cell(rows, besides.model)
                    accepted &= _misfit(rest, entry.model) <= _misfit(rest, besides.model)
                owners[accepted] = entry.id
        return owners

    def match(self, run: F64, left: Entry) -> Entry | None:
        """The regime of any standing that a run of rows, which `left` has flagged, belongs to."""
        found = []
        for entry in self.entries:
            if entry is not left and np.quantile(entry.model.scores_alone(run), 0.7) <= 1:
                differs_plainly = entry.model.sharp and np.median(left.model.scores_alone(run)) > 1
                if differs_plainly or _is_closer(run, entry.model, left.model):
                    found.append(entry)
        return min(
            found, key=lambda entry: (entry.standing != REJECTED, entry.model.covariance.log_volume), default=None
        )

    def better_regime(self, latest: F64, active: Entry, flagged: bool) -> Entry | None:
        """A routine regime that suits rows which are not far out at home: one inside it, or just beside it."""
        for entry in self.routine(active):
            model = entry.model
            suits = (_is_closer if flagged else _is_calmer)(latest, model, active.model)
            # A small regime that overlaps a large one must not take over its rows.
            suits = suits or (entry.rows > LARGER * active.rows and not _is_calmer(latest, active.model, model))
            if suits and model.sharp and model.scores_alone(latest).max() <= 1:
                return entry
        return None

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


def _encloses(other: Model, present: Model) -> bool:
    """Whether `other` is a noisier cloud around `present`, and so would accept the faults of that too."""
    noisier = np.log(prediction_errors(other.covariance) / prediction_errors(present.covariance)).mean() > np.log(
        CALMER_IN_ALL
    )
    return bool(noisier and other.scores_alone(present.centre[None])[0] <= 1)


def _without_worst_cell(rows: F64, model: Model) -> F64:
    """A spike spreads into the residuals of all the channels that it helps to predict."""
    worst = np.abs(model.covariance.apply(rows, bool(np.isnan(rows).any())).residuals).argmax(axis=1)
    return np.where(np.arange(rows.shape[1]) == worst[:, None], np.nan, rows)


def _misfit(rows: F64, model: Model) -> F64:
    """Less the log-likelihood under heavy tails, so that a few far channels do not outweigh many calm ones."""
    residuals = model.covariance.apply(rows, bool(np.isnan(rows).any())).residuals.astype(np.float64)
    cells = np.log(prediction_errors(model.covariance)) + (TAIL + 1) / 2 * np.log1p(residuals**2 / TAIL)
    return cells.sum(axis=1, where=~np.isnan(rows))


def _is_calmer(rows: F64, other: Model, present: Model) -> bool:
    """Whether both `other` and the rows move far less from row to row than `present` did. Steps do not wander."""
    lately = np.nan_to_num(np.diff(rows, axis=0) ** 2).mean(axis=0)
    moving = lately > 0  # a coarse channel often rests for this long
    ratios = np.log(present.step_variances / np.maximum(other.step_variances, lately))[moving] / 2
    return bool(moving.any() and (ratios.max() > np.log(CALMER_IN_ONE) or ratios.mean() > np.log(CALMER_IN_ALL)))


def _is_closer(rows: F64, other: Model, present: Model) -> bool:
    mean = np.nanmean(np.where(np.isnan(rows).all(axis=0), present.centre, rows), axis=0)
    to_other, to_present = present.distances(np.array([mean - other.centre + present.centre, mean]))
    return bool(to_other < CLOSER * to_present)


def _whole_bytes(model: Model, window: int) -> int:
    d, (whitened, directions) = len(model.centre), model.reservoir.directions.shape
    return (
        window * (9 * d + 4 * whitened + 4 * directions)
        + 4 * whitened * directions
        + 2 * bytes_of(model.covariance)
        + 2**17
    )
