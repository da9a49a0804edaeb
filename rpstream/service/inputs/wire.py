"""The messages that bring rows, as docs/protocol.md gives them. Nothing here touches a socket."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
import numpy as np

from rpstream.errors import InputError
from rpstream.service.config.settings import Feed, Limits
from rpstream.service.names import checked_name
from rpstream.service.replies import Refusal, Reply
from rpstream.service.streams.batch import Batch, check_channels
from rpstream.service.validation import Frame, Seq, checked_dtype, convert, parse_json

MOST_ROWS = 10_000  # in one message, so that none holds a worker for long

Size = Annotated[int, msgspec.Meta(ge=1)]
Time = str | int | float | None


class _Message(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    stream: str
    producer: str | None = None
    seq: Seq | None = None


class _Row(_Message):
    values: list[float | None] | dict[str, float | None]
    time: Time = None


class _Header(_Message):
    dtype: str
    shape: tuple[Size, Size]
    channels: list[str | int | float] | None = None
    times: list[Time] | None = None


def parse_message(frames: Sequence[Frame], limits: Limits) -> Batch:
    """Raises `Refusal`, with the stream and the seq where they could be read."""
    content = None
    try:
        if len(frames[0]) <= limits.message_bytes:
            content = parse_json(frames[0])
        _check_size(frames, limits)
        return _batch(content, frames[1:], limits)
    except InputError as error:
        cause = error.cause if isinstance(error, Refusal) else "message"
        raise Refusal(str(error), cause, **_echo(content, limits)) from None


def parse_input(frames: Sequence[Frame], source: Feed, limits: Limits) -> Batch:
    """A message of a SUB or PULL input. Its topic may be a frame of its own, or start the only one."""
    _check_size(frames, limits)
    if len(frames) > 1 and bytes(frames[0][:1]) != b"{":
        frames = frames[1:]
    elif len(frames) == 1 and source.topic and not source.topic.startswith(("{", "[")):
        frames = [frames[0][len(source.topic.encode()) :]]
    if source.stream is None:
        return parse_message(frames, limits)
    if source.dtype is None:
        return _batch({"stream": source.stream, "values": parse_json(frames[-1])}, (), limits)
    shape = 1, max(len(frames[-1]) // checked_dtype(source.dtype).itemsize, 1)
    return _batch({"stream": source.stream, "dtype": source.dtype, "shape": shape}, frames[-1:], limits)


def _check_size(frames: Sequence[Frame], limits: Limits) -> None:
    if (size := sum(map(len, frames))) > limits.message_bytes:
        raise Refusal(f"a message of {size:,} bytes is over limits.message_bytes = {limits.message_bytes}", "limit")


def _echo(content: Any, limits: Limits) -> Reply:
    stream, seq = (content.get("stream"), content.get("seq")) if isinstance(content, dict) else (None, None)
    echo: Reply = {"stream": stream} if isinstance(stream, str) and len(stream) <= 8 * limits.name_length else {}
    return echo | ({"seq": seq} if type(seq) is int else {})


def _batch(content: Any, payload: Sequence[Frame], limits: Limits) -> Batch:
    if not isinstance(content, dict):
        raise InputError("a message must start with a JSON object")
    if len(payload) != ("shape" in content):
        raise InputError("a message is one frame with values, or a header with a shape and then one frame of rows")
    message = convert(content, _Header) if payload else convert(content, _Row)
    checked_name("stream", message.stream, limits.name_length)
    if (message.producer is None) != (message.seq is None):
        raise InputError("producer and seq go together")
    batch = _from_row(message, limits) if isinstance(message, _Row) else _from_bytes(message, payload[0], limits)
    if message.producer is not None:
        batch.producer, batch.seq = checked_name("producer", message.producer, limits.name_length), message.seq or 0
    if batch.channels and max(map(len, batch.channels)) > limits.name_length:
        raise Refusal(f"a channel's name is over limits.name_length = {limits.name_length}", "limit")
    for time in batch.times or ():
        if len(str(time)) > limits.name_length or (isinstance(time, float) and not math.isfinite(time)):
            raise InputError(f"a time must be a finite number, or text of up to {limits.name_length} characters")
    return batch


def _from_row(row: _Row, limits: Limits) -> Batch:
    if not row.values:
        raise InputError("values is empty")
    check_channels(len(row.values), limits)
    times = None if row.time is None else [row.time]
    if isinstance(row.values, list):
        return Batch(row.stream, np.array([row.values], dtype=float), None, times)
    return Batch(row.stream, np.array([list(row.values.values())], dtype=float), list(row.values), times, sparse=True)


def _from_bytes(header: _Header, payload: Frame, limits: Limits) -> Batch:
    dtype, (count, width) = checked_dtype(header.dtype), header.shape
    check_channels(width, limits)
    if count > MOST_ROWS:
        raise Refusal(f"a message holds up to {MOST_ROWS:,} rows", "limit")
    if len(payload) != (size := count * width * dtype.itemsize):
        raise InputError(f"shape [{count}, {width}] of {header.dtype} takes {size:,} bytes, not {len(payload):,}")
    for key, given, wanted in (("channels", header.channels, width), ("times", header.times, count)):
        if given is not None and len(given) != wanted:
            raise InputError(f"{key} has {len(given):,} entries, where the shape asks for {wanted:,}")
    channels = None if header.channels is None else list(map(str, header.channels))
    return Batch(header.stream, np.frombuffer(payload, dtype).reshape(count, width), channels, header.times)
