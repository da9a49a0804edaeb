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
from rpstream.monitor.checks.loop import PLAINLY_OFF, Judged
from rpstream.monitor.checks.runs import RUN, SHIFT_ENDED, take_back_flag
from rpstream.monitor.engines.whereabouts import SETTLED, Whereabouts
from rpstream.monitor.expectation.residuals import CHANNEL, DEVIATION, EXCESS, STRANGENESS, UNEXPLAINED, Foreseen
from rpstream.monitor.jit import lean_kernel
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.memory import regimes
from rpstream.monitor.memory.regimes import Entry
from rpstream.monitor.memory.suppression import LONGEST_WAY, harmless_step, lesson_for, on_its_way
from rpstream.monitor.options import WARM_UP, Options
from rpstream.monitor.verdict import (
    ADOPTED,
    APPROVED,
    CODE,
    MARKS,
    REGIME,
    REJECTED,
    UNFAMILIAR,
    Outcome,
    Suppression,
)

AWAY_BLOCK = 64  # rows; more would often be judged in vain
JUST_BEFORE = 0b1110  # the three rows before the last, among the bits of `Runs.flags`
NOT_ROUTINE = 2.0  # times stranger; a steady regime's own rows stay under this
CLOSE_CALL = 8.0  # a row's own score counts from an eighth under the limit, where it starts to mean something


@dataclass(eq=False)
class ShapedTest(Whereabouts):
    def test(self, rows: F64, gaps: bool, foreseen: Foreseen, options: Options) -> Outcome:
        judged = self.home.model.test(rows, gaps, self.seen, self.home_id)
        outcome = _outcome_of(judged, foreseen)
        if len(strays := judged.codes[:, CODE].nonzero()[0]):
            strays = self._hand_to_owners(rows, strays, judged, outcome)
            judge = self.home
            if self.guest and self._adopts(options) and len(strays):
                judge = self.guest
                _write(outcome, strays, judge.model.test(rows[strays], gaps, self.seen, judge.id))
            for i in strays[outcome.codes[strays, CODE] > 0]:
                self._suppress(rows[i], outcome, foreseen, i, judge, self.seen, options)
        if self.guest:
            still_away = self.seen - self.trail.guest_at < SETTLED
            outcome.codes[slice(None) if still_away else strays, MARKS] |= ADOPTED
        self._weigh_expected(rows, outcome, foreseen, options)
        return outcome

    def update(self, rows: F64, gaps: bool, foreseen: Foreseen, options: Options, news: News) -> Outcome:
        """Test and learn the first few of `rows`. News is of the last of those, unless it has a row `at`."""
        trail, start = self.trail, self.seen
        rows = rows[: trail.tell_at - start] if trail.tell_at > start else rows
        if self.guest:
            outcome = self._away(rows[:AWAY_BLOCK], gaps, foreseen, options, news)
        else:
            outcome = self._at_home(rows, gaps, foreseen, options, news)
        if self.seen == trail.tell_at and not self.guest and trail.told != self.home_id:
            self.home.visits += 1
            self._tell("returned", news)
        return outcome

    def _at_home(self, rows: F64, gaps: bool, foreseen: Foreseen, options: Options, news: News) -> Outcome:
        home, model = self.home, self.home.model
        passed = model.advance(rows, gaps, self.seen, home.id)
        judged, count = passed.judged, len(passed.judged.scores)
        outcome, owner, suppression = _outcome_of(judged, foreseen), None, None
        if flagged := judged.codes.item(-1, CODE) > 0:
            if owner := self._owner_of(rows[count - 1 : count], judged):  # which judges that row next
                outcome = outcome.part(slice(count := count - 1))
            else:
                last = count - 1
                suppression = self._suppress(rows[last], outcome, foreseen, last, home, self.seen + last, options)
        if self.seen < self.trail.approved_until:
            outcome.codes[: self.trail.approved_until - self.seen, MARKS] |= APPROVED
        self._weigh_expected(rows, outcome, foreseen, options)

        model.learn(passed, count, keep_flagged=options.policy.adopts)
        self._note(rows[:count], options)
        home.rows += count
        if owner:
            self.go_home(owner, options)
            return outcome
        if flagged:
            self._note_flagged(rows[count - 1], suppression, home, self.seen - 1)
        if model.checks.shifting:
            self._shift(home, options, news)
        elif flagged and options.policy.adopts and (mixed := model.flicker()) is not None:
            self._adopt_flicker(mixed, outcome.deviations[-1], options, news)
        elif model.at_a_stop:
            self._look_for_dullness(model.stop(options, self.floor, news), options, news)
            self._look_for_a_better_home(options, flagged)
        elif flagged:
            self._look_for_a_better_home(options, flagged)
        return outcome

    def _away(self, rows: F64, gaps: bool, foreseen: Foreseen, options: Options, news: News) -> Outcome:
        home, trail, start = self.home, self.trail, self.seen
        judged = home.model.follow(rows, gaps, start, home.id)
        outcome, followed = _outcome_of(judged, foreseen), len(judged.scores)
        strays = self._hand_to_owners(rows, judged.codes[:, CODE].nonzero()[0], judged, outcome)
        owners = np.where(outcome.codes[:, REGIME] == home.id, 0, outcome.codes[:, REGIME]).tolist()
        count = min(self._rows_until_owned(owners), followed)
        strays, done = strays[strays < count], 0
        while done < len(strays) and self.guest:
            done += self._visit(rows, start, strays[done:], gaps, outcome, foreseen, options, news)
            for _, details in news:
                details.setdefault("at", int(strays[done - 1]))
        if not self.guest:
            count = int(strays[done - 1]) + 1
        visiting, marks = set(strays.tolist()), []
        for i, owner in enumerate(owners[:count]):
            trail.owner, trail.owned = owner, (trail.owned + 1 if owner == trail.owner else 1)
            trail.guest_at = start + i if i in visiting else trail.guest_at
            marks.append(ADOPTED * (start + i - trail.guest_at < SETTLED))
        outcome = outcome.part(slice(count))
        outcome.codes[:, MARKS] |= marks
        self._weigh_expected(rows, outcome, foreseen, options)
        self._note(rows[self.seen - start : count], options)
        if self.guest and trail.owner and trail.owned >= RUN:
            self.go_home(self.library[trail.owner], options, at_once=True)
        elif self.guest and count == followed and judged.stopped_for == SHIFT_ENDED:
            self.go_home(home, options, at_once=True)
        return outcome

    def _visit(
        self,
        rows: F64,
        start: int,
        strays: I64,
        gaps: bool,
        outcome: Outcome,
        foreseen: Foreseen,
        options: Options,
        news: News,
    ) -> int:
        """The guest takes the first few of the rows at `strays`. Returns how many."""
        guest = self.present
        model, adopts, suppression = guest.model, self._adopts(options), None
        strays = strays[: 1 + int(np.argmax(np.diff(strays, append=-1) != 1))]  # the rows' numbers choose directions
        passed = model.advance(rows[strays], gaps, start + int(strays[0]), guest.id)
        count = len(passed.judged.scores)
        last, flagged = int(strays[count - 1]), passed.judged.codes.item(-1, CODE) > 0
        if adopts:
            _write(outcome, strays[:count], passed.judged)
            if flagged:
                suppression = self._suppress(rows[last], outcome, foreseen, last, guest, start + last, options)
        else:
            outcome.codes[strays[:count], MARKS] |= REJECTED * (guest.standing == regimes.REJECTED)
            for i in strays[:count] if self.lessons or len(self.inputs) else ():
                self._suppress(rows[i], outcome, foreseen, i, self.home, start + i, options)

        young = model.borrowed and guest.rows < WARM_UP
        model.learn(passed, count, keep_flagged=young or options.policy.adopts)
        guest.rows += count
        self._note(rows[self.seen - start : last + 1], options)
        if flagged:
            self._note_flagged(rows[last], suppression, guest, start + last)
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

    def _suppress(
        self, row: F64, outcome: Outcome, foreseen: Foreseen, i: int, judge: Entry, number: int, options: Options
    ) -> tuple[Suppression, int] | None:
        """Withhold the flag of row `i` if there is a reason to. Returns the reason, and any lesson that gave it."""
        trail, model, lesson = self.trail, judge.model, 0
        if outcome.codes[i, CODE] == 1 << PLACE["step"] and harmless_step(row, outcome.deviations[i], model):
            reason, score = Suppression.HARMLESS, 0.0
        elif taught := lesson_for(row, self.lessons, model, self.library):
            reason, score, lesson = Suppression.TAUGHT, taught[1], taught[0].id
        elif len(self.inputs) and foreseen.summary[i, UNEXPLAINED] <= 1 and self._input_moved(row, outcome, i, judge):
            reason, score = Suppression.INPUT, foreseen.summary[i, UNEXPLAINED]
        elif (
            (not self.guest or self._adopts(options))
            and trail.flagged_at == number - 1
            and trail.on_the_way < LONGEST_WAY
            and on_its_way(trail.flagged.rows(1)[0], row, model, [entry.model for entry in self.library.routine(judge)])
        ):
            reason, score = Suppression.TRANSITION, 1.0
        else:
            return None
        outcome.scores[i], outcome.codes[i, CODE] = score, 0
        outcome.codes[i, MARKS] |= reason.mark
        return reason, lesson

    def _input_moved(self, row: F64, outcome: Outcome, i: int, judge: Entry) -> bool:
        scales, deviations = judge.model.shape.scales, np.abs(outcome.deviations[i])
        away = np.abs(row - scales.centre)[self.inputs] > PLAINLY_OFF / 2 * scales.spread[self.inputs]
        return bool(away.any() or 2 * deviations[self.inputs].max() > deviations.max())

    def _weigh_expected(self, rows: F64, outcome: Outcome, foreseen: Foreseen, options: Options) -> None:
        """The long memory ranks the rows that the window lets pass, and flags those that are suddenly far from it."""
        if len(self.inputs):
            outcome.deviations[:, self.inputs] = 0
        if options.policy.freezes or not _rank(outcome.scores, outcome.codes, foreseen.summary):
            return
        summary = foreseen.summary[: len(outcome.scores)]
        for i in np.flatnonzero((summary[:, EXCESS] > 1) & ~outcome.codes[:, [CODE, MARKS]].any(axis=1)):
            j, deviation = int(summary[i, CHANNEL]), summary[i, DEVIATION]
            if self.leeway and (self.leeway.rise if deviation > 0 else self.leeway.fall)[j] > 0:
                continue  # the window has weighed this move against the rule
            if not lesson_for(rows[i], self.lessons, self.home.model, self.library):
                outcome.scores[i], outcome.codes[i, CODE] = summary[i, EXCESS], UNFAMILIAR
                outcome.deviations[i] = deviation * (np.arange(rows.shape[1]) == j)

    def _note_flagged(self, row: F64, suppression: tuple[Suppression, int] | None, judge: Entry, number: int) -> None:
        trail, (reason, lesson) = self.trail, suppression or (None, 0)
        familiar = reason is Suppression.TAUGHT  # a run of these opens a routine regime
        trail.lesson = lesson
        trail.flagged.append(row[None])
        trail.excused = (trail.excused << 1 | familiar) & (1 << RUN) - 1
        trail.on_the_way = (trail.on_the_way if trail.flagged_at == number - 1 else 0) + (
            reason is Suppression.TRANSITION
        )
        trail.flagged_at = number
        if reason in (Suppression.HARMLESS, Suppression.TRANSITION):
            take_back_flag(judge.model.checks.runs)

    def _note(self, rows: F64, options: Options) -> None:
        self.seen += len(rows)
        if len(self.library.entries) > 1 or options.policy.freezes:
            self.trail.recent.append(rows)


def _outcome_of(judged: Judged, foreseen: Foreseen) -> Outcome:
    return Outcome(judged.scores, judged.codes, judged.deviations, foreseen.expected[: len(judged.scores)])


def _write(outcome: Outcome, places: I64, judged: Judged) -> None:
    outcome.scores[places], outcome.codes[places] = judged.scores, judged.codes
    outcome.deviations[places] = judged.deviations


@lean_kernel
def _rank(scores: F64, codes: I64, summary: F64) -> bool:
    """Give regular rows a score under 1, by their strangeness. Returns whether any has a residual over its limit."""
    over = False
    for i in range(len(scores)):
        if codes[i, CODE] == 0:
            strangeness = summary[i, STRANGENESS] * (NOT_ROUTINE if codes[i, MARKS] & ADOPTED else 1.0)
            scores[i] = max(strangeness / (1 + strangeness), 1 - CLOSE_CALL * (1 - scores[i]))
            over |= summary[i, EXCESS] > 1
    return over
