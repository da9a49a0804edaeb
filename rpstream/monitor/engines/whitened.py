"""The test that users run. For each row: score, assign a regime, decide, learn.

The *active* regime is the routine one that the stream was last in. It scores every row first.

| The active regime | Then |
|---|---|
| passes the row | It is regular, and is learned |
| flags it, and another routine regime passes it | That regime is now active |
| flags it, and there is a reason to suppress that (`regimes/suppression.py`) | It is regular |
| flags it otherwise | It is an outlier |
| has flagged a run | A shift. The run opens a *provisional* regime, one that is not routine, or revisits one |

While there is a provisional regime it learns the rows that the active one flags, and the active one learns nothing.
Under `adapt` it also gives their verdicts, unless it is rejected. The visit ends when a routine regime passes the rows
again, or the provisional one becomes routine.
"""

from dataclasses import dataclass

import numpy as np

from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.checks.each import ALONE, PLACE
from rpstream.monitor.checks.limits import NEAR_MISS
from rpstream.monitor.checks.loop import PLAINLY_OFF, Scored
from rpstream.monitor.checks.runs import RUN, SPAN, note_row
from rpstream.monitor.expectation.residuals import CHANNEL, DEVIATION, EXCESS, STRANGENESS, UNEXPLAINED, Foreseen
from rpstream.monitor.jit import Direct, lean_kernel
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.learning.lone_row import take_if_regular
from rpstream.monitor.learning.schedule import LONGEST_BLOCK
from rpstream.monitor.options import WARM_UP, Options
from rpstream.monitor.regimes import library as regimes
from rpstream.monitor.regimes.library import Entry
from rpstream.monitor.regimes.suppression import harmless_step, in_transition, lesson_for
from rpstream.monitor.regimes.tracker import SETTLED, RegimeTracker
from rpstream.monitor.switches import ON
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

JUST_BEFORE = 0b1110  # the three rows before the last, among the bits of `Runs.flags`
NOT_ROUTINE = 2.0  # times stranger; a steady regime's own rows stay under this
CLOSE_CALL = 8.0  # a row's own score counts from an eighth under the limit, where it starts to mean something


@dataclass(eq=False)
class WhitenedTest(RegimeTracker):
    def test(self, rows: F64, gaps: bool, foreseen: Foreseen, options: Options) -> Outcome:
        scored = self.active.model.test(rows, gaps, self.seen, self.active_id)
        outcome = _outcome_of(scored, foreseen)
        if len(outside := scored.codes[:, CODE].nonzero()[0]):
            outside = self._hand_to_owners(rows, outside, scored, outcome)
            regime = self.active
            if self.provisional and self._adopts(options) and len(outside):
                regime = self.provisional
                _write(outcome, outside, regime.model.test(rows[outside], gaps, self.seen, regime.id))
            for i in outside[outcome.codes[outside, CODE] > 0]:
                self._suppress(rows[i], outcome, foreseen, i, regime, self.seen)
        if self.provisional:
            still_away = self.seen - self.recent.provisional_at < SETTLED
            outcome.codes[slice(None) if still_away else outside, MARKS] |= ADOPTED
        self._weigh_expected(rows, outcome, foreseen, options)
        return outcome

    def update(self, rows: F64, gaps: bool, foreseen: Foreseen, options: Options, news: News) -> Outcome:
        """Test and learn the first few of `rows`. News is of the last of those, unless it has a row `at`."""
        recent, start = self.recent, self.seen
        if recent.tell_at > start:
            rows = rows[: recent.tell_at - start]
        if self.provisional:
            outcome = self._update_provisional(rows[:LONGEST_BLOCK], gaps, foreseen, options, news)
        else:
            outcome = self._update_active(rows, gaps, foreseen, options, news)
        if self.seen == recent.tell_at and not self.provisional and recent.told != self.active_id:
            self.active.visits += 1
            self._tell("returned", news)
        return outcome

    def _update_active(self, rows: F64, gaps: bool, foreseen: Foreseen, options: Options, news: News) -> Outcome:
        active, model = self.active, self.active.model
        passed = owner = suppression = None
        if len(foreseen.expected) == 1 and not gaps and (taken := take_if_regular(model, rows, self.seen, active.id)):
            outcome, count, flagged = Outcome(*taken, foreseen.expected), 1, False
        else:
            passed = model.advance(rows, gaps, self.seen, active.id)
            scored, count = passed.scored, len(passed.scored.scores)
            outcome = _outcome_of(scored, foreseen)
            flagged, last = scored.codes.item(-1, CODE) > 0, count - 1
            if flagged and (owner := self._owner_of(rows[last:count], scored)):  # which scores that row next
                outcome, count = outcome.part(slice(last)), last
            elif flagged:
                suppression = self._suppress(rows[last], outcome, foreseen, last, active, self.seen + last)
        if self.seen < self.recent.approved_until:
            outcome.codes[: self.recent.approved_until - self.seen, MARKS] |= APPROVED
        self._weigh_expected(rows, outcome, foreseen, options)

        if passed:
            model.learn(passed, count, keep_flagged=options.policy.adopts)
        self._note(rows if count == len(rows) else rows[:count], options)
        active.rows += count
        if owner:
            self.return_to(owner, options)
            return outcome
        if flagged:
            self._note_flagged(rows[count - 1], suppression, active, scored.convincing)
        if model.checks.shifting:
            self._shift(active, options, news)
        elif model.at_a_stop:
            self._look_for_dullness(model.stop(options, self.floor, news), options, news)
            self._look_for_a_likelier_regime(options)
        return outcome

    def _update_provisional(self, rows: F64, gaps: bool, foreseen: Foreseen, options: Options, news: News) -> Outcome:
        active, recent, start = self.active, self.recent, self.seen
        scored = active.model.follow(rows, gaps, start, active.id)
        outcome, followed = _outcome_of(scored, foreseen), len(scored.scores)
        outside = self._hand_to_owners(rows, scored.codes[:, CODE].nonzero()[0], scored, outcome)
        owners = np.where(outcome.codes[:, REGIME] == active.id, 0, outcome.codes[:, REGIME]).tolist()
        count = min(self._rows_until_owned(owners), followed)
        outside, done = outside[outside < count], 0
        while done < len(outside) and self.provisional:
            done += self._visit(rows, start, outside[done:], gaps, outcome, foreseen, options, news)
            for _, details in news:
                details.setdefault("at", int(outside[done - 1]))
        if not self.provisional:
            count = int(outside[done - 1]) + 1
        visiting, marks = set(outside.tolist()), []
        for i, owner in enumerate(owners[:count]):
            recent.owner, recent.owned = owner, (recent.owned + 1 if owner == recent.owner else 1)
            recent.provisional_at = start + i if i in visiting else recent.provisional_at
            marks.append(ADOPTED * (start + i - recent.provisional_at < SETTLED))
        outcome = outcome.part(slice(count))
        outcome.codes[:, MARKS] |= marks
        self._weigh_expected(rows, outcome, foreseen, options)
        self._note(rows[self.seen - start : count], options)
        if self.provisional and recent.owner and recent.owned >= RUN:
            self.return_to(self.library[recent.owner], options, at_once=True)
        elif self.provisional and count == followed and not active.model.checks.shifting:
            self.return_to(active, options, at_once=True)
        return outcome

    def _visit(
        self,
        rows: F64,
        start: int,
        outside: I64,
        gaps: bool,
        outcome: Outcome,
        foreseen: Foreseen,
        options: Options,
        news: News,
    ) -> int:
        """The provisional regime takes the first few of the rows at `outside`. Returns how many."""
        provisional = self.present
        model, adopts, suppression = provisional.model, self._adopts(options), None
        outside = outside[: 1 + int(np.argmax(np.diff(outside, append=-1) != 1))]  # the rows' numbers choose directions
        passed = model.advance(rows[outside], gaps, start + int(outside[0]), provisional.id)
        count = len(passed.scored.scores)
        last, flagged = int(outside[count - 1]), passed.scored.codes.item(-1, CODE) > 0
        if adopts:
            _write(outcome, outside[:count], passed.scored)
            if flagged:
                suppression = self._suppress(rows[last], outcome, foreseen, last, provisional, start + last)
        else:
            outcome.codes[outside[:count], MARKS] |= REJECTED * (provisional.standing == regimes.REJECTED)
            for i in outside[:count] if self.lessons or len(self.inputs) else ():
                self._suppress(rows[i], outcome, foreseen, i, self.active, start + i)

        young = model.warm_started and provisional.rows < WARM_UP
        model.learn(passed, count, keep_flagged=young or options.policy.adopts)
        provisional.rows += count
        self._note(rows[self.seen - start : last + 1], options)
        if flagged:
            self._note_flagged(rows[last], suppression, provisional, passed.scored.convincing)
        if young and flagged and (model.checks.runs.flags[0] & JUST_BEFORE):
            model.widen()
            model.break_order()
        elif model.checks.shifting:
            self._shift(provisional, options, news)
        elif model.at_a_stop:
            model.stop(options, self.floor, [])
            if adopts and (cause := provisional.has_earned_routine):
                self.make_routine(provisional, cause, news)
        return count

    def _rows_until_owned(self, owners: list[int]) -> int:
        last, run = self.recent.owner, self.recent.owned
        for i, owner in enumerate(owners):
            last, run = owner, run + 1 if owner == last else 1
            if owner and run >= RUN:
                return i + 1
        return len(owners)

    def _owner_of(self, row: F64, scored: Scored) -> Entry | None:
        if len(self.library.entries) == 1 or not self._far_out(scored)[-1]:
            return None
        owner = int(self.library.owners(row[None], self.active)[0])
        return self.library[owner] if owner else None

    def _far_out(self, scored: Scored) -> np.ndarray:
        """A near miss stays the active regime's, or two that overlap would each pass the other's small faults."""
        limit, ceiling, _ = self.active.model.bounds
        return (scored.statistics / np.minimum(ceiling, NEAR_MISS * limit))[:, :ALONE].max(axis=1) > 1

    def _hand_to_owners(self, rows: F64, outside: I64, scored: Scored, outcome: Outcome) -> I64:
        """Let other routine regimes score the flagged rows that they accept, and return the rest."""
        if not self.library.routine(self.active) or not len(far := outside[self._far_out(scored)[outside]]):
            return outside
        owners = self.library.owners(rows[far, None], self.active)
        for owner in set(owners.tolist()) - {0}:
            theirs = far[owners == owner]
            _write(outcome, theirs, self.library[owner].model.test(rows[theirs], True, 0, owner))
        return np.setdiff1d(outside, far[owners > 0])

    def _suppress(
        self, row: F64, outcome: Outcome, foreseen: Foreseen, i: int, regime: Entry, number: int
    ) -> tuple[Suppression, int] | None:
        """Withhold the flag of row `i` if there is a reason to. Returns the reason, and any lesson that gave it."""
        model, lesson = regime.model, 0
        if outcome.codes[i, CODE] == 1 << PLACE["step"] and harmless_step(row, outcome.deviations[i], model):
            reason, score = Suppression.HARMLESS, 0.0
        elif taught := lesson_for(row, self.lessons, model, self.library):
            reason, score, lesson = Suppression.TAUGHT, taught[1], taught[0].id
        elif len(self.inputs) and 2 * foreseen.summary[i, UNEXPLAINED] <= 1 + self._input_moved(
            row, outcome, i, regime
        ):
            reason, score = Suppression.INPUT, foreseen.summary[i, UNEXPLAINED]
        elif self._in_transition(row, regime, number):
            reason, score = Suppression.TRANSITION, 1.0
        else:
            return None
        outcome.scores[i], outcome.codes[i, CODE] = score, 0
        outcome.codes[i, MARKS] |= reason.mark
        return reason, lesson

    def _in_transition(self, row: F64, regime: Entry, number: int) -> bool:
        """The first flagged row never is, and nor are those that a held or rejected regime is taking."""
        recent = self.recent
        if regime is not self.present or recent.flagged_at != number - 1 or recent.on_the_way >= SPAN:
            return False
        goals = [entry.model for entry in self.library.routine(regime) if ON.transitions]
        return in_transition(recent.flagged.rows(1)[0], row, regime.model, goals)

    def _input_moved(self, row: F64, outcome: Outcome, i: int, regime: Entry) -> bool:
        scales, deviations = regime.model.covariance.scales, np.abs(outcome.deviations[i])
        away = np.abs(row - scales.centre)[self.inputs] > PLAINLY_OFF / 2 * scales.spread[self.inputs]
        return bool(away.any() or 2 * deviations[self.inputs].max() > deviations.max())

    def _weigh_expected(self, rows: F64, outcome: Outcome, foreseen: Foreseen, options: Options) -> None:
        """The long memory ranks the rows that the window lets pass, and flags those that are suddenly far from it."""
        if len(self.inputs):
            outcome.deviations[:, self.inputs] = 0
        if options.policy.freezes or not _RANK.call(outcome.scores, outcome.codes, foreseen.summary):
            return
        summary = foreseen.summary[: len(outcome.scores)]
        for i in np.flatnonzero((summary[:, EXCESS] > 1) & ~outcome.codes[:, [CODE, MARKS]].any(axis=1)):
            j, deviation = int(summary[i, CHANNEL]), summary[i, DEVIATION]
            if self.tolerances and (self.tolerances.rise if deviation > 0 else self.tolerances.fall)[j] > 0:
                continue  # the window has weighed this move against the rule
            if not lesson_for(rows[i], self.lessons, self.active.model, self.library):
                outcome.scores[i], outcome.codes[i, CODE] = summary[i, EXCESS], UNFAMILIAR
                outcome.deviations[i] = deviation * (np.arange(rows.shape[1]) == j)

    def _note_flagged(
        self, row: F64, suppression: tuple[Suppression, int] | None, regime: Entry, convincing: bool
    ) -> None:
        """The verdict is final. A run of taught rows opens a routine regime, and the like of the others make no run."""
        recent, (reason, lesson) = self.recent, suppression or (None, 0)
        counts = reason not in (Suppression.HARMLESS, Suppression.TRANSITION)
        so_far, recent.flagged_at = recent.on_the_way * (recent.flagged_at == self.seen - 2), self.seen - 1
        recent.on_the_way = so_far + (reason is Suppression.TRANSITION)
        note_row(regime.model.checks.runs, counts, counts and convincing)
        recent.flagged.append(row[None])
        recent.lesson, recent.suppressed = (
            lesson,
            (recent.suppressed << 1 | (reason is Suppression.TAUGHT)) & (1 << RUN) - 1,
        )

    def _note(self, rows: F64, options: Options) -> None:
        self.seen += len(rows)
        if len(self.library.entries) > 1 or options.policy.freezes:
            self.recent.window.append(rows)


def _outcome_of(scored: Scored, foreseen: Foreseen) -> Outcome:
    return Outcome(scored.scores, scored.codes, scored.deviations, foreseen.expected[: len(scored.scores)])


def _write(outcome: Outcome, places: I64, scored: Scored) -> None:
    outcome.scores[places], outcome.codes[places] = scored.scores, scored.codes
    outcome.deviations[places] = scored.deviations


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


_RANK = Direct(_rank)
