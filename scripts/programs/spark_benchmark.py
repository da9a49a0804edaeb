"""What a row and a stream cost on Spark's local[2], from the times of micro-batches of two sizes."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
from pyspark.sql import SparkSession
from spark_job import local_session
from tables import print_table

from rpstream import Monitor
from rpstream.integrations.spark import monitor_streams

MANY = 320  # rows a stream in a large batch


def measure(spark: SparkSession, folder: Path, streams: int, d: int) -> list[object]:
    rng, sent = np.random.default_rng(0), 0
    (folder / "in").mkdir()
    rows = spark.readStream.schema("stream string, seq long, values array<double>").parquet(str(folder / "in"))
    query = monitor_streams(rows).writeStream.format("noop").option("checkpointLocation", str(folder / "state")).start()

    def seconds(active: int, each: int) -> float:
        nonlocal sent
        values = pyarrow.ListArray.from_arrays(np.arange(active * each + 1) * d, rng.standard_normal(active * each * d))
        names, numbers = np.repeat(np.arange(active), each).astype(str), sent + np.tile(np.arange(each), active)
        pyarrow.parquet.write_table(pyarrow.table({"stream": names, "seq": numbers, "values": values}), folder / "next")
        sent, start = sent + each, time.perf_counter()
        (folder / "next").rename(folder / f"in/{sent}.parquet")
        query.processAllAvailable()
        return time.perf_counter() - start

    seconds(streams, MANY)
    fixed, few, many = (min(seconds(*size) for _ in range(3)) for size in [(1, 1), (streams, 1), (streams, MANY)])
    query.stop()
    state = len(Monitor().fit(rng.standard_normal((256, d))).to_bytes())
    a_stream, a_row = 2 * (few - fixed) / streams, 2 * (many - few) / (streams * MANY)  # on two cores
    return [f"{d:,}", streams, f"{fixed:.1f}", f"{1e3 * a_stream:.0f}", f"{1e6 * a_row:.0f}", f"{state / 1e6:.2f}"]


def main() -> None:
    table = []
    with local_session() as spark:
        for streams, d in [(100, 50), (8, 1000)]:
            with tempfile.TemporaryDirectory() as folder:
                table.append(measure(spark, Path(folder), streams, d))
    header = ["Channels", "Streams", "s a micro-batch", "Core ms a stream in it", "Core µs a row", "State MB a stream"]
    print_table("Costs on Spark", header, table)


if __name__ == "__main__":
    main()
