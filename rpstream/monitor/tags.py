"""Adding, renaming and relearning channels, while the others go on being tested."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor import alarming
from rpstream.monitor.arrays import F64, copy_channels, put_rows, widened
from rpstream.monitor.conditions.flat import FlatWatch
from rpstream.monitor.conditions.watches import Watches
from rpstream.monitor.engines import operating
from rpstream.monitor.engines.whitened import WhitenedTest
from rpstream.monitor.intake.prepare import Preparation
from rpstream.monitor.intake.rows import find_channels, is_pattern, matching
from rpstream.monitor.intake.ruling import nothing_carried, rules_by_channel
from rpstream.monitor.options import channel_name
from rpstream.monitor.state import State
from rpstream.monitor.verdict import Channel
from rpstream.monitor.window.rows import Window


def add(state: State, new: list[Channel]) -> None:
    known = _names(state, "add channels")
    _check_distinct(names := known + new)
    if state.options.snv or state.options.derivative:
        raise InputError("more channels would change every channel's value under snv or derivative; start a new model")
    was, preparation = len(state.preparation.names), Preparation(state.options, names)  # may refuse, so it goes first
    if state.window and 2 * was < len(preparation.names):
        raise InputError(f"at most {was:,} channels can be added at once: half of a row must be known")
    state.preparation, state.width, d = preparation, len(names), len(preparation.names)
    state.names = None if not state.names and names == list(range(len(names))) else names

    def padded(rows: F64) -> F64:
        return widened(rows, d, np.nan)

    if state.carried:
        carried, state.carried = state.carried, nothing_carried(d)
        copy_channels(state.carried, carried)
    if state.darkness:
        state.darkness.counts = widened(state.darkness.counts, d)
    if state.watches:
        _widen_watches(state, state.watches, was, d)
    if state.waiting:
        rows, state.waiting = padded(state.waiting.rows()), Window.empty(state.waiting.size, d)
        state.waiting.append(rows)
    if isinstance(state.engine, WhitenedTest) and state.memory:
        state.engine.floor = preparation.floor
        operating.convert(state.engine, padded, state.options)
        state.memory.widen(d)
        state.share_options()


def rename(state: State, changes: Mapping[Any, Any]) -> None:
    """Rules and options follow a channel, also where they had named it by a pattern that no longer matches."""
    if not isinstance(changes, Mapping):
        raise InputError(f"rename takes a mapping from old names to new ones, not {changes!r}")
    old, options = _names(state, "rename channels"), state.options
    places = find_channels([channel_name(name) for name in changes], old, "rename")
    names = list(old)
    for place, name in zip(places, changes.values(), strict=True):
        names[place] = channel_name(name)
    _check_distinct(names)

    def followed(given: list[Channel]) -> list[Channel]:
        patterns = [item for item in given if is_pattern(item, old)]
        named = find_channels([item for item in given if item not in patterns], old)
        return [*patterns, *(names[place] for place in named + sorted(set(matching(patterns, old)) & set(places)))]

    merged, rules = rules_by_channel(options.rules, old), {}
    for key, rule in options.rules.items():
        try:
            rules_by_channel({key: rule}, [name for place, name in enumerate(names) if place not in places])
            rules[key] = rule
        except InputError:  # it matched only channels that are renamed
            continue
    rules |= {names[place]: merged[place] for place in places if merged[place]}
    steps = list(
        zip(followed([name for name, _ in options.resolutions]), (q for _, q in options.resolutions), strict=True)
    )
    dropped = None if options.dropped is None else followed(options.dropped)
    options = replace(options, rules=rules, exclude=followed(options.exclude), dropped=dropped, resolutions=steps)
    preparation = Preparation(options, names)
    if len(preparation.names) != len(state.preparation.names):
        raise InputError("rename: the new names would change which channels are excluded, or in channel_range")
    state.options, state.preparation, state.names = options, preparation, names
    state.share_options()


def relearn(state: State, channels: list[Channel]) -> None:
    _names(state, "relearn channels")
    places = find_channels(channels, state.preparation.names, "relearn")
    if 2 * len(set(places)) > len(state.preparation.names):
        raise InputError("relearn: over half the channels would be unknown; use accept, or start a new model")

    def forgotten(rows: F64) -> F64:
        return np.where(np.isin(np.arange(rows.shape[1]), places), np.nan, rows)

    if state.carried:
        put_rows(state.carried, places, nothing_carried(len(places)))
    if state.waiting:
        state.waiting.values[:, places], state.waiting.missing[:, places] = np.nan, True
    if isinstance(state.engine, WhitenedTest) and state.memory and state.watches:
        operating.convert(state.engine, forgotten, state.options)
        state.share_options()
        state.memory.relearn(np.array(places))
        state.watches.flat.state[:, places] = FlatWatch.of(len(places)).state
        if state.watches.calendar:
            state.watches.calendar.forget(places)
        alarming.clear(state, places)


def _names(state: State, wanted: str) -> list[Channel]:
    if state.options.published:
        raise InputError(f"the published test cannot {wanted}")
    if not state.width:
        raise InputError(f"a monitor cannot {wanted} before it has any")
    return list(state.names or range(state.width))


def _check_distinct(names: list[Channel]) -> None:
    if len(set(names)) < len(names):
        raise InputError(f"there is already a channel {next(name for name in names if names.count(name) > 1)!r}")


def _widen_watches(state: State, old: Watches, was: int, d: int) -> None:
    new = replace(Watches.of(d), runs=old.runs, alarm=old.alarm, codes=old.codes, calendar=old.calendar)
    new.flat.state[:, :was], new.clipped.told, new.repeats.counts = old.flat.state, old.clipped.told, old.repeats.counts
    copy_channels(new.clipped.tops, old.clipped.tops)
    new.runs.deviations = widened(old.runs.deviations, d)
    if new.calendar:
        new.calendar.widen(d)
    state.watches = new
