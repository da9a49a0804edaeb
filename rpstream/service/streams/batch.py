"""Rows as every input hands them in, and fitting their channels to those of the stream."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpstream.batches.naming import name_of
from rpstream.errors import InputError
from rpstream.events.changing import layout_of
from rpstream.formats.cells.channels import align
from rpstream.monitor.intake.rows import as_rows
from rpstream.monitor.monitor import Monitor
from rpstream.service.config.settings import Limits
from rpstream.service.replies import Refusal


@dataclass(eq=False)
class Batch:
    stream: str
    values: np.ndarray  # rows x channels, of any real type
    channels: list[str] | None = None
    times: Sequence[Any] | None = None
    producer: str | None = None
    seq: int = 0
    sparse: bool = False  # a channel that it does not name is a missing cell
    labels: Sequence[str] | None = None
    units: Mapping[Any, str] | None = None  # by channel
    batches: Sequence[str] | None = None  # the process's batch that each row is from


def check_channels(count: int, limits: Limits) -> None:
    if count > limits.channels:
        raise Refusal(f"{count:,} channels are over limits.channels = {limits.channels}", "limit")


def with_batch_names(batch: Batch, column: str | None) -> Batch:
    """A message has only numbers, so it names each row's batch in the channel that is called as the `column` is."""
    if column is None or batch.batches is not None:
        return batch
    if column not in (channels := batch.channels or []):
        raise InputError(f"the stream is judged by its batches, and the message has no channel {column!r} to name them")
    at, names = channels.index(column), [name for name in channels if name != column]
    batches = list(map(name_of, batch.values[:, at].tolist()))
    return replace(batch, values=np.delete(batch.values, at, axis=1), channels=names, batches=batches)


def aligned(batch: Batch, skipped: int, monitor: Monitor) -> np.ndarray:
    rows, names = batch.values[skipped:], monitor.channels
    wanted: list[str] | int | None
    if names and (batch.channels is None or batch.channels == names):
        wanted = len(names)
    elif batch.sparse and batch.channels and names:
        return as_rows([dict(zip(batch.channels, row, strict=True)) for row in rows.tolist()], names)[0]
    else:
        wanted = layout_of(monitor)
    try:
        return align(rows, batch.channels, wanted)
    except InputError as error:
        cause = str(error).replace(" (--exclude leaves a column out)", "")  # a producer has no such option
        raise InputError(f"the message does not fit the stream: {cause}") from None
