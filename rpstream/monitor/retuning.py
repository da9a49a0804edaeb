"""Changing a monitor's options while it keeps what it has learned."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor import alarming
from rpstream.monitor.arrays import F64
from rpstream.monitor.engines import operating
from rpstream.monitor.engines.whitened import WhitenedTest
from rpstream.monitor.intake.prepare import Preparation
from rpstream.monitor.intake.ruling import Carried, Ruling, apply_ruling, nothing_carried, ruling_for
from rpstream.monitor.state import State


def retune(state: State, changes: dict[str, Any]) -> None:
    """All that may be refused comes before anything is changed."""
    before, learned = state.options, state.window is not None
    dropped = (before.exclude if before.dropped is None else before.dropped) if learned else None
    options = replace(before, **changes, dropped=dropped)
    if not state.width:
        state.options = options
        return
    preparation, old = Preparation(options, state.names or range(state.width)), state.preparation
    conversion = _conversion(old, preparation, state) if learned else None
    state.options, state.preparation = options, preparation
    if not learned:
        state.watches = state.carried = state.darkness = None
    if isinstance(state.engine, WhitenedTest):
        if conversion:
            operating.convert(state.engine, conversion, options)
        operating.retune(state.engine, before, options)
        state.share_options()
        _retune_memory(state, state.engine, old, bool(conversion))
    elif conversion and state.waiting:
        n = state.waiting.n
        state.waiting.values[:n] = conversion(state.waiting.rows())
        state.waiting.missing[:n] = np.isnan(state.waiting.values[:n])


def _retune_memory(state: State, engine: WhitenedTest, old: Preparation, converted: bool) -> None:
    assert state.memory and state.watches
    new, rows = state.preparation, engine.active.model.window.rows()
    for j in set(new.states.tolist()) - set(old.states.tolist()):
        state.watches.codes_of(j).learn(np.r_[rows[:, j], engine.present.model.window.rows()[:, j]])
    if converted:  # the old rows are in no order, so their counters cannot be turned into steps
        alarming.clear(state)
        state.watches.accept()
        state.watches.calendar = None
        state.start_memory(rows)
    if silenced := sorted({*new.muted, *new.inputs.tolist(), *new.states.tolist()}):
        state.memory.release(silenced)
        alarming.clear(state, silenced)
    state.follow_freezing()
    state.memory.set_limits()
    state.memory.review_soon()


def _conversion(old: Preparation, new: Preparation, state: State) -> Callable[[F64], F64] | None:
    """What turns stored rows into those that the new rules would have given, where a counter or an angle differs."""
    d = len(old.names)
    plain = ruling_for({}, range(d), np.ones(d, bool))
    was, now = old.ruling or plain, new.ruling or plain
    if (lost := was.counter & ~now.counter).any():
        name = old.names[int(lost.argmax())]
        raise InputError(
            f"rules: only the steps of the counter {name!r} were kept, so it must stay one; start a new model"
        )
    changed = (was.period != now.period) | (was.counter != now.counter)
    if not changed.any():
        return None
    ruling = Ruling(plain.low, plain.high, now.period * changed, now.counter & changed, plain.low, plain.low)
    wrapped = changed & (was.period > 0)

    def convert(rows: F64, carried: Carried | None = None) -> F64:
        rows = rows.copy()
        rows[:, wrapped] %= was.period[wrapped]
        if carried is None:
            carried = nothing_carried(d)
            carried.usual[:] = np.where(ruling.period > 0, usual, np.nan)
        return apply_ruling(rows, ruling, carried, True, True)

    present = nothing_carried(d)
    convert(state.window.rows() if state.window else np.empty((0, d)), present)
    usual = present.usual.copy()
    present.last[ruling.counter] = state.watches.repeats.last[ruling.counter] if state.watches else np.nan
    state.carried = Carried(*np.where(changed, present, state.carried or nothing_carried(d)))
    return convert
