"""Which regime a stream is in, and how it moves between them. `engines/whitened.py` puts the rows through it."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.checks.runs import RUN, SPAN
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.learning.model import Model
from rpstream.monitor.learning.schedule import Action
from rpstream.monitor.learning.tolerances import Tolerances
from rpstream.monitor.options import FEWEST_ROWS, Options
from rpstream.monitor.regimes.library import ACCEPTED, MOST_REGIMES, NEW, REJECTED, ROUTINE, Entry, Library
from rpstream.monitor.regimes.recent import Recent
from rpstream.monitor.regimes.segmentation import FEWEST_TO_SPLIT, group_rows
from rpstream.monitor.regimes.sensitivity_loss import Baseline
from rpstream.monitor.regimes.suppression import Lesson
from rpstream.monitor.switches import ON

SETTLED = 4  # rows in a routine regime before the change to it is told


@dataclass(eq=False)
class RegimeTracker:
    library: Library
    active_id: int
    provisional_id: int  # 0 for none
    lessons: list[Lesson]
    recent: Recent
    floor: F64  # the least noise of each channel, from the user's resolution
    seen: int
    last_lesson: int = 0
    tolerances: Tolerances | None = field(default=None, init=False)
    inputs: I64 = field(default_factory=lambda: np.zeros(0, np.int64), init=False)
    active: Entry = field(init=False)
    provisional: Entry | None = field(init=False)

    def __post_init__(self) -> None:
        self.active, self.provisional = (
            self.library[self.active_id],
            self.library[self.provisional_id] if self.provisional_id else None,
        )

    @classmethod
    def start(cls, rows: F64, options: Options, floor: F64, news: News, fitted: bool = False) -> Self:
        """From the warm-up, or from a reference."""
        whole = fitted and options.policy.freezes and len(rows) < FEWEST_TO_SPLIT
        groups, library = group_rows(rows, 1 if whole or not ON.regimes else MOST_REGIMES), Library([])
        largest = max(groups, key=len)
        source = Model.seeded(rows[_spread_out(largest, options)], options, floor, fitted=fitted)
        for group in groups:
            if group is largest:
                model = source
            elif len(group) >= FEWEST_ROWS or not (model := source.warm_start(rows[group], options)).sharp:
                model = Model.seeded(rows[_spread_out(group, options)], options, floor, fitted=fitted)
            entry = library.add(model, ROUTINE if fitted or group is largest else NEW)
            entry.rows, entry.visits = len(group), 1 + int(np.count_nonzero(np.diff(group) >= RUN))
            entry.lesson = ACCEPTED * (fitted and len(groups) > 1)
            if fitted or model.window.n == model.window.size:
                model.clock.fixed = options.policy.freezes
                entry.baseline = Baseline.of(model)
            if entry.standing == ROUTINE and (not fitted or group[-1] == len(rows) - 1):
                active = entry
        test = cls.of(library, active, len(rows), options, floor)
        if not fitted and len(groups) == 1:
            active.model.checks.state_of("step").anchor[:] = rows[-1]
        active.model.recalibrate(options, news)
        return test

    @classmethod
    def of(cls, library: Library, active: Entry, seen: int, options: Options, floor: F64) -> Self:
        library.enter(active, options)
        return cls(library, active.id, 0, [], Recent.of(len(floor), active.id, options), floor, seen)

    @property
    def present(self) -> Entry:
        return self.provisional or self.active

    def model(self, options: Options) -> Model:
        """The one that a row like the last would be compared with."""
        return self.provisional.model if self.provisional and self._adopts(options) else self.active.model

    def detection_limits(self, options: Options) -> F64:
        """The largest among the regime that scores the rows now and those that were taught."""
        taught = [entry.model for entry in self.library.entries if entry.standing == ROUTINE and entry.lesson > 0]
        return np.max([model.detection_limits() for model in (self.model(options), *taught)], axis=0)

    def share_tolerances(self) -> None:
        for entry in self.library.entries:
            entry.model.set_tolerances(self.tolerances)

    def break_order(self) -> None:
        """A visit goes on, since it is the next rows that will show whether it has ended."""
        for entry in filter(None, (self.active, self.provisional)):
            entry.model.checks.forget_order()
        self.present.model.break_order()
        self.recent.flagged_at = -2

    def _adopts(self, options: Options) -> bool:
        return options.policy.adopts and self.present.standing != REJECTED

    def _shift(self, left: Entry, options: Options, news: News) -> None:
        """`left` has flagged a run of rows."""
        run, familiar = self.recent.flagged.rows(), 2 * self.recent.suppressed.bit_count() > RUN
        deviations = np.median(left.model.test(run, True, self.seen).deviations, axis=0)
        left.rows -= RUN
        found = self.library.match(run[RUN // 2 :], left)
        if found is self.active:  # by its own account it is still flagging them
            found = None
        if found and found.standing == ROUTINE:
            self.return_to(found, options, at_once=True)
            return
        if found:
            self.library.enter(found, options)
            found.model.take(run[RUN // 2 :])
            found.visits, found.rows = found.visits + 1, found.rows + RUN
        provisional = found or self.library.add(left.model.warm_start(run, options), NEW)
        if left is not self.active:
            left.model.break_order()
        self.move(self.active, provisional)
        self.trim(options)
        self.recent.owner = self.recent.owned = 0
        if familiar and provisional.standing != REJECTED:
            provisional.lesson = self.recent.lesson
            self.make_routine(provisional, "taught" if provisional.lesson else "recalled", news)
            return
        if left is self.active or options.policy.adopts or provisional.standing == REJECTED:
            news.append(
                ("shift", {"adopted": self._adopts(options), "regime": provisional.id, "deviations": deviations})
            )
        self.recent.told = provisional.id
        if self._adopts(options) and (cause := provisional.has_earned_routine):
            self.make_routine(provisional, cause, news)

    def make_routine(self, entry: Entry, cause: str, news: News) -> None:
        entry.standing = ROUTINE
        if entry is self.provisional:
            self.active.model.break_order()
            self.move(entry, None)
        news.append(("regime", {"regime": entry.id, "previous": self.recent.told, "cause": cause}))
        self.recent.told = self.present.id

    def return_to(self, active: Entry, options: Options, at_once: bool = False) -> None:
        if active is not self.active:
            self.active.model.break_order()
            self.library.enter(active, options)
        was_away = self.provisional
        if was_away:
            was_away.model.break_order()
        self.move(active, None)
        if was_away or active.model.warm_started:
            self.trim(options)
        self.recent.tell_at = self.seen + (0 if at_once else SETTLED)

    def move(self, active: Entry, provisional: Entry | None) -> None:
        self.active.left_at = self.seen
        if active is not self.active and not provisional and (active.lesson or self.active.lesson):
            self.recent.approved_until = self.seen + RUN
        if self.provisional:
            self.active.model.heed_steps(True)
        if provisional:
            active.model.heed_steps(False)
        self.active, self.active_id, self.provisional, self.provisional_id = (
            active,
            active.id,
            provisional,
            provisional.id if provisional else 0,
        )

    def _tell(self, cause: str, news: News) -> None:
        news.append(("regime", {"regime": self.active_id, "previous": self.recent.told, "cause": cause}))
        self.recent.told = self.active_id

    def trim(self, options: Options) -> None:
        self.library.trim([self.active, self.present], self.seen, options)

    def _look_for_a_likelier_regime(self, options: Options) -> None:
        """Rows of a calm regime inside a noisy one are never flagged there, so only their likelihood shows it."""
        recent = self.recent.window
        if len(self.library.entries) == 1 or recent.n < SPAN or not ON.likelier_regime:
            return
        if owner := int(self.library.owners(recent.rows(SPAN)[None], self.active)[0]):
            self.return_to(self.library[owner], options)

    def _look_for_dullness(self, action: Action, options: Options, news: News) -> None:
        active, model = self.active, self.active.model
        if action not in (Action.REFIT, Action.RESEED):
            return
        if len(self.library.entries) > 1:
            self.trim(options)
        if active.baseline is None:
            active.baseline = Baseline.of(model) if model.window.n == model.window.size else None
        elif (growth := active.baseline.dulled(model)) is not None:
            news.append(("dull", {"sizes": {j: growth[j] for j in np.flatnonzero(growth).tolist()}}))


def _spread_out(group: I64, options: Options) -> I64:
    """The last rows become the window. A frozen one stands for the whole reference, so they come from all of it."""
    if not options.policy.freezes or len(group) <= options.window:
        return group
    chosen = np.linspace(0, len(group) - 1, options.window).round().astype(int)
    return np.concatenate([np.delete(group, chosen), group[chosen]])
