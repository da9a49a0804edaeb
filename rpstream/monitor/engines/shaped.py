"""The test that users run: which regime judges a row, and what a shift does.

The stream always has a *home*, the routine regime that it was last in. Home judges every row first.

| Home | Then |
|---|---|
| lets the row pass | It is regular, and home learns it |
| flags it, and another routine regime lets it pass | That regime is now home |
| flags it, and there is an excuse (`memory/excuses.py`) | It is regular |
| flags it otherwise | It is an outlier |
| has flagged a run | A shift. The run opens a *guest*, a regime that is not routine, or revisits one |

While there is a guest, home learns nothing, and the guest learns the rows that home flags. Under `adapt` it also judges
them, unless it is rejected. The visit ends when a routine regime lets the rows pass again, or the guest becomes
routine.
"""

import copy
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.checks.each import ALONE, PLACE
from rpstream.monitor.checks.loop import Judged
from rpstream.monitor.checks.runs import RUN, SHIFT_ENDED, SPAN, take_back_flag
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.learning.leeway import Leeway
from rpstream.monitor.learning.model import Model
from rpstream.monitor.learning.schedule import Action
from rpstream.monitor.memory.drift import Baseline
from rpstream.monitor.memory.excuses import (
    LONGEST_WAY,
    Lesson,
    harmless_step,
    lesson_for,
    on_its_way,
    witnessed,
)
from rpstream.monitor.memory.grouping import group_rows
from rpstream.monitor.memory.old_rows import OldRows
from rpstream.monitor.memory.regimes import MOST_REGIMES, NEW, REJECTED, ROUTINE, Entry, Library
from rpstream.monitor.memory.strangeness import Strangeness
from rpstream.monitor.memory.trail import Trail
from rpstream.monitor.normal.window import column_quantiles
from rpstream.monitor.options import FEWEST_ROWS, WARM_UP, Options
from rpstream.monitor.verdict import ADOPTED, CODE, EXCUSED, MARKS, REGIME, Outcome

SETTLED = 4  # rows in a routine regime before the change to it is told
AWAY_BLOCK = 64
ALONE_BITS = (1 << ALONE) - 1


@dataclass(eq=False)
class ShapedTest:
    library: Library
    home_id: int
    guest_id: int  # 0 for none
    old: OldRows
    strangeness: Strangeness
    lessons: list[Lesson]
    trail: Trail
    floor: F64  # the least noise of each channel, from the user's resolution
    seen: int
    last_lesson: int = 0
    leeway: Leeway | None = field(default=None, init=False)
    home: Entry = field(init=False)
    guest: Entry | None = field(init=False)

    def __post_init__(self) -> None:
        self.home, self.guest = self.library[self.home_id], self.library[self.guest_id] if self.guest_id else None

    @classmethod
    def start(cls, rows: F64, options: Options, floor: F64, news: News, fitted: bool = False) -> Self:
        """From the warm-up, or from a reference."""
        groups, library, ids = group_rows(rows, MOST_REGIMES), Library([]), np.zeros(len(rows), np.int64)
        largest = max(groups, key=len)
        lender = Model.seeded(rows[largest], options, floor, fitted=fitted)
        for group in groups:
            if group is largest:
                model = lender
            elif len(group) >= FEWEST_ROWS or not (model := lender.lent_to(rows[group], options)).sharp:
                model = Model.seeded(rows[group], options, floor, fitted=fitted)
            entry = library.add(model, ROUTINE if fitted or group is largest else NEW)
            entry.rows, entry.visits = len(group), 1 + int(np.count_nonzero(np.diff(group) >= RUN))
            ids[group] = entry.id * (model.scores_alone(rows[group]) <= 1)
            if fitted or model.window.n == model.window.size:
                model.clock.fixed = options.on_shift == "frozen"
                entry.baseline = Baseline.of(model)
            if entry.standing == ROUTINE and (not fitted or group[-1] == len(rows) - 1):
                home = entry
        test = cls.of(library, home, rows, ids, options, floor)
        if not fitted and len(groups) == 1:
            home.model.checks.state_of("step").anchor[:] = rows[-1]
        home.model.recalibrate(options, news)
        return test

    @classmethod
    def of(cls, library: Library, home: Entry, rows: F64, ids: I64, options: Options, floor: F64) -> Self:
        trail = Trail.of(rows.shape[1], home.id, options)
        test = cls(
            library, home.id, 0, OldRows.of(rows, ids), Strangeness.of(rows.shape[1]), [], trail, floor, len(rows)
        )
        library.enter(home, options)
        test.renew_old_rows(options)
        return test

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
        self.strangeness.break_order()
        self.trail.flagged_at = -2

    def test(self, rows: F64, gaps: bool, options: Options) -> Outcome:
        judged = self.home.model.test(rows, gaps, self.seen, self.home_id)
        outcome = Outcome(judged.scores, judged.codes, judged.deviations)
        if len(strays := judged.codes[:, CODE].nonzero()[0]):
            strays = self._hand_to_owners(rows, strays, judged, outcome)
            judge = self.home
            if self.guest and self._adopts(options) and len(strays):
                judge = self.guest
                _write(outcome, strays, judge.model.test(rows[strays], gaps, self.seen, judge.id))
            for i in strays[outcome.codes[strays, CODE] > 0]:
                self._excuse(rows[i], outcome, i, judge, self.seen, options)
        if self.guest:
            still_away = self.seen - self.trail.guest_at < SETTLED
            outcome.codes[slice(None) if still_away else strays, MARKS] |= ADOPTED
        if options.on_shift != "frozen":
            self.strangeness.judge(self.old, rows, outcome, self.seen, False)
        return outcome

    def update(self, rows: F64, gaps: bool, options: Options, news: News) -> Outcome:
        """Test and learn the first few of `rows`. Any news is of the last of those."""
        trail, start, frozen = self.trail, self.seen, options.on_shift == "frozen"
        rows = rows[: min(self.old.next_renewal, trail.tell_at if trail.tell_at > start else 2**62) - start]
        if self.guest:
            outcome = self._away(rows[:AWAY_BLOCK], gaps, options, news)
        else:
            outcome = self._at_home(rows, gaps, options, news)
        if not frozen:
            self.strangeness.judge(self.old, rows[: self.seen - start], outcome, start, True)
        if self.seen >= self.old.next_renewal:
            self.renew_old_rows(options)
        if self.seen == trail.tell_at and not self.guest and trail.told != self.home_id:
            self.home.visits += 1
            self._tell("returned", news)
        return outcome

    def _at_home(self, rows: F64, gaps: bool, options: Options, news: News) -> Outcome:
        home, model = self.home, self.home.model
        passed = model.advance(rows, gaps, self.seen, home.id)
        judged, count = passed.judged, len(passed.judged.scores)
        outcome, owner = Outcome(judged.scores, judged.codes, judged.deviations), None
        if flagged := judged.codes.item(-1, CODE) > 0:
            owner = self._owner_of(rows[count - 1 : count], judged)
            count -= owner is not None
        model.learn(passed, count, keep_flagged=options.on_shift == "adapt")
        self._note(rows[:count], options)
        home.rows += count
        if owner:
            self.go_home(owner, options)
            return Outcome(*(array[:count] for array in outcome))  # type: ignore[arg-type]
        if flagged:
            self._note_flagged(rows[count - 1], outcome, count - 1, home, self.seen - 1, options)
        if model.checks.shifting:
            self._shift(home, options, news)
        elif flagged and options.on_shift == "adapt" and (mixed := model.flicker()) is not None:
            self._adopt_flicker(mixed, outcome.deviations[-1], options, news)
        elif model.at_a_stop:
            self._look_for_drift(model.stop(options, self.floor, news), news)
            self._look_for_a_better_home(options, flagged)
        elif flagged:
            self._look_for_a_better_home(options, flagged)
        return outcome

    def _away(self, rows: F64, gaps: bool, options: Options, news: News) -> Outcome:
        home, trail, start, checks = self.home, self.trail, self.seen, self.home.model.checks
        before = copy.deepcopy((checks.states, checks.runs)) if len(rows) > 1 else None
        judged = home.model.follow(rows, gaps, start, home.id)
        outcome, followed = Outcome(judged.scores, judged.codes, judged.deviations), len(judged.scores)
        strays = self._hand_to_owners(rows, judged.codes[:, CODE].nonzero()[0], judged, outcome)
        owners = np.where(outcome.codes[:, REGIME] == home.id, 0, outcome.codes[:, REGIME]).tolist()
        count = min(self._rows_until_owned(owners), followed)
        strays, done = strays[strays < count], 0
        while done < len(strays) and self.guest and not news:
            done += self._visit(rows, strays[done:], gaps, outcome, options, news)
        if news or not self.guest:
            count = int(strays[done - 1]) + 1
        for i, owner in enumerate(owners[:count]):
            trail.owner, trail.owned = owner, (trail.owned + 1 if owner == trail.owner else 1)
            trail.guest_at = start + i if i in strays else trail.guest_at
            outcome.codes[i, MARKS] |= ADOPTED * (start + i - trail.guest_at < SETTLED)
        self._note(rows[:count], options)
        if self.guest and trail.owner and trail.owned >= RUN:
            self.go_home(self.library[trail.owner], options, at_once=True)
        elif self.guest and count == followed and judged.stopped_for == SHIFT_ENDED:
            self.go_home(home, options, at_once=True)
        elif self.guest and before and count < followed:  # home has seen rows that are yet to come
            checks.states, checks.runs = before
            home.model.follow(rows[:count], gaps, start, home.id)
        return Outcome(*(array[:count] for array in outcome))  # type: ignore[arg-type]

    def _visit(self, rows: F64, strays: I64, gaps: bool, outcome: Outcome, options: Options, news: News) -> int:
        """The guest takes the first few of the rows at `strays`. Returns how many."""
        guest = self.present
        model, adopts = guest.model, self._adopts(options)
        strays = strays[: 1 + int(np.argmax(np.diff(strays, append=-1) != 1))]  # the rows' numbers choose directions
        passed = model.advance(rows[strays], gaps, self.seen + int(strays[0]), guest.id)
        count = len(passed.judged.scores)
        last, flagged = int(strays[count - 1]), passed.judged.codes.item(-1, CODE) > 0
        young = model.borrowed and guest.rows < WARM_UP
        model.learn(passed, count, keep_flagged=young or options.on_shift == "adapt")
        guest.rows += count
        if adopts:
            _write(outcome, strays[:count], passed.judged)
        elif self.lessons:
            for i in strays[:count]:
                self._excuse(rows[i], outcome, i, self.home, self.seen + i, options)
        if flagged:
            self._note_flagged(rows[last], outcome, last, guest, self.seen + last, options)
        if young and flagged and (model.checks.runs.flags[0] & 0b1110):
            model.widen()
            model.break_order()
        elif model.checks.shifting:
            self._shift(guest, options, news)
        elif model.at_a_stop:
            model.stop(options, self.floor, [])
            if adopts and (cause := guest.has_earned_routine):
                self.make_routine(guest, cause, news)
        return count

    def _rows_until_owned(self, owners: list[int]) -> int:
        last, run = self.trail.owner, self.trail.owned
        for i, owner in enumerate(owners):
            last, run = owner, run + 1 if owner == last else 1
            if owner and run >= RUN:
                return i + 1
        return len(owners)

    def _adopts(self, options: Options) -> bool:
        return options.on_shift == "adapt" and self.present.standing != REJECTED

    def _owner_of(self, row: F64, judged: Judged) -> Entry | None:
        if len(self.library.entries) == 1 or not self._far_out(judged)[-1]:
            return None
        owner = int(self.library.owners(row, self.home)[0])
        return self.library[owner] if owner else None

    def _far_out(self, judged: Judged) -> np.ndarray:
        """A near miss stays home's, or two regimes that overlap would each excuse the other's small faults."""
        return (judged.statistics[:, :ALONE] / self.home.model.bounds.ceiling[:ALONE]).max(axis=1) > 1

    def _hand_to_owners(self, rows: F64, strays: I64, judged: Judged, outcome: Outcome) -> I64:
        """Let other routine regimes judge the flagged rows that they accept, and return the rest."""
        if not self.library.routine(self.home) or not len(far := strays[self._far_out(judged)[strays]]):
            return strays
        owners = self.library.owners(rows[far], self.home)
        for owner in set(owners.tolist()) - {0}:
            theirs = far[owners == owner]
            _write(outcome, theirs, self.library[owner].model.test(rows[theirs], True, 0, owner))
        return np.setdiff1d(strays, far[owners > 0])

    def _excuse(self, row: F64, outcome: Outcome, i: int, judge: Entry, number: int, options: Options) -> str | None:
        """Clear the flag of row `i` if there is a reason to, and return the reason."""
        trail, model, fired = self.trail, judge.model, outcome.codes[i, CODE]
        if fired == 1 << PLACE["step"] and harmless_step(row, outcome.deviations[i], model):
            reason, score = "harmless", 0.0
        elif taught := lesson_for(row, self.lessons, model, self.library):
            reason, score = f"lesson {taught[0].id}", taught[1]
        elif self.guest and not self._adopts(options):
            return None
        elif fired & ALONE_BITS and (known := witnessed(row, self.old, judge, self.library)) is not None:
            reason, score = "recalled", known
        elif (
            trail.flagged_at == number - 1
            and trail.on_the_way < LONGEST_WAY
            and on_its_way(trail.flagged.rows(1)[0], row, model, [entry.model for entry in self.library.routine(judge)])
        ):
            reason, score = "on the way", 1.0
        else:
            return None
        outcome.scores[i], outcome.codes[i, CODE] = score, 0
        outcome.codes[i, MARKS] |= EXCUSED
        return reason

    def _note_flagged(self, row: F64, outcome: Outcome, i: int, judge: Entry, number: int, options: Options) -> None:
        trail, judges = self.trail, judge is self.home or self._adopts(options)
        reason = self._excuse(row, outcome, i, judge, number, options) or "" if judges else ""
        trail.lesson = int(reason.split()[1]) if reason.startswith("lesson") else 0
        # A run of rows that are known to be normal opens a routine regime, which only `adapt` may do unasked.
        familiar = bool(trail.lesson) or (reason == "recalled" and options.on_shift == "adapt")
        trail.flagged.push(row[None], row[None], np.ones(1))
        trail.excused = (trail.excused << 1 | familiar) & (1 << RUN) - 1
        trail.on_the_way = (trail.on_the_way if trail.flagged_at == number - 1 else 0) + (reason == "on the way")
        trail.flagged_at = number
        if reason and not familiar:
            take_back_flag(judge.model.checks.runs)

    def _note(self, rows: F64, options: Options) -> None:
        self.seen += len(rows)
        if len(self.library.entries) > 1 or options.on_shift == "frozen":
            self.trail.recent.push(rows, rows, np.ones(len(rows)))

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
        if left is self.home or options.on_shift == "adapt" or guest.standing == REJECTED:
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
        if self.guest:
            self.home.model.heed_steps(True)
        if guest:
            home.model.heed_steps(False)
        self.home, self.home_id, self.guest, self.guest_id = home, home.id, guest, guest.id if guest else 0

    def _tell(self, cause: str, news: News) -> None:
        news.append(("regime", {"regime": self.home_id, "previous": self.trail.told, "cause": cause}))
        self.trail.told = self.home_id

    def renew_old_rows(self, options: Options) -> None:
        routine = [entry.id for entry in self.library.entries if entry.standing == ROUTINE]
        ignored = self.home.model.shape.scales.gain == 0
        if self.leeway:
            ignored |= (self.leeway.rise > 0) | (self.leeway.fall > 0)
        self.old.renew(self.seen, routine, ignored, options.seed, self.home.model.clock.fixed)
        self.strangeness.refit(self.old.well_known(routine), options.false_alarm_rate)
        if len(self.library.entries) > 1:
            self._trim(options)

    def _trim(self, options: Options) -> None:
        self.library.trim([self.home, self.present], self.seen, options)

    def _look_for_a_better_home(self, options: Options, flagged: bool) -> None:
        recent = self.trail.recent
        if len(self.library.entries) > 1 and recent.n >= SPAN:
            latest = recent.rows(RUN if flagged else SPAN)
            if better := self.library.better_home(latest, self.home, flagged):
                self.go_home(better, options)

    def _look_for_drift(self, action: Action, news: News) -> None:
        home, model, recent = self.home, self.home.model, self.trail.recent
        if action in (Action.REFIT, Action.RESEED):
            if home.baseline and model.clock.seen - home.baseline.looked_at < model.window.size * (
                1 + model.limits.steady
            ):
                return
            if home.baseline is None and model.window.n == model.window.size:
                home.baseline = Baseline.of(model)
                return
            centre = np.where(model.shape.scales.gain > 0, model.centre, np.nan)
        elif action is Action.REST and recent.n == WARM_UP and self.seen - self.trail.tell_at >= WARM_UP:
            centre = np.where(recent.missing.all(axis=0), np.nan, column_quantiles(recent.rows(), (0.5,))[0])
        else:
            return
        if home.baseline is None:
            return
        if self.leeway:
            centre = np.where(self.leeway.allows(centre - home.baseline.shape.scales.centre), np.nan, centre)
        if (deviations := home.baseline.drifted(centre)) is not None:
            news.append(("drift", {"deviations": deviations}))
        if action is not Action.REST and (growth := home.baseline.dulled(model)) is not None:
            news.append(("dull", {"sizes": {j: growth[j] for j in np.flatnonzero(growth).tolist()}}))


def _write(outcome: Outcome, places: I64, judged: Judged) -> None:
    outcome.scores[places], outcome.codes[places] = judged.scores, judged.codes
    outcome.deviations[places] = judged.deviations
