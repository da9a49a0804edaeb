"""One monitor a stream on Spark Structured Streaming. It needs the `spark` extra, and Java 17."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from rpstream.errors import InputError, between, missing_extra
from rpstream.events.watcher import around, to_bytes
from rpstream.integrations.arrow_batches import SETTING, SPARKS_DEFAULT, BatchGauge, safe_records
from rpstream.integrations.ordering import Result, follow_options, judge_in_order
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.options import Options

try:
    import pandas
    from pyspark.sql import DataFrame, functions
except ImportError as error:
    raise ImportError(missing_extra("monitor_streams", "spark")) from error

__all__ = ["monitor_streams"]

_OUTPUT = (
    "stream string, seq long, status string, outlier boolean, score double, reasons array<string>, regime long, "
    "alarms array<string>"
)


def monitor_streams(
    df: DataFrame, *, expire_after: float | None = None, time_column: str | None = None, **options: Any
) -> DataFrame:
    """Judge a streaming data frame of `stream string, seq long, values array<double>`, with `Monitor`'s options.

    It gives one row for each, in append mode: stream, seq, status, outlier, score, reasons, regime, and alarms, the
    JSON of each `alarm` event that the row caused. Rows are sorted by `seq` within a micro-batch. One that is
    repeated, late or malformed gets that word as its status, and is not learned. A stream with no row for
    `expire_after` seconds is forgotten, and warms up again if it returns. `time_column` names a column of timestamps
    or epoch seconds, for gaps and daily patterns.

    Unless the session has chosen its own `spark.sql.execution.arrow.maxRecordsPerBatch`, this lowers it, so that one
    Arrow batch cannot hold over 2 GB of monitors.
    """
    if absent := [name for name in ("stream", "seq", "values") if name not in df.columns]:
        raise InputError(f"the data frame has no column {absent[0]!r}; it needs stream, seq and values")
    if time_column is not None and time_column not in df.columns:
        raise InputError(f"time_column: the data frame has no column {time_column!r}")
    if not df.isStreaming:
        raise InputError("monitor_streams needs a streaming data frame, such as one from spark.readStream")
    expiry_ms = None if expire_after is None else round(1000 * between("expire_after", expire_after, 0.001, 1e9))
    seq = df["seq"].try_cast("long")
    rows = df.select(
        df["stream"].cast("string"),
        functions.coalesce(seq, functions.lit(0)).alias("seq"),  # a null would make pandas round the rest to floats
        seq.isNotNull().alias("numbered"),
        df["values"].try_cast("array<double>").alias("values"),
        *([] if time_column is None else [df[time_column].try_cast("timestamp").cast("double").alias("time")]),
    )
    blank, settings = Monitor(**options), df.sparkSession.conf
    records = int(settings.get(SETTING) or 0)
    if records == SPARKS_DEFAULT or records <= 0:
        records = safe_records(Internal(blank).options.window, len(blank.channels or ()))
        settings.set(SETTING, records)
    return rows.groupBy("stream").applyInPandasWithState(
        partial(_advance, blank.to_bytes(), Internal(blank).options, blank.channels, expiry_ms, BatchGauge(records)),
        _OUTPUT,
        "snapshot binary",
        "append",
        "NoTimeout" if expiry_ms is None else "ProcessingTimeTimeout",
    )


def _advance(
    blank: bytes,
    options: Options,
    channels: list[Any] | None,
    expiry_ms: int | None,
    gauge: BatchGauge,
    key: tuple[Any, ...],
    frames: Iterable[Any],
    state: Any,
) -> Iterator[Any]:
    if state.hasTimedOut:
        state.remove()
        return
    rows = [
        (seq if numbered else None, *cells)
        for frame in frames
        for seq, numbered, *cells in zip(
            frame["seq"].tolist(),
            *(frame[name] for name in ("numbered", "values", "time") if name in frame),
            strict=True,
        )
    ]
    stream = key[0] if isinstance(key[0], str) else None
    if stream is None:
        gauge.add(len(rows), 0)
        results = [Result(seq, "malformed", reasons=["no stream"]) for seq, *_ in rows]
    else:
        watcher = around(Monitor.from_bytes(state.get[0] if state.exists else blank), f"the state of {stream!r}")
        watcher.tracker.stream, watcher.tracker.rows = stream, watcher.monitor.rows_seen
        follow_options(watcher.monitor, options, channels)
        results = list(judge_in_order(watcher, rows))
        snapshot = to_bytes(watcher)
        gauge.add(len(results), len(snapshot))
        state.update((snapshot,))
        if expiry_ms is not None:
            state.setTimeoutDuration(expiry_ms)
    output = pandas.DataFrame(results, columns=Result._fields)
    numbers = {name: pandas.array([getattr(r, name) for r in results], dtype="Int64") for name in ("seq", "regime")}
    yield output.assign(
        stream=stream, reasons=output["reasons"].map(list), alarms=output["alarms"].map(list), **numbers
    )
