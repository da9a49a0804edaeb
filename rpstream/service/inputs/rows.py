"""A row as a connection brings it, and fitting such rows to a stream's channels."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.wording import counted, listed
from rpstream.monitor.intake.rows import find_channels
from rpstream.service.config.settings import Limits
from rpstream.service.replies import Refusal
from rpstream.service.streams.batch import Batch, check_channels

LONGEST_UNIT = 32  # characters

Time = str | float | None
Layout = tuple[str, ...] | int  # the channels' names, or their number


class Row(NamedTuple):
    names: tuple[str, ...] | None
    values: Sequence[float]
    time: Time = None


def checked_row(names: tuple[str, ...] | None, values: list[Any], time: Time, limits: Limits) -> Row:
    if not values:
        raise InputError("the message holds no number")
    check_channels(len(values), limits)
    if names and max(map(len, names)) > limits.name_length:
        raise Refusal(f"a channel's name is over limits.name_length = {limits.name_length}", "limit")
    if names and not (all(names) and "".join(names).isprintable()):
        raise InputError("a channel's name must be printable text")
    try:
        return Row(names, list(map(float, values)), time)
    except OverflowError:
        raise InputError("a number is too large") from None


def is_unit(text: object) -> bool:
    return isinstance(text, str) and 0 < len(text.strip()) <= LONGEST_UNIT and text.isprintable()


def width_of(layout: Layout) -> int:
    return layout if isinstance(layout, int) else len(layout)


def fit(stream: str, rows: Sequence[Row], layout: Layout) -> tuple[Batch, list[str], list[str]]:
    """The rows that fit, why each other does not, and the names that the stream lacks."""
    width, times, misfits = width_of(layout), list[Any](), []
    values, new = np.full((len(rows), width), np.nan), dict[str, None]()
    for names, cells, row_time in rows:
        if names is None or isinstance(layout, int) or names == layout:
            if len(cells) != width:
                misfits.append(f"a row has {counted(len(cells), 'channel')}, and the stream {width:,}")
                continue
            values[len(times)] = cells
        else:
            sources, places, unknown = _places(names, layout)
            if not places:
                misfits.append(f"a row has {listed(list(names))}, and none of the stream's channels")
                continue
            values[len(times), places] = np.take(cells, sources)
            new |= dict.fromkeys(unknown)
        times.append(row_time)
    channels = None if isinstance(layout, int) else list(layout)
    has_times = any(row_time is not None for row_time in times)
    return Batch(stream, values[: len(times)], channels, times if has_times else None), misfits, list(new)


@lru_cache(maxsize=16)
def _places(names: tuple[str, ...], layout: tuple[str, ...]) -> tuple[list[int], list[int], list[str]]:
    """Which of `names` the layout has, where it has them, and the others."""
    try:
        return list(range(len(names))), find_channels(names, layout), []
    except InputError:
        known = {name: place for place, name in enumerate(layout)}
        sources = [index for index, name in enumerate(names) if name in known]
        return sources, [known[names[index]] for index in sources], [name for name in names if name not in known]
