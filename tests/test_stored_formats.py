"""What a release stored opens in every later one. Run this file to add the fixtures of a new version; keep the old."""

import gzip
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from rpstream import Monitor, Watcher, calibrate
from rpstream.events import watcher
from rpstream.integrations import ordering
from rpstream.method import table
from rpstream.monitor.stored import snapshot

FIXTURES = Path(__file__).parent / "fixtures/stored"
KINDS = {  # how to make each, its width and how many rows it has seen
    "warming": (lambda: Monitor(32), 3, 10),
    "narrow": (lambda: Monitor(32, on_shift="hold", resolution={0: 0.01}), 3, 90),
    "wide": (lambda: Monitor(32, channels=[f"{400 + j}.5" for j in range(40)], exclude=["439.5"]), 40, 90),
    "published": (lambda: Monitor.paper(16), 3, 90),
}


def rows(first, count, d):
    """Noise that no library's version can change."""
    cells = np.arange(first * d, (first + count) * d, dtype=np.uint64).reshape(count, d) + np.uint64(1)
    for _ in range(3):
        cells = (cells ^ cells >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
    return (cells >> np.uint64(44)) / 2.0**20


def stored(pattern):
    found = sorted(FIXTURES.glob(pattern))
    assert found
    return found


def opened(path):
    return Monitor.from_bytes(gzip.decompress(path.read_bytes()))


def command(*arguments):
    return subprocess.check_output([sys.executable, "-m", "rpstream", *map(str, arguments)], text=True)


def test_each_current_version_has_a_fixture():
    names = [f"snapshot-{snapshot.VERSION}-{kind}.gz" for kind in KINDS]
    names += [f"regimes-{snapshot.VERSION}.gz"]
    names += [f"watch-{watcher.VERSION}.gz", f"spark-{ordering.VERSION}.gz", f"calibration-{table.VERSION}.json"]
    assert set(names) <= {path.name for path in FIXTURES.iterdir()}


@pytest.mark.parametrize("path", stored("snapshot-*") if __name__ != "__main__" else [], ids=lambda path: path.stem)
def test_a_snapshot_opens_whole_and_goes_on(path):
    monitor, (_, d, seen) = opened(path), KINDS[path.stem.split("-")[2]]
    assert monitor.rows_seen == seen
    np.testing.assert_allclose(monitor.reference().median[:3], np.median(rows(0, seen, d)[-monitor.n :, :3], axis=0))
    following = rows(seen, 60, d)
    following[50, 1] += 100
    verdicts = monitor.update_many(following)
    assert verdicts[50].outlier and verdicts.outliers.sum() <= 3
    assert ("warming_up" in verdicts.statuses) == (seen < 32)


def with_regimes():
    monitor = Monitor(32, rules={0: {"valid": (-50, 50)}, 2: {"least": 0.01}})
    for first, level in ((0, 0), (100, 10), (200, 0), (300, 20), (400, 0)):
        monitor.update_many(rows(first, 100, 3) + level)
    monitor.reject(2)
    monitor.teach(rows(500, 4, 3) - 10)
    return monitor


def test_regimes_lessons_and_rules_open_whole():
    for path in stored("regimes-*"):
        monitor = opened(path)
        assert [regime.standing for regime in monitor.regimes()] == ["routine", "rejected", "new"]
        assert [lesson.kind for lesson in monitor.lessons()] == ["rejected", "taught"]
        probes = [[0.5, 0.5, 0.5], [-9.5, -9.5, -9.5], [99, 0.5, 0.5], [10.5, 10.5, 10.5]]
        assert monitor.test_many(probes).outliers.tolist() == [False, False, False, True]


def test_a_state_of_watch_goes_on(tmp_path):
    following = rows(90, 20, 3)
    following[5] += 100
    np.save(tmp_path / "rows.npy", following)
    for path in stored("watch-*"):
        (tmp_path / "state").write_bytes(gzip.decompress(path.read_bytes()))
        events = command("watch", tmp_path / "rows.npy", "--state", tmp_path / "state", "--json").splitlines()
        assert [(e["kind"], e["row"]) for e in map(json.loads, events) if e["kind"] != "model"] == [("outlier", 95)]


def test_a_state_of_spark_remembers_its_numbers():
    for path in stored("spark-*"):
        results = ordering.judge_in_order(Watcher(opened(path)), [(seq, [0.5, 0.5, 0.5]) for seq in (2, 3, 179)])
        assert [result.status for result in results] == ["repeated", "late", "regular"]


def test_a_calibration_table_opens():
    for path in stored("calibration-*"):
        monitor = Monitor(calibration=path).fit(rows(0, 70, 3))
        assert (monitor.a, monitor.b) == pytest.approx(calibrate(64, 3, projections=20), rel=0.02)


def make_fixtures():
    def keep(name, content):
        if not (FIXTURES / name).exists():
            (FIXTURES / name).write_bytes(gzip.compress(content, mtime=0) if name.endswith(".gz") else content)

    FIXTURES.mkdir(exist_ok=True)
    for kind, (make, d, seen) in KINDS.items():
        monitor = make()
        monitor.update_many(rows(0, seen, d))
        keep(f"snapshot-{snapshot.VERSION}-{kind}.gz", monitor.to_bytes())
    keep(f"regimes-{snapshot.VERSION}.gz", with_regimes().to_bytes())
    monitor = Monitor(32)
    list(ordering.judge_in_order(Watcher(monitor), list(zip(range(0, 180, 2), rows(0, 90, 3), strict=True))))
    keep(f"spark-{ordering.VERSION}.gz", monitor.to_bytes())
    with tempfile.TemporaryDirectory() as folder:
        lines = "".join(json.dumps(row) + "\n" for row in rows(0, 90, 3).tolist())
        watch = [sys.executable, "-m", "rpstream", "watch", "-", "--window", "32", "--state", f"{folder}/state"]
        subprocess.run(watch, input=lines, text=True, check=True)
        keep(f"watch-{watcher.VERSION}.gz", Path(folder, "state").read_bytes())
        command("calibrate", "-n", 64, "-d", 3, "--projections", 20, "--output", f"{folder}/table")
        keep(f"calibration-{table.VERSION}.json", Path(folder, "table").read_bytes())


if __name__ == "__main__":
    make_fixtures()
