"""When to take rows from a long table, and how long to hold each tag's value, where the user has not said."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.formats.options import ReadOptions
from rpstream.formats.records import Floats

_IN_STEP = 0.8  # of a tag's readings come at the table's very next time, if the tags are scanned together
_HOLD_GAPS, _LONG_GAP = 3, 0.95  # a value is held three times as long as 95 % of its tag's gaps last
_MOST_HELD_ROWS = 1000
_ROUND_SECONDS = np.array(
    [digit * 10.0**power for power in range(-6, 1) for digit in (1, 2, 5)]
    + [count * unit for unit in (1, 60) for count in (10, 15, 20, 30, 60, 120, 300)]
    + [hours * 3600 for hours in (3, 6, 12, 24)]
)
_UNITS = (("d", 86400), ("h", 3600), ("min", 60))


@dataclass(frozen=True)
class Pace:
    every: float | None  # None for a row at each of the times that the tags share
    holds: list[float]  # one for each channel
    phase: float = 0.0  # rows are taken this long after each multiple of `every`

    def note(self) -> str:
        if self.every is None:
            return "a row for each of its times (--every)"
        holds = " to ".join(dict.fromkeys(map(_duration, (min(self.holds), max(self.holds)))))
        return f"a row every {_duration(self.every)} (--every), with a value held for {holds} at most (--hold)"


def _duration(seconds: float) -> str:
    fitting = ((name, size) for name, size in _UNITS if seconds >= 10 * size or (seconds and not seconds % size))
    name, size = next(fitting, ("s", 1))
    return f"{seconds / size:.3g} {name}"


def choose_pace(times: Floats, columns: NDArray[np.int64], width: int, options: ReadOptions) -> Pace:
    ends = np.cumsum(np.bincount(columns, minlength=width))
    each = list(map(_in_order, np.split(times[by_column(columns, width)], ends[:-1])))
    instants = _in_order(times)
    gaps = {column: np.diff(own) for column, own in enumerate(each) if len(own) > 1}
    is_in_step = all(_is_in_step(own, instants) for own in each if len(own))
    if options.every is None and (len(instants) < 2 or (is_in_step and options.hold is None)):
        return Pace(None, [0.0] * width)
    every = options.every or _usual_step(list(gaps.values()) or [np.diff(instants)])
    phase = 0.0 if options.every else _phase(instants, every)
    if options.hold is not None:
        return Pace(every, [options.hold] * width, phase)
    holds = {column: _hold(own, every) for column, own in gaps.items()}
    longest = max(holds.values(), default=_HOLD_GAPS * every)
    if len(instants) > 1:  # a tag that is logged once has not changed since
        longest = max(longest, min(_MOST_HELD_ROWS, float(np.ceil(np.ptp(instants) / every)) + 1) * every)
    return Pace(every, [holds.get(column, longest) for column in range(width)], phase)


def by_column(columns: NDArray[np.int64], width: int) -> NDArray[np.intp]:
    """The order that groups readings by channel and keeps each one's as they came. Small types sort far quicker."""
    return np.argsort(columns.astype(np.min_scalar_type(width)), kind="stable")


def _in_order(times: Floats) -> Floats:
    """`np.unique`, but quick for times that are nearly in order already."""
    times = np.sort(times, kind="stable")
    return times[np.diff(times, prepend=-np.inf) != 0]


def _is_in_step(own: Floats, instants: Floats) -> bool:
    if len(own) == 1:
        return len(instants) <= 2 or own[0] == instants[-1]
    return len(own) == len(instants) or bool((np.diff(np.searchsorted(instants, own)) == 1).mean() >= _IN_STEP)


def _usual_step(gaps: list[Floats]) -> float:
    """That of the middle tag. Busy tags weigh more, but by the root, so that one fast tag does not freeze the rest."""
    gaps = sorted(gaps, key=np.median)
    weights = np.cumsum(np.sqrt(list(map(len, gaps))))
    middle = gaps[np.searchsorted(weights, weights[-1] / 2)]
    step = float(np.median(middle))
    nearest = float(_ROUND_SECONDS[np.abs(np.log(_ROUND_SECONDS / step)).argmin()])
    is_steady = np.median(np.abs(middle - step)) <= 0.02 * step
    return float(f"{step:.4g}") if is_steady and abs(nearest - step) > 0.02 * step else nearest


def _phase(instants: Floats, every: float) -> float:
    """Where the tags are polled in a burst, its end, so that one burst is not split between two rows."""
    offsets = np.unique(np.round(instants % every, 6) % every)
    lulls = np.diff(offsets, append=offsets[0] + every)
    if lulls.max() < every / 2:
        return 0.0
    grain = 10 ** np.floor(np.log10(every / 10))
    return float(np.round(np.ceil(offsets[lulls.argmax()] / grain - 1e-3) * grain, 9) % every)


def _hold(gaps: Floats, every: float) -> float:
    rows = np.ceil(_HOLD_GAPS * np.quantile(gaps, _LONG_GAP, method="lower") / every - 0.1)
    return float(np.clip(rows, 1, _MOST_HELD_ROWS) * every)
