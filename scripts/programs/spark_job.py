"""Monitor the JSON Lines files that land in a folder on Spark, and publish the alerts over ZeroMQ.

Each line is {"stream": "nir-1", "seq": 0, "values": [0.1, 0.2]}. Move a file into the folder only once it is whole.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

from rpstream import InputError
from rpstream.events.event import make_event, to_json
from rpstream.integrations.spark import monitor_streams
from rpstream.service.publisher import Publisher


def local_session() -> SparkSession:
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    settings = {"driver.host": "127.0.0.1", "driver.bindAddress": "127.0.0.1", "ui.enabled": "false"}
    settings |= {"sql.shuffle.partitions": "2", "log.level": "ERROR", "ui.showConsoleProgress": "false"}
    settings["driver.memory"] = "2g"  # the default state store keeps several versions of every monitor on the heap
    builder = SparkSession.builder.master("local[2]").appName("rpstream")
    return builder.config(map={f"spark.{key}": value for key, value in settings.items()}).getOrCreate()


def publish(publisher: Publisher, verdicts: DataFrame) -> None:
    """Only the alerts come to the driver. After a crash Spark may run a batch again, and so publish it twice."""
    events = []
    for row in verdicts.where("status not in ('regular', 'warming_up', 'idle') or size(alarms) > 0").toLocalIterator():
        stream = (row.stream or "").replace("/", "_")
        if row.outlier:
            fields = {"score": row.score, "reasons": row.reasons, "regime": row.regime, "channels": []}
            events.append(make_event("outlier", stream, time.time(), row=row.seq, **fields))
        elif row.status not in ("regular", "warming_up", "idle"):
            cause = ": ".join([row.status, *row.reasons])
            events.append(make_event("invalid", stream, time.time(), row=row.seq, cause=cause))
        events += [json.loads(alarm) | {"stream": stream} for alarm in row.alarms]
    for event in events:
        print(to_json(event), flush=True)
    publisher.publish(events)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--checkpoint", type=Path, required=True, help="where Spark keeps the monitors")
    parser.add_argument("--publish", default="tcp://127.0.0.1:5556", metavar="ENDPOINT")
    parser.add_argument("--once", action="store_true", help="stop when the files that are there now are done")
    arguments = parser.parse_args()
    if not arguments.folder.is_dir():
        raise InputError(f"{arguments.folder}: no such folder")
    with Publisher(arguments.publish) as publisher, local_session() as spark:
        rows = spark.readStream.schema("stream string, seq long, values array<double>").json(str(arguments.folder))
        writer = monitor_streams(rows).writeStream.option("checkpointLocation", str(arguments.checkpoint))
        writer = writer.trigger(availableNow=True) if arguments.once else writer
        writer.foreachBatch(lambda verdicts, _: publish(publisher, verdicts)).start().awaitTermination()


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        print(f"spark_job: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
