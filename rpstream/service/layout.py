"""Fitting a message's channels to those of its stream."""

import numpy as np

from rpstream.errors import InputError
from rpstream.formats import align
from rpstream.monitor.inside import Inside
from rpstream.monitor.intake.rows import as_row
from rpstream.monitor.monitor import Monitor
from rpstream.service.wire import Batch


def layout_of(monitor: Monitor) -> list[str] | int | None:
    return Inside(monitor).layout


def aligned(batch: Batch, skipped: int, monitor: Monitor) -> np.ndarray:
    rows, names = batch.values[skipped:], Inside(monitor).names
    if batch.channels is None or batch.channels == names:
        wanted: list[str] | int | None = Inside(monitor).width or None
    elif batch.sparse and names:
        return as_row(dict(zip(batch.channels, rows[0], strict=True)), names)[0]
    else:
        wanted = layout_of(monitor)
    try:
        return align(rows, batch.channels, wanted)
    except InputError as error:
        cause = str(error).replace(" (--exclude leaves a column out)", "")  # a producer has no such option
        raise InputError(f"the message does not fit the stream: {cause}") from None
