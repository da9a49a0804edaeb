"""Putting a stream's numbered rows in order for a monitor, where a framework delivers them in none."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rpstream.errors import InputError
from rpstream.events.event import Event, to_json
from rpstream.events.watcher import Watcher
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.options import Options

VERSION = 1
MOST_GAPS = 1024  # a row from an older gap counts as repeated
BATCH = 4096
_LOWEST = -(2**63)


class Result(NamedTuple):
    seq: int | None
    status: str
    outlier: bool = False
    score: float = 0.0
    reasons: Sequence[str] = ()
    regime: int | None = None
    alarms: Sequence[str] = ()  # the `alarm` events that this row caused, as JSON


def follow_options(monitor: Monitor, wanted: Options, channels: Sequence[Any] | None = None) -> None:
    """Retune a stream to new options. One that does not fit it, or needs a new model, is passed over."""
    known = monitor.channels or []
    if known and channels and len(channels) >= len(known) and list(channels) != known:
        with suppress(InputError):  # values come by position, so a name in the same place is the same channel
            if renamed := {old: new for old, new in zip(known, channels, strict=False) if new not in known}:
                monitor.rename(renamed)
            if monitor.channels == list(channels[: len(known)]) and (added := channels[len(known) :]):
                monitor.add_channels(added)
    for name in ("sensitivity", "false_alarm_rate", "on_shift", "exclude", "rules"):
        if getattr(wanted, name) != getattr(Internal(monitor).options, name):
            with suppress(InputError):
                monitor.retune(**{name: getattr(wanted, name)})


def judge_in_order(watcher: Watcher, rows: Sequence[tuple[Any, ...]]) -> Iterator[Result]:
    """One result for each (seq, values), or (seq, values, time). The numbers used are kept in the snapshot."""
    monitor = watcher.monitor
    order = Internal(monitor).attachment.setdefault("order", {"version": VERSION, "next": _LOWEST, "gaps": []})
    if order["version"] > VERSION:
        raise InputError(f"a version {order['version']} stream state needs a newer rpstream")
    # A new stream takes the commonest width, so that one short first row does not make all the others malformed.
    widths = Counter(len(values) for _, values, *_ in rows if values is not None and len(values))
    width = Internal(monitor).width or max(widths, key=widths.__getitem__, default=0)
    fresh = []
    for seq, values, *stamp in sorted(rows, key=lambda row: row[0] or 0):
        if seq is None or values is None or not len(values):
            yield _malformed(watcher, seq, "no seq" if seq is None else "no values")
        elif len(values) != width:
            yield _malformed(watcher, seq, f"{len(values)} values, where the stream has {width}")
        elif seq < order["next"]:
            yield Result(seq, "late" if any(low <= seq < high for low, high in order["gaps"]) else "repeated")
        else:
            if seq > order["next"]:
                order["gaps"].append([order["next"], seq])
            order["next"] = seq + 1
            fresh.append((seq, values, *stamp))
    del order["gaps"][:-MOST_GAPS]
    for start in range(0, len(fresh), BATCH):
        yield from _judged(watcher, *zip(*fresh[start : start + BATCH], strict=True))


def _judged(watcher: Watcher, numbers: Sequence[int], values: Sequence[Any], times: Any = None) -> list[Result]:
    first, alarms = watcher.tracker.rows, dict[int, list[Event]]()
    try:
        events = watcher.update(np.array(values, dtype=np.float64), times)
    except InputError as error:  # the options do not fit this stream's width
        return [_malformed(watcher, seq, str(error)) for seq in numbers]
    for event in events:
        if event["kind"] == "alarm":
            alarms.setdefault(max(event["row"] - first, 0), []).append(event)
    return [
        Result(seq, v.status, v.outlier, v.score, v.reasons, v.regime, _as_text(alarms.get(at, ()), seq))
        for at, (seq, v) in enumerate(zip(numbers, watcher.verdicts or (), strict=True))
    ]


def _malformed(watcher: Watcher, seq: int | None, cause: str) -> Result:
    return Result(seq, "malformed", reasons=[cause], alarms=_as_text(watcher.tracker.lose(time.time(), cause), seq))


def _as_text(events: Sequence[Event], seq: int | None) -> list[str]:
    return [to_json(event | {"seq": seq}) for event in events]
