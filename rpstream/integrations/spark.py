"""One monitor a stream on Spark Structured Streaming. It needs the `spark` extra, and Java 17."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from rpstream.errors import InputError, between
from rpstream.integrations.ordering import Result, judge_in_order
from rpstream.monitor.monitor import Monitor

try:
    import pandas
    from pyspark.sql import DataFrame, functions
except ImportError as error:
    raise ImportError("this needs Spark: pip install pyspark pandas pyarrow") from error

__all__ = ["monitor_streams"]

_OUTPUT = "stream string, seq long, status string, outlier boolean, score double, reasons array<string>"


def monitor_streams(df: DataFrame, *, expire_after: float | None = None, **options: Any) -> DataFrame:
    """Judge a streaming data frame of `stream string, seq long, values array<double>`, with `Monitor`'s options.

    It gives one row for each, in append mode: stream, seq, status, outlier, score and reasons. Rows are sorted by `seq`
    within a micro-batch. One that is repeated, late or malformed gets that word as its status, and is not learned. A
    stream with no row for `expire_after` seconds is forgotten, and warms up again if it returns.
    """
    if absent := [name for name in ("stream", "seq", "values") if name not in df.columns]:
        raise InputError(f"the data frame has no column {absent[0]!r}; it needs stream, seq and values")
    if not df.isStreaming:
        raise InputError("monitor_streams needs a streaming data frame, such as one from spark.readStream")
    expiry_ms = None if expire_after is None else round(1000 * between("expire_after", expire_after, 0.001, 1e9))
    seq = df["seq"].try_cast("long")
    rows = df.select(
        df["stream"].cast("string"),
        functions.coalesce(seq, functions.lit(0)).alias("seq"),  # a null would make pandas round the rest to floats
        seq.isNotNull().alias("numbered"),
        df["values"].try_cast("array<double>").alias("values"),
    )
    return rows.groupBy("stream").applyInPandasWithState(
        partial(_advance, Monitor(**options).to_bytes(), expiry_ms),
        _OUTPUT,
        "snapshot binary",
        "append",
        "NoTimeout" if expiry_ms is None else "ProcessingTimeTimeout",
    )


def _advance(
    blank: bytes, expiry_ms: int | None, key: tuple[Any, ...], frames: Iterable[Any], state: Any
) -> Iterator[Any]:
    if state.hasTimedOut:
        state.remove()
        return
    rows = [
        (seq if numbered else None, values)
        for frame in frames
        for seq, numbered, values in zip(frame["seq"].tolist(), frame["numbered"], frame["values"], strict=True)
    ]
    stream = key[0] if isinstance(key[0], str) else None
    if stream is None:
        results = [Result(seq, "malformed", reasons=["no stream"]) for seq, _ in rows]
    else:
        monitor = Monitor.from_bytes(state.get[0] if state.exists else blank)
        results = list(judge_in_order(monitor, rows))
        state.update((monitor.to_bytes(),))
        if expiry_ms is not None:
            state.setTimeoutDuration(expiry_ms)
    output = pandas.DataFrame(results, columns=Result._fields)
    numbers = pandas.array([result.seq for result in results], dtype="Int64")
    yield output.assign(stream=stream, seq=numbers, reasons=output["reasons"].map(list))
