"""Measure the reader: CPU time against numpy and pandas, memory at two file sizes, and the cost of following a folder.

Usage: scripts/read_benchmark [--full]
It writes its files to a temporary folder and removes them. Peak memory needs Linux or macOS.
"""

import argparse
import io
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rpstream import read
from rpstream.formats import ReadOptions, Source

MEGABYTE = 10**6
STREAM = """
import resource, sys, time
from rpstream.formats import ReadOptions, Source
start = time.process_time()
rows = sum(len(block) for block in Source(sys.argv[1]))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(rows, time.process_time() - start, peak)
"""


def write_csv(path: Path, channels: int, megabytes: int) -> None:
    piece = io.BytesIO()
    np.savetxt(piece, np.random.default_rng(0).normal(size=(100_000 // channels, channels)), "%.6f", ",")
    with path.open("wb") as file:
        file.write(",".join(f"c{channel}" for channel in range(channels)).encode() + b"\n")
        while file.tell() < megabytes * MEGABYTE:
            file.write(piece.getvalue())


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def compare_with_numpy(path: Path, channels: int, megabytes: int) -> None:
    write_csv(path, channels, megabytes)
    ways = (lambda: read(path), lambda: np.loadtxt(path, delimiter=",", skiprows=1))
    ours, numpy = np.min([[cpu_seconds(way) for way in ways] for _ in range(5)], axis=0)
    print(
        f"{megabytes:5} MB, {channels:5} channels: read {ours:.3f} s, loadtxt {numpy:.3f} s, ratio {ours / numpy:.2f}"
    )


def write_long(path: Path, lines: int, tags: int, kind: str = "in time order") -> None:
    rng, rounds = np.random.default_rng(0), np.arange(lines // tags)
    start, lag = np.datetime64("2026-03-02T00:00:00.000"), 13 * (kind == "each tag at its own times")
    pieces = [(rounds, [tag]) for tag in range(tags)]
    if kind != "tag by tag":
        pieces = [(some, list(range(tags))) for some in np.array_split(rounds, lines // 100_000)]
    with path.open("w") as file:
        file.write("time,tag,value,quality\n")
        for some, named in pieces:
            times = np.datetime_as_string(start + 10_000 * some[:, None] + lag * np.array(named), "ms" if lag else "s")
            cells = zip(times.ravel().tolist(), named * len(some), rng.normal(size=times.size).tolist(), strict=True)
            file.writelines(f"{moment},TI-{tag}.PV,{value:.4f},Good\n" for moment, tag, value in cells)


def compare_with_pandas(path: Path, tags: int, kind: str) -> None:
    import pandas

    write_long(path, 10**6, tags, kind)
    ways = (lambda: read(path), lambda: pandas.read_csv(path).pivot(index="time", columns="tag", values="value"))
    ours, theirs = np.min([[cpu_seconds(way) for way in ways] for _ in range(5)], axis=0)
    print(f"a million lines, {tags} tags, {kind}: read {ours:.2f} s, pandas {theirs:.2f} s, ratio {ours / theirs:.2f}")


def stream(path: Path, title: str) -> None:
    # Linux hands a process's peak down to its children, so a small process in between starts the real one.
    launch = "import subprocess, sys; subprocess.run([sys.executable, '-c', *sys.argv[1:]], check=True)"
    output = subprocess.run([sys.executable, "-c", launch, STREAM, path], check=True, capture_output=True, text=True)
    rows, seconds, peak = map(float, output.stdout.split())
    print(f"{title} streamed: {rows:,.0f} rows in {seconds:.2f} s, peak memory {peak / MEGABYTE:.0f} MB")


def follow_folder(folder: Path, files: int) -> None:
    """Resume a followed folder whose files have all been read, and time the polls that find nothing."""
    folder.mkdir()
    for number in range(files):
        (folder / f"scan{number}.txt").touch()
    (folder / f"scan{files}.txt").write_text("".join(f"{400 + point / 2},{point % 7}\n" for point in range(1000)))
    position = [item.position for item in Source(folder, ReadOptions(pattern=f"scan{files}.txt")) if item][-1]
    source = Source(folder, follow=True, position=position)
    start_up = cpu_seconds(source.__next__)
    for _ in range(50):  # until the folder's time is old enough to be trusted
        time.sleep(0.1)
        next(source)
    poll = cpu_seconds(lambda: [next(source) for _ in range(1000)]) / 1000
    size = len(json.dumps(position))
    print(f"{files:,} files followed: restart {start_up:.2f} s, idle poll {poll * 1e6:.0f} µs, position {size} bytes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--full", action="store_true", help="stream up to 1 GB, and follow 100,000 files")
    full = parser.parse_args().full
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "rows.csv"
        for channels, megabytes in ((3, 20), (50, 20), (1000, 20), (1000, 2)):
            compare_with_numpy(path, channels, megabytes)
        for megabytes in (100, 1000) if full else (10, 100):
            write_csv(path, 1000, megabytes)
            stream(path, f"{megabytes:5} MB")
        for tags, kind in (
            (50, "in time order"),
            (4, "in time order"),
            (50, "tag by tag"),
            (50, "each tag at its own times"),
        ):
            compare_with_pandas(path, tags, kind)
        for millions in (4, 16) if full else (3,):
            write_long(path, millions * 10**6, 50)
            stream(path, f"a long table of {millions} million lines")
        follow_folder(Path(name) / "scans", 100_000 if full else 5000)


if __name__ == "__main__":
    main()
