"""The last step of a batch: gather the changes of every condition, and tell of the alarm that they make."""

from itertools import groupby

import numpy as np

from rpstream.monitor.arrays import F64, Bools
from rpstream.monitor.change import ACCEPTED, CLIPPED, FLAT, JUMP, OFFSET, OUTLIERS, QUIET, Change, Stage
from rpstream.monitor.conditions import calendar
from rpstream.monitor.conditions.calendar import Calendar
from rpstream.monitor.covariance.spikes import NARROWEST_SPIKY
from rpstream.monitor.expectation.model import from_units, in_units
from rpstream.monitor.intake.prepare import Prepared
from rpstream.monitor.intake.times import Times
from rpstream.monitor.policy import POLICIES
from rpstream.monitor.state import State
from rpstream.monitor.switches import ON
from rpstream.monitor.verdict import APPROVED, CODE, MARKS, Notice, Outcome, Suppression, suppression_of

_LATER = {"flat": 1, "clipped": 2, "alarm": 3}


def order_of(notice: Notice) -> tuple[int, int]:
    return notice.row, _LATER.get(notice.kind, 0)


def follow(
    state: State, rows: F64, ready: Prepared, times: Times | None, outcome: Outcome, changes: list[Change], first: int
) -> None:
    """`rows` are as they came, the first with the number `first`. `changes` are those found so far, by number."""
    watches, preparation, options = state.watches, state.preparation, state.options
    assert watches
    if found := watches.flat.advance(ready.rows if ready.valid is None else ready.rows[ready.valid], options.policy):
        found = _publish_flat(state, found, ready.valid, first)
    if clipped := watches.clipped.advance(preparation.readings(rows), first):
        found += _publish_clipped(state, clipped, rows, first)
    if found or (watches.alarm.raised and CLIPPED in watches.alarm.reasons):
        found += watches.clipped.ended(rows, watches.alarm.standing, found)
    found += watches.runs.advance(outcome, ready.rows, options.policy, options.margin, preparation.on_axis)
    if times is not None:
        found += _off_schedule(state, ready.rows, times, outcome.codes[:, CODE] >= 0, False)
    if found or changes:
        _tell_in_turn(state, found, changes, outcome, first)
    if watches.alarm.due_row is not None:
        _tell_what_is_due(state, first + len(rows))


def _tell_in_turn(state: State, found: list[Change], numbered: list[Change], outcome: Outcome, first: int) -> None:
    changes = found + [change._replace(at=change.at - first) for change in numbered]
    worth = [_with_expected(state, c, outcome) for c in changes if _is_worth_telling(state, c, outcome)]
    for at, same in groupby(sorted(worth, key=lambda c: (c.at, c.reason not in (JUMP, OFFSET))), lambda c: c.at):
        _tell_what_is_due(state, first + at)
        tell(state, list(same), first + at)


def _publish_clipped(state: State, clipped: list[tuple[int, list[int]]], rows: F64, first: int) -> list[Change]:
    for at, channels in clipped:
        state.publish([("clipped", {"sizes": dict.fromkeys(channels, 0.0)})], first + at)
    if not state.preparation.on_axis or rows.shape[1] < NARROWEST_SPIKY:
        return []  # on a plant a valve that is wide open looks the same, and is no fault
    return [Change(at, Stage.BEGAN, CLIPPED, j, value=rows[at, j]) for at, channels in clipped for j in channels]


def _publish_flat(state: State, changes: list[Change], valid: Bools | None, first: int) -> list[Change]:
    """`changes` count only the `valid` rows. Returns those of channels that are tested, in their places among all."""
    changes = [change for change in changes if change.channel not in state.preparation.muted]
    if valid is not None:
        changes = [change._replace(at=int(np.flatnonzero(valid)[change.at])) for change in changes]
    for at, same in groupby((c for c in changes if (c.stage, c.reason) == (Stage.BEGAN, FLAT)), lambda c: c.at):
        state.publish([("flat", {"channels": [change.channel for change in same]})], first + at)
    return changes


def _tell_what_is_due(state: State, before: int) -> None:
    if state.watches and (due := state.watches.alarm.due_row) is not None and due < before:
        tell(state, [], due)


def learn_reference(state: State, rows: F64, times: Times | None) -> None:
    assert state.watches
    state.watches.flat.advance(rows, POLICIES["adapt"])
    if times is not None:
        _off_schedule(state, rows, times, np.ones(len(rows), bool), True)
    state.watches.accept()


def tell(state: State, changes: list[Change], row: int | None = None) -> None:
    preparation, row = state.preparation, max(state.rows_seen - 1, 0) if row is None else row
    if state.watches and (details := state.watches.alarm.hear(changes, row, preparation.names, preparation.on_axis)):
        state.notices.append(Notice("alarm", row, details))


def clear(state: State, channels: list[int] | None = None) -> None:
    """The user has dealt with these channels, or with all."""
    standing = state.watches.alarm.standing if state.watches else []
    ended = [(reason, j) for reason, j in standing if channels is None or j in channels]
    if channels is None and state.watches:
        state.watches.alarm.cause = ACCEPTED
    if ended or channels is None:
        tell(state, [Change(0, Stage.ENDED, reason, j, 0.0, cause=ACCEPTED) for reason, j in ended])


def accept(state: State) -> None:
    """The present is normal."""
    if state.memory and state.watches:
        state.memory.accept()
        state.memory.drift = None
        state.watches.accept()
        clear(state)


def teach(state: State, rows: F64) -> None:
    """These rows are normal. If the stream is among them now, so is the present."""
    assert state.memory and state.watches
    for j in state.preparation.states.tolist():
        state.watches.codes_of(j).learn(rows[:, j])
    if state.memory.is_among(rows):
        state.memory.accept()
        state.watches.runs.accept()
        clear(state)


def _off_schedule(state: State, rows: F64, times: Times, tested: np.ndarray, reference: bool) -> list[Change]:
    memory, watches, dated = state.memory, state.watches, np.flatnonzero(times.calendar & tested)
    if not (memory and watches and len(dated) and rows.shape[1] <= calendar.WIDEST and ON.calendar):
        return []
    watches.calendar = watches.calendar or Calendar.of(rows.shape[1])
    values, policy = in_units(rows[dated], memory.origin, memory.unit), state.options.policy
    learns = reference or not policy.freezes
    found = watches.calendar.advance(values, times.local[dated], policy, state.options.margin, learns)
    for place, change in enumerate(found):
        value, expected = memory.origin[change.channel] + memory.unit[change.channel] * np.array(change[5:7])
        found[place] = change._replace(at=int(dated[change.at]), value=value, expected=expected)
    return found


def _is_worth_telling(state: State, change: Change, outcome: Outcome) -> bool:
    if change.stage is not Stage.BEGAN:
        return True
    preparation, marks, j = state.preparation, outcome.codes.item(change.at, MARKS), change.channel
    if j in preparation.inputs or (j in preparation.states and change.reason in (FLAT, QUIET)):
        return False
    if change.reason in (JUMP, OFFSET) and suppression_of(marks) is Suppression.TAUGHT:
        return False
    return not (change.reason == JUMP and marks & APPROVED)


def _with_expected(state: State, change: Change, outcome: Outcome) -> Change:
    """Conditions that have no expected value of their own take the long memory's."""
    if change.expected == change.expected or change.stage is not Stage.BEGAN or not state.memory:
        return change
    memory, j = state.memory, change.channel
    expected = float(from_units(outcome.expected[change.at, j], memory.origin[j], memory.unit[j]))
    if change.reason == OUTLIERS and not (change.value - expected) * change.deviation > 0:
        return change  # the window sees a move that the long memory does not
    return change if j in state.preparation.states else change._replace(expected=expected)
