"""The way of a batch through a monitor. `test` takes the same steps as `update`, and learns nothing.

| Step | Gives | In |
|---|---|---|
| Prepare | The values that are tested; which rows are invalid, idle, repeats or follow a gap | `intake/` |
| Expect | Each channel's expected value, and the tests on its residual | `expectation/` |
| Score, assign, decide, learn | Each row's verdict, from the window of its regime | `engines/whitened.py` |
| Alarm | When a fault begins, grows and ends | `alarming.py` |
"""

import copy
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor import alarming
from rpstream.monitor.arrays import F64, I64, Bools, put_rows
from rpstream.monitor.change import Change
from rpstream.monitor.conditions.states import without_codes
from rpstream.monitor.conditions.watches import Watches
from rpstream.monitor.engines.published import PublishedTest
from rpstream.monitor.engines.whitened import WhitenedTest
from rpstream.monitor.expectation.residuals import Foreseen
from rpstream.monitor.intake.batch import Batch
from rpstream.monitor.intake.gaps import Gaps
from rpstream.monitor.intake.prepare import Darkness, Prepared
from rpstream.monitor.intake.repeats import EXPECTED, FRESH, OVERDUE, Repeats
from rpstream.monitor.intake.ruling import nothing_carried
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.learning.self_check import SelfCheck
from rpstream.monitor.options import FEWEST_ROWS
from rpstream.monitor.state import MOST_NOTICES, State
from rpstream.monitor.verdict import CODE, COPY, IDLE, INVALID, MARKS, NEW_STATE, REGIME, WARMING_UP, Notice, Outcome
from rpstream.monitor.window.rows import Window

LONGEST_WARM_UP = 16  # times the usual rows; a stream that is stuck from the start must become ready too
NEW_STATE_SCORE, NEW_STATE_DEVIATION = 2.0, 10.0  # a code has no noise, so these only rank it among other faults


def fit(state: State, batch: Batch) -> None:
    preparation, published = state.preparation, state.options.published
    idle = preparation.idle(batch.values)
    chosen = np.arange(len(batch)) if idle is None else np.flatnonzero(~idle)
    rows = preparation.select(batch.values if idle is None else batch.values[chosen])
    d = rows.shape[1]
    kinds = None if published else Repeats.of(d).kinds(rows)
    if kinds is not None and np.count_nonzero(kinds == FRESH) >= FEWEST_ROWS:
        rows, chosen = rows[kinds == FRESH], chosen[kinds == FRESH]
    carried, darkness = nothing_carried(d), Darkness((~np.isfinite(rows)).sum(axis=0, dtype=float), len(rows))
    darkness.counts[darkness.counts < 2] = 0  # a lone infinity makes its own row invalid
    rows, valid = preparation.finish(rows, carried, True, None if published else copy.copy(darkness))
    if valid is not None:
        rows, chosen = rows[valid], chosen[valid]
    if len(rows) < FEWEST_ROWS:
        raise InputError(f"a reference needs {FEWEST_ROWS} usable rows, and this has {len(rows)}")
    carried.last[:] = carried.before[:] = np.nan  # the stream need not go on from the reference
    alarming.clear(state)
    state.carried, state.memory = carried, None
    if not published:
        watches, before = Watches.of(d), state.watches
        watches.alarm, state.watches, state.darkness = before.alarm if before else watches.alarm, watches, darkness
    _start(state, rows, fitted=True)
    if isinstance(state.engine, WhitenedTest):
        alarming.learn_reference(state, rows, batch.times and batch.times.part(chosen))
        found = [entry.model.flagged for entry in state.engine.library.entries if entry.model.flagged]
        numbers = without_codes(rows, preparation.states)
        state.self_check = SelfCheck._of(found, numbers, chosen, state.options.false_alarm_rate) if found else None


def test(state: State, batch: Batch) -> Outcome:
    preparation, engine = state.preparation, state.engine
    rows, valid = preparation.finish(preparation.select(batch.values), state.carried, False, state.darkness)
    rows, gaps = rows if valid is None else rows[valid], valid is not None
    if engine is None or not len(rows):
        outcome = Outcome.untested(WARMING_UP, *rows.shape)
    elif isinstance(engine, PublishedTest):
        outcome = engine.test(rows, gaps, state.options)
    else:
        assert state.memory and state.watches
        numbers = without_codes(rows, preparation.states) if len(preparation.states) else rows
        outcome = engine.test(numbers, gaps or numbers is not rows, state.memory.test(numbers), state.options)
        for j in preparation.states.tolist():
            _flag_new_codes(outcome, j, state.watches.codes_of(j).unknown(rows[:, j]))
    outcome = _with_invalid(outcome, valid)
    if (idle := preparation.idle(batch.values)) is not None:
        put_rows(outcome, idle, Outcome.untested(IDLE, 1, rows.shape[1]))
    return outcome


def update(state: State, batch: Batch) -> Outcome:
    del state.notices[:-MOST_NOTICES]  # first, so that a caller who asks after each batch misses none
    idle = state.preparation.idle(batch.values)
    if batch.times is None and not batch.breaks and idle is None:
        return _update_unbroken(state, batch)
    breaks, parts, carried = _find_breaks(state, batch), [], copy.deepcopy(state.carried)
    turns = [] if idle is None else (np.flatnonzero(idle[1:] != idle[:-1]) + 1).tolist()
    for start, stop in pairwise(sorted({0, *breaks, *turns, len(batch)})):
        was_idle, state.idle = state.idle, idle is not None and bool(idle[start])
        if start in breaks or was_idle:
            _break_order(state)
        if seconds := breaks.get(start):
            state.notices.append(Notice("gap", state.rows_seen, {"seconds": seconds}))
        if state.idle:
            state.rows_seen += stop - start
            parts.append(Outcome.untested(IDLE, stop - start, len(state.preparation.names)))
        else:
            parts.append(_update_unbroken(state, batch.part(start, stop)))
    if len(parts) > 1:
        state.carried_before = carried
    return _joined(parts, len(state.preparation.names))


def resize_warm_up(state: State) -> None:
    """A window shorter than the warm-up shortens it."""
    if state.waiting:
        rows, state.waiting = state.waiting.rows(state.options.warm_up), None
        _warm_up(state, rows, [state.rows_seen - 1] * len(rows))


def _find_breaks(state: State, batch: Batch) -> dict[int, float]:
    """The rows that do not follow the one before, each with the seconds of its gap, or 0 where that is no news."""
    breaks = dict.fromkeys(batch.breaks, 0.0)
    if batch.times is None and state.gaps is None:
        return breaks
    gaps = state.gaps = state.gaps or Gaps()
    for start, stop in pairwise(sorted({0, *batch.breaks, len(batch)})):
        if start in breaks:
            gaps.forget_last()
        if times := batch.part(start, stop).times:
            breaks |= {start + gap.at: gap.seconds * gap.news for gap in gaps.find(times)}
    return breaks


def _break_order(state: State) -> None:
    if state.carried:
        state.carried.last[:] = state.carried.before[:] = np.nan
    if state.memory and isinstance(state.engine, WhitenedTest):
        state.engine.break_order()
        state.memory.break_order()


def _update_unbroken(state: State, batch: Batch) -> Outcome:
    preparation, first, older = state.preparation, state.rows_seen, len(state.notices)
    rows = preparation.select(batch.values)
    changes: list[Change] = []
    state.rows_seen += len(rows)
    numbers = range(first, state.rows_seen)
    if preparation.changes_readings:
        state.carried = state.carried or nothing_carried(rows.shape[1])
        state.carried_before = copy.deepcopy(state.carried)
    if state.options.published:
        return _judge(state, *preparation.finish(rows, None, True), numbers, changes)
    watches = state.watches = state.watches or Watches.of(rows.shape[1])
    state.darkness = state.darkness or Darkness(np.zeros(rows.shape[1]))
    if (kinds := watches.repeats.kinds(rows)) is None:
        ready = preparation.finish(rows, state.carried, True, state.darkness)
        outcome = _observe(state, ready.rows, ready.valid, numbers, watches.repeats, changes)
    else:
        outcome, ready = _update_with_repeats(state, rows, kinds, first, watches.repeats, changes)
        ready.rows[kinds == EXPECTED] = np.nan  # no move, even in a counter's step
    alarming.follow(state, rows, ready, batch.times, outcome, changes, first)
    if len(state.notices) > older + 1:
        state.notices[older:] = sorted(state.notices[older:], key=alarming.order_of)
    return outcome


def _update_with_repeats(
    state: State, rows: F64, kinds: I64, first: int, repeats: Repeats, changes: list[Change]
) -> tuple[Outcome, Prepared]:
    """A repeat gets the verdict of the row that it repeats. An overdue one counts anew unless that was regular."""
    places, preparation = np.flatnonzero(kinds != EXPECTED), state.preparation
    ready, valid = preparation.finish(rows[places], state.carried, True, state.darkness)
    parts, source = [repeats.outcome or Outcome.untested(INVALID, 1, rows.shape[1])], np.zeros(len(rows), int)
    done = 0
    for end in [*np.flatnonzero(kinds[places] == OVERDUE).tolist(), len(places)]:
        if end > done:
            chosen, usable = places[done:end], None if valid is None else valid[done:end]
            parts.append(_observe(state, ready[done:end], usable, (first + chosen).tolist(), repeats, changes))
            source[chosen] = 1
        patient = state.engine or (end < len(places) and first + places[end] < LONGEST_WARM_UP * state.options.warm_up)
        done = end + bool(repeats.settled and patient)
    outcome = _joined(parts, rows.shape[1]).part(np.cumsum(source))
    outcome.codes[source == 0, MARKS] |= COPY
    if not len(places):
        ready, valid = preparation.finish(rows[:1], state.carried, False, state.darkness)
    spread = np.maximum(np.cumsum(kinds != EXPECTED) - 1, 0)
    if len(places) and places[0]:  # the first rows repeat the last batch's
        head, usable = preparation.finish(rows[: places[0]], state.carried_before, False, state.darkness)
        ready, valid = ready[spread], np.ones(len(rows), bool) if valid is None else valid[spread]
        ready[: places[0]], valid[: places[0]] = head, True if usable is None else usable
        return outcome, Prepared(ready, valid)
    return outcome, Prepared(ready[spread], None if valid is None else valid[spread])


def _observe(
    state: State, rows: F64, valid: Bools | None, numbers: Sequence[int], repeats: Repeats, changes: list[Change]
) -> Outcome:
    if valid is None and type(state.engine) is WhitenedTest and not state.options.policy.freezes:
        outcome = _expect_and_decide(state, state.engine, rows, False, numbers, changes)  # all that `_judge` would do
    else:
        outcome = _judge(state, rows, valid, numbers, changes)
    engine, memory, before, codes = state.engine, state.memory, repeats.outcome, outcome.codes
    # A return to a regime takes some rows to be seen and told, and so does the end of an excursion.
    away = type(engine) is WhitenedTest and (engine.provisional or engine.recent.tell_at > engine.seen)
    if away or (memory and memory.standing) or codes.item(-1, CODE) > 0 or codes.item(-1, MARKS):
        repeats.settled = False
    else:
        regime = codes.item(-2, REGIME) if len(codes) > 1 else before.codes.item(0, REGIME) if before else 0
        repeats.settled = codes.item(-1, REGIME) == regime
    repeats.outcome = outcome if len(codes) == 1 else outcome.last()
    return outcome


def _judge(state: State, rows: F64, valid: Bools | None, numbers: Sequence[int], changes: list[Change]) -> Outcome:
    """Judge and learn rows that follow each other. `changes` get the rows' `numbers`."""
    if valid is not None:
        rows, numbers = rows[valid], np.array(numbers)[valid].tolist()
    parts, done = [], 0
    while done < len(rows):
        rest, theirs = (rows[done:], numbers[done:]) if done else (rows, numbers)
        if state.engine is None:
            parts.append(_warm_up(state, rest, theirs))
        elif isinstance(state.engine, PublishedTest):
            news: News = []
            parts.append(state.engine.update(rest, valid is not None, state.options, news))
            _publish(state, news, theirs, len(parts[-1].scores) - 1)
        else:
            parts.append(_expect_and_decide(state, state.engine, rest, valid is not None, theirs, changes))
        done += len(parts[-1].scores)
    return _with_invalid(_joined(parts, rows.shape[1]), valid)


def _expect_and_decide(
    state: State, engine: WhitenedTest, given: F64, gaps: bool, numbers: Sequence[int], changes: list[Change]
) -> Outcome:
    memory, options, states, policy = state.memory, state.options, state.preparation.states, state.options.policy
    assert memory and state.watches
    if policy.freezes and not memory.fixed:  # it has to stop at the very row at which the window does
        given = given[: max(engine.active.model.clock.next_stop - engine.active.model.clock.seen, 1)]
    rows, gaps = (without_codes(given, states), True) if len(states) else (given, gaps)
    found: list[Change] = []
    news: News = []
    foreseen = memory.update(rows, policy, found, news)
    if news:
        _publish(state, news, numbers, 0)
    outcome = engine.update(rows, gaps, foreseen, options, news := [])
    if news:
        _publish(state, news, numbers, len(outcome.scores) - 1)
    if len(outcome.scores) < len(rows):
        outcome = _decide_the_rest(state, engine, outcome, rows, gaps, foreseen, numbers)
    for j in states.tolist():
        _flag_new_codes(outcome, j, state.watches.codes_of(j).advance(given[:, j], j, policy, found))
    if found:
        changes += _numbered(found, numbers)
    if policy.freezes:
        state.follow_freezing()
    return outcome


def _decide_the_rest(
    state: State,
    engine: WhitenedTest,
    first: Outcome,
    rows: F64,
    gaps: bool,
    foreseen: Foreseen,
    numbers: Sequence[int],
) -> Outcome:
    """The engine takes rows only as far as a flag or a stop."""
    parts, done = [first], len(first.scores)
    news: News
    while done < len(rows):
        parts.append(engine.update(rows[done:], gaps, foreseen.since(done), state.options, news := []))
        _publish(state, news, numbers[done:], len(parts[-1].scores) - 1)
        done += len(parts[-1].scores)
    scores, codes, deviations, _ = zip(*parts, strict=True)
    return Outcome(np.concatenate(scores), np.concatenate(codes), np.concatenate(deviations), foreseen.expected)


def _numbered(changes: list[Change], numbers: Sequence[int]) -> list[Change]:
    return [change._replace(at=numbers[change.at]) for change in changes]


def _flag_new_codes(outcome: Outcome, j: int, new: Bools) -> None:
    outcome.scores[new] = np.maximum(outcome.scores[new], NEW_STATE_SCORE)
    outcome.codes[new, CODE] |= NEW_STATE
    outcome.deviations[new, j] = NEW_STATE_DEVIATION


def _publish(state: State, news: News, numbers: Sequence[int], last: int) -> None:
    for item in news:
        state.publish([item], numbers[item[1].pop("at", last)])


def _warm_up(state: State, rows: F64, numbers: Sequence[int]) -> Outcome:
    waiting = state.waiting = state.waiting or Window.empty(state.options.warm_up, rows.shape[1])
    rows = rows[: waiting.size - waiting.count]
    waiting.append(rows)
    if waiting.count == waiting.size:
        _start(state, waiting.rows(), fitted=False, row=numbers[len(rows) - 1])
    return Outcome.untested(WARMING_UP, *rows.shape)


def _start(state: State, rows: F64, fitted: bool, row: int | None = None) -> None:
    news, states = News(), state.preparation.states
    if len(states) and state.watches:
        for j in states.tolist():
            state.watches.codes_of(j).learn(rows[:, j])
        rows = without_codes(rows, states)
    kind = PublishedTest if state.options.published else WhitenedTest
    state.engine, state.waiting = kind.start(rows, state.options, state.preparation.floor, news, fitted), None
    state.share_options()
    if kind is WhitenedTest:
        state.start_memory(rows)
    state.publish(news, row)


def _joined(parts: list[Outcome], d: int) -> Outcome:
    if len(parts) == 1:
        return parts[0]
    return Outcome(*map(np.concatenate, zip(*parts, strict=True))) if parts else Outcome.untested(INVALID, 0, d)


def _with_invalid(outcome: Outcome, valid: Bools | None) -> Outcome:
    """Put the invalid rows back in their places."""
    if valid is None:
        return outcome
    whole = Outcome.untested(INVALID, len(valid), outcome.deviations.shape[1])
    put_rows(whole, valid, outcome)
    return whole
