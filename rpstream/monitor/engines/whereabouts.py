"""Which regime a stream is in, and how it moves between them. `shaped.py` has the rules, and puts rows through them."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.checks.runs import RUN, SPAN
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.learning.leeway import Leeway
from rpstream.monitor.learning.model import Model
from rpstream.monitor.learning.schedule import Action
from rpstream.monitor.memory.dullness import Baseline
from rpstream.monitor.memory.grouping import FEWEST_TO_SPLIT, group_rows
from rpstream.monitor.memory.regimes import ACCEPTED, MOST_REGIMES, NEW, REJECTED, ROUTINE, Entry, Library
from rpstream.monitor.memory.suppression import Lesson
from rpstream.monitor.memory.trail import Trail
from rpstream.monitor.options import FEWEST_ROWS, Options

SETTLED = 4  # rows in a routine regime before the change to it is told


@dataclass(eq=False)
class Whereabouts:
    library: Library
    home_id: int
    guest_id: int  # 0 for none
    lessons: list[Lesson]
    trail: Trail
    floor: F64  # the least noise of each channel, from the user's resolution
    seen: int
    last_lesson: int = 0
    leeway: Leeway | None = field(default=None, init=False)
    inputs: I64 = field(default_factory=lambda: np.zeros(0, np.int64), init=False)
    home: Entry = field(init=False)
    guest: Entry | None = field(init=False)

    def __post_init__(self) -> None:
        self.home, self.guest = self.library[self.home_id], self.library[self.guest_id] if self.guest_id else None

    @classmethod
    def start(cls, rows: F64, options: Options, floor: F64, news: News, fitted: bool = False) -> Self:
        """From the warm-up, or from a reference."""
        whole = fitted and options.policy.freezes and len(rows) < FEWEST_TO_SPLIT
        groups, library = group_rows(rows, 1 if whole else MOST_REGIMES), Library([])
        largest = max(groups, key=len)
        lender = Model.seeded(rows[_spread_out(largest, options)], options, floor, fitted=fitted)
        for group in groups:
            if group is largest:
                model = lender
            elif len(group) >= FEWEST_ROWS or not (model := lender.lent_to(rows[group], options)).sharp:
                model = Model.seeded(rows[_spread_out(group, options)], options, floor, fitted=fitted)
            entry = library.add(model, ROUTINE if fitted or group is largest else NEW)
            entry.rows, entry.visits = len(group), 1 + int(np.count_nonzero(np.diff(group) >= RUN))
            entry.lesson = ACCEPTED * (fitted and len(groups) > 1)
            if fitted or model.window.n == model.window.size:
                model.clock.fixed = options.policy.freezes
                entry.baseline = Baseline.of(model)
            if entry.standing == ROUTINE and (not fitted or group[-1] == len(rows) - 1):
                home = entry
        test = cls.of(library, home, len(rows), options, floor)
        if not fitted and len(groups) == 1:
            home.model.checks.state_of("step").anchor[:] = rows[-1]
        home.model.recalibrate(options, news)
        return test

    @classmethod
    def of(cls, library: Library, home: Entry, seen: int, options: Options, floor: F64) -> Self:
        library.enter(home, options)
        return cls(library, home.id, 0, [], Trail.of(len(floor), home.id, options), floor, seen)

    @property
    def present(self) -> Entry:
        return self.guest or self.home

    def model(self, options: Options) -> Model:
        """The one that a row like the last would be compared with."""
        return self.guest.model if self.guest and self._adopts(options) else self.home.model

    def share_leeway(self) -> None:
        for entry in self.library.entries:
            entry.model.set_leeway(self.leeway)

    def break_order(self) -> None:
        """A visit goes on, since it is the next rows that will show whether it has ended."""
        for entry in filter(None, (self.home, self.guest)):
            entry.model.checks.forget_order()
        self.present.model.break_order()
        self.trail.flagged_at = -2

    def _adopts(self, options: Options) -> bool:
        return options.policy.adopts and self.present.standing != REJECTED

    def _shift(self, left: Entry, options: Options, news: News) -> None:
        """`left` has flagged a run of rows."""
        run, familiar = self.trail.flagged.rows(), 2 * self.trail.excused.bit_count() > RUN
        deviations = np.median(left.model.test(run, True, self.seen).deviations, axis=0)
        left.model.disown(SPAN, options, self.floor)
        left.rows -= RUN
        found = self.library.match(run[RUN // 4 :], left)
        if found is self.home:  # by its own account it is still flagging them
            found = None
        if found and found.standing == ROUTINE:
            self.go_home(found, options, at_once=True)
            return
        if found:
            self.library.enter(found, options)
            found.model.take(run[RUN // 4 :])
            found.visits, found.rows = found.visits + 1, found.rows + RUN
        guest = found or self.library.add(left.model.lent_to(run, options), NEW)
        if left is not self.home:
            left.model.break_order()
        self.move(self.home, guest)
        self._trim(options)
        self.trail.owner = self.trail.owned = 0
        if familiar and guest.standing != REJECTED:
            guest.lesson = self.trail.lesson
            self.make_routine(guest, "taught" if guest.lesson else "recalled", news)
            return
        if left is self.home or options.policy.adopts or guest.standing == REJECTED:
            news.append(("shift", {"adopted": self._adopts(options), "regime": guest.id, "deviations": deviations}))
        self.trail.told = guest.id
        if self._adopts(options) and (cause := guest.has_earned_routine):
            self.make_routine(guest, cause, news)

    def _adopt_flicker(self, rows: F64, deviations: F32, options: Options, news: News) -> None:
        """Rows that switch between two levels all the time are one regime. No visit would hold, so it is routine."""
        model = self.home.model
        model.drop_strays()
        entry = self.library.add(Model.seeded(rows, options, self.floor, np.ones(len(rows))), NEW)
        entry.model.set_leeway(self.leeway)
        news.append(("shift", {"adopted": True, "regime": entry.id, "deviations": deviations}))
        self.move(self.home, entry)
        self.make_routine(entry, "visits", news)
        self._trim(options)

    def make_routine(self, entry: Entry, cause: str, news: News) -> None:
        entry.standing = ROUTINE
        if entry is self.guest:
            self.home.model.break_order()
            self.move(entry, None)
        news.append(("regime", {"regime": entry.id, "previous": self.trail.told, "cause": cause}))
        self.trail.told = self.present.id

    def go_home(self, home: Entry, options: Options, at_once: bool = False) -> None:
        if home is not self.home:
            self.home.model.break_order()
            self.library.enter(home, options)
        was_away = self.guest
        if was_away:
            was_away.model.break_order()
        self.move(home, None)
        if was_away or home.model.borrowed:
            self._trim(options)
        self.trail.tell_at = self.seen + (0 if at_once else SETTLED)

    def move(self, home: Entry, guest: Entry | None) -> None:
        self.home.left_at = self.seen
        if home is not self.home and not guest and (home.lesson or self.home.lesson):
            self.trail.approved_until = self.seen + RUN
        if self.guest:
            self.home.model.heed_steps(True)
        if guest:
            home.model.heed_steps(False)
        self.home, self.home_id, self.guest, self.guest_id = home, home.id, guest, guest.id if guest else 0

    def _tell(self, cause: str, news: News) -> None:
        news.append(("regime", {"regime": self.home_id, "previous": self.trail.told, "cause": cause}))
        self.trail.told = self.home_id

    def _trim(self, options: Options) -> None:
        self.library.trim([self.home, self.present], self.seen, options)

    def _look_for_a_better_home(self, options: Options, flagged: bool) -> None:
        recent = self.trail.recent
        if len(self.library.entries) > 1 and self.library.routine(self.home) and recent.n >= SPAN:
            latest = recent.rows(RUN if flagged else SPAN)
            if better := self.library.better_home(latest, self.home, flagged):
                self.go_home(better, options)

    def _look_for_dullness(self, action: Action, options: Options, news: News) -> None:
        home, model = self.home, self.home.model
        if action not in (Action.REFIT, Action.RESEED):
            return
        if len(self.library.entries) > 1:
            self._trim(options)
        if home.baseline is None:
            home.baseline = Baseline.of(model) if model.window.n == model.window.size else None
        elif model.clock.seen - home.baseline.looked_at >= model.window.size:
            if (growth := home.baseline.dulled(model)) is not None:
                news.append(("dull", {"sizes": {j: growth[j] for j in np.flatnonzero(growth).tolist()}}))


def _spread_out(group: I64, options: Options) -> I64:
    """The last rows become the window. A frozen one has to stand for the whole reference, so they come from all of it."""
    if not options.policy.freezes or len(group) <= options.window:
        return group
    chosen = np.linspace(0, len(group) - 1, options.window).round().astype(int)
    return np.concatenate([np.delete(group, chosen), group[chosen]])
