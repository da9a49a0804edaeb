"""On real Spark, on loopback."""

import json
import runpy
import shutil
import socket
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import zmq

from rpstream import InputError, Monitor

JOB = Path(__file__).parents[2] / "scripts/programs/spark_job.py"
PATIENCE = 900  # seconds; only a failure takes this long
pytestmark = [
    pytest.mark.skipif(not find_spec("pyspark"), reason="the spark extra is not installed"),
    pytest.mark.skipif(not shutil.which("java"), reason="Spark needs Java 17, and there is no java on the PATH"),
    pytest.mark.xdist_group("spark"),
]


@pytest.fixture(scope="module", autouse=True)
def quick_java():
    """No JVM here runs long enough to repay its optimising compiler."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")
        yield


@pytest.fixture(scope="module")
def spark():
    with runpy.run_path(str(JOB))["local_session"]() as session:
        session.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", 50)  # a group then comes in several frames
        yield session


def drop(folder, name, records, extra=""):
    folder.mkdir(exist_ok=True)
    (folder / f".{name}").write_text("".join(json.dumps(record) + "\n" for record in records) + extra)
    (folder / f".{name}").rename(folder / name)


def records(stream, rows, first=0):
    return [{"stream": stream, "seq": first + i, "values": row} for i, row in enumerate(rows.tolist())]


def start(spark, tmp_path, found, **options):
    from rpstream.integrations.spark import monitor_streams

    rows = spark.readStream.schema("stream string, seq long, values array<double>").json(str(tmp_path / "in"))
    writer = monitor_streams(rows, **options).writeStream.option("checkpointLocation", str(tmp_path / "checkpoint"))
    return writer.foreachBatch(lambda verdicts, _: found.extend(verdicts.collect())).start()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_verdicts_equal_the_librarys_across_batches_and_a_restart(spark, tmp_path, rng):
    streams, found, base = {"a": rng.standard_normal((450, 6)), "b": rng.standard_normal((450, 40))}, [], 2**60
    for rows in streams.values():
        rows[[200, 420], 2] += 30
    for parts in ([0, 150], [300]):
        (tmp_path / "in").mkdir(exist_ok=True)
        query = start(spark, tmp_path, found, window=100)
        for first in parts:
            batch = [
                r for name, rows in streams.items() for r in records(name, rows[first : first + 150], base + first)
            ]
            drop(tmp_path / "in", f"{first}.json", [batch[i] for i in rng.permutation(300)])
            query.processAllAvailable()
        query.stop()
    for name, rows in streams.items():
        ours, expected = sorted(row[1:] for row in found if row.stream == name), Monitor(100).update_many(rows)
        assert [row[:3] for row in ours] == [(base + i, v.status, v.outlier) for i, v in enumerate(expected)]
        np.testing.assert_allclose([row[3] for row in ours], expected.scores, rtol=1e-3)
        assert [row[5] for row in ours] == expected.regimes
        assert "channel" in ours[420][4]


def test_an_alarm_comes_with_its_row_and_its_time(spark, tmp_path):
    from rpstream.integrations.spark import monitor_streams

    lines = [{"stream": "a", "seq": seq, "values": [seq], "at": f"2026-03-02T08:0{seq}:00Z"} for seq in range(5)]
    drop(tmp_path / "in", "1.json", lines)
    rows = spark.readStream.schema("stream string, seq long, values array<double>, at string").json(
        str(tmp_path / "in")
    )
    found, verdicts = [], monitor_streams(rows, time_column="at", rules={0: {"limits": (0, 2.5)}})
    writer = verdicts.writeStream.option("checkpointLocation", str(tmp_path / "checkpoint")).trigger(availableNow=True)
    writer.foreachBatch(lambda part, _: found.extend(part.collect())).start().awaitTermination()
    [alarm] = [json.loads(alarm) for row in found for alarm in row.alarms]
    assert (alarm["stream"], alarm["seq"], alarm["since"]) == ("a", 3, "2026-03-02T08:03:00Z")


def test_odd_rows_get_a_status_and_an_idle_stream_expires(spark, tmp_path):
    found, row = [], {"stream": "a", "seq": 5, "values": [1, None, 3]}
    odd = [row | {"seq": 6, "values": [1]}, row | {"seq": None}, row | {"seq": 7, "values": "high"}]
    drop(tmp_path / "in", "1.json", [row, row, *odd], extra="not json\n")
    query = start(spark, tmp_path, found, expire_after=0.5)
    try:
        wait_until(
            lambda: any(p["stateOperators"][0]["numRowsRemoved"] for p in query.recentProgress if p["stateOperators"])
        )
        assert sorted(r.status for r in found) == ["malformed"] * 4 + ["repeated", "warming_up"]
        drop(tmp_path / "in", "2.json", [row])
        wait_until(lambda: len(found) == 7)
        assert found[-1].status == "warming_up"
    finally:
        query.stop()


def test_a_wrong_frame_or_option_is_refused_on_the_driver(spark):
    from rpstream.integrations.spark import monitor_streams

    rate = spark.readStream.format("rate").load()
    with pytest.raises(InputError, match="no column 'stream'"):
        monitor_streams(rate)
    with pytest.raises(InputError, match="window must be"):
        monitor_streams(rate.selectExpr("'a' stream", "value seq", "array(1.0) values"), window=1)


def test_the_job_publishes_its_alerts(tmp_path, rng):
    rows = rng.standard_normal((300, 10))
    rows[280, 4] = 40
    drop(tmp_path / "in", "1.json", records("line", rows))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.subscribe(b"outlier/line/")
        subscriber.connect(endpoint)
        options = ["--checkpoint", "checkpoint", "--publish", endpoint, "--once"]
        subprocess.run([sys.executable, JOB, "in", *options], cwd=tmp_path, check=True, timeout=PATIENCE)
        heard = []
        while 280 not in heard and subscriber.poll(PATIENCE * 1000):
            heard.append(json.loads(subscriber.recv_multipart()[1])["row"])
    assert 280 in heard and len(heard) <= 3


def test_the_manuals_example(spark, tmp_path):
    page = (JOB.parents[2] / "docs/spark.md").read_text(encoding="utf-8")
    example, names = page.split("<!-- needs: spark -->\n```python\n")[1].split("```")[0], {"spark": spark}
    exec(example.replace('"incoming"', repr(str(tmp_path))), names)
    assert names["verdicts"].columns == ["stream", "seq", "status", "outlier", "score", "reasons", "regime", "alarms"]


def test_sparks_own_batch_size_is_lowered_and_a_chosen_one_is_kept(spark):
    from rpstream.integrations.arrow_batches import SETTING
    from rpstream.integrations.spark import monitor_streams

    for chosen, expected in [(None, range(20, 100)), (0, range(20, 100)), (5000, [5000])]:
        session = spark.newSession()
        if chosen is not None:
            session.conf.set(SETTING, chosen)
        monitor_streams(session.readStream.format("rate").load().selectExpr("'a' stream", "1 seq", "array(1) values"))
        assert int(session.conf.get(SETTING)) in expected
