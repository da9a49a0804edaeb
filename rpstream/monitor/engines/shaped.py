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

from dataclasses import dataclass

import numpy as np

from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.checks.each import ALONE, PLACE
from rpstream.monitor.checks.loop import Judged
from rpstream.monitor.checks.runs import RUN, SHIFT_ENDED, take_back_flag
from rpstream.monitor.engines.whereabouts import SETTLED, Whereabouts
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.memory.excuses import LONGEST_WAY, harmless_step, lesson_for, on_its_way, witnessed
from rpstream.monitor.memory.regimes import Entry
from rpstream.monitor.options import WARM_UP, Options
from rpstream.monitor.verdict import ADOPTED, CODE, EXCUSED, MARKS, REGIME, Outcome

AWAY_BLOCK = 64  # rows; home judges them again when a visit changes among them
JUST_BEFORE = 0b1110  # the three rows before the last, among the bits of `Runs.flags`
ALONE_BITS = (1 << ALONE) - 1


@dataclass(eq=False)
class ShapedTest(Whereabouts):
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
        moving = [array for state in (*checks.states, checks.runs) for array in state]
        before = [array.copy() for array in moving] if len(rows) > 1 else None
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
        visiting, marks = set(strays.tolist()), []
        for i, owner in enumerate(owners[:count]):
            trail.owner, trail.owned = owner, (trail.owned + 1 if owner == trail.owner else 1)
            trail.guest_at = start + i if i in visiting else trail.guest_at
            marks.append(ADOPTED * (start + i - trail.guest_at < SETTLED))
        outcome.codes[:count, MARKS] |= marks
        self._note(rows[:count], options)
        if self.guest and trail.owner and trail.owned >= RUN:
            self.go_home(self.library[trail.owner], options, at_once=True)
        elif self.guest and count == followed and judged.stopped_for == SHIFT_ENDED:
            self.go_home(home, options, at_once=True)
        elif self.guest and before and count < followed:  # home has seen rows that are yet to come
            for array, earlier in zip(moving, before, strict=True):
                array[:] = earlier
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
        if young and flagged and (model.checks.runs.flags[0] & JUST_BEFORE):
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
        trail.flagged.append(row[None])
        trail.excused = (trail.excused << 1 | familiar) & (1 << RUN) - 1
        trail.on_the_way = (trail.on_the_way if trail.flagged_at == number - 1 else 0) + (reason == "on the way")
        trail.flagged_at = number
        if reason and not familiar:
            take_back_flag(judge.model.checks.runs)

    def _note(self, rows: F64, options: Options) -> None:
        self.seen += len(rows)
        if len(self.library.entries) > 1 or options.on_shift == "frozen":
            self.trail.recent.append(rows)


def _write(outcome: Outcome, places: I64, judged: Judged) -> None:
    outcome.scores[places], outcome.codes[places] = judged.scores, judged.codes
    outcome.deviations[places] = judged.deviations
