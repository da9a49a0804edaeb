"""Put real daemons under load on loopback, and check their promises. It needs Linux, to read memory from /proc.

scripts/soak               all parts
scripts/soak kills level   some of them
scripts/soak --short       a tenth of the streams and kills, to see that it runs
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zmq
from threadpoolctl import threadpool_limits

from rpstream import Client, InputError, Monitor
from rpstream.service.remote.reaching import Remote
from rpstream.service.store.journal import Journal

SOCKETS = ("ingest", "alerts", "control")
BATCH = 64
MEGABYTE = 2**20
BLOCK = 1024  # rows that the client sends between two chances to operate
RETUNED_AT, TAUGHT_AT, RETUNED_RATE = 3, 6, 0.005  # blocks


class Figure(NamedTuple):
    name: str
    value: str
    holds: bool = True


class Daemon:
    """`rpstream serve`, which keeps its ports when it is started again."""

    def __init__(self, folder: Path, settings: str) -> None:
        self.folder, self.settings = folder, settings
        self.ingest = self.alerts = self.control = "tcp://127.0.0.1:*"

    def start(self) -> None:
        config, log = self.folder / "daemon.toml", self.folder / "log"
        binds = "".join(f'{name}.bind = "{getattr(self, name)}"\n' for name in SOCKETS)
        config.write_text(f'state_dir = "state"\n{binds}{self.settings}')
        with log.open("w") as file:
            command = [sys.executable, "-m", "rpstream", "serve", "--log-json", "--config", str(config)]
            self.process = subprocess.Popen(command, stderr=file)
        while not (lines := [line for line in log.read_text().split("\n")[:-1] if '"serving"' in line]):
            if self.process.poll() is not None:
                sys.exit(log.read_text())
            time.sleep(0.02)
        self.ingest, self.alerts, self.control = (json.loads(lines[0])[name] for name in SOCKETS)

    def operate(self, **command: Any) -> dict[str, Any]:
        """Ask until it answers, as an operator would across a kill."""
        while True:
            with suppress(TimeoutError):
                return Remote().ask(self.control, command, 3)

    def events(self, *kinds: str) -> list[dict[str, Any]]:
        with Journal(self.folder / "state") as journal:
            return [event for page in journal.search(0, (), kinds, None, None) for event in page]

    def stop(self, number: int = signal.SIGKILL) -> None:
        self.process.send_signal(number)
        self.process.wait()

    def megabytes(self, field: str = "VmRSS") -> float:
        return int(Path(f"/proc/{self.process.pid}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024

    def disk_megabytes(self) -> float:
        size = 0
        for path in (self.folder / "state").rglob("*"):
            with suppress(FileNotFoundError):  # the spool's files come and go
                size += path.stat().st_size
        return size / MEGABYTE


@contextmanager
def serving(settings: str = "") -> Iterator[Daemon]:
    with tempfile.TemporaryDirectory() as folder:
        daemon = Daemon(Path(folder), settings)
        daemon.start()
        try:
            yield daemon
        finally:
            daemon.stop()


def connected(kind: int, endpoint: str) -> zmq.Socket:
    socket: zmq.Socket = zmq.Context.instance().socket(kind)
    socket.linger = 0
    socket.rcvtimeo = socket.sndtimeo = 120_000
    socket.connect(endpoint)
    return socket


def pour(daemon: Daemon, streams: list[str], rows: np.ndarray, size: int = BATCH, in_flight: int = 8) -> float:
    """Send all rows to each of the streams in turn, and return the rows acknowledged a second."""
    producer, waiting, start = os.urandom(8).hex(), 0, time.perf_counter()
    with connected(zmq.DEALER, daemon.ingest) as dealer:
        messages = [(stream, seq) for seq in range(0, len(rows), size) for stream in streams]
        for index, (stream, seq) in enumerate(messages, 1):
            part = rows[seq : seq + size]
            header = {"stream": stream, "producer": producer, "seq": seq, "dtype": "<f8", "shape": part.shape}
            dealer.send_multipart([json.dumps(header).encode(), part.data], copy=False)
            waiting += 1
            while waiting >= (in_flight if index < len(messages) else 1):
                if b'"error"' in (reply := dealer.recv()):
                    sys.exit(reply.decode())
                waiting -= 1
    return len(rows) * len(streams) / (time.perf_counter() - start)


def noise(count: int, width: int, seed: int = 0, fault_every: int | None = None) -> np.ndarray:
    rows = np.random.default_rng(seed).standard_normal((count, width))
    if fault_every:
        rows[300::fault_every, 1] += 30
    return rows


def throughput(short: bool) -> Iterator[Figure]:
    with serving() as daemon:
        for width, batches in ((50, 400), (500, 200), (1047, 100)):
            rows, monitor, rates = noise(batches * BATCH, width), Monitor(), []
            for _ in range(2 if short else 6):  # in turns, so that both meet the same machine; the first only warms up
                start = time.perf_counter()
                for first in range(0, len(rows), BATCH):
                    monitor.update_many(rows[first : first + BATCH])
                rates.append((len(rows) / (time.perf_counter() - start), pour(daemon, [f"{width}"], rows)))
            alone, served = np.median(rates[1:], axis=0)
            value = f"{served:,.0f} rows/s, {served / alone:.2f} of the library's"
            yield Figure(f"One stream of {width:,} channels, batches of 64", value, served >= 0.25 * alone)
        rate = pour(daemon, ["50"], noise(10_000, 50), size=1, in_flight=256)
        yield Figure("One stream of 50 channels, a row a message", f"{rate:,.0f} rows/s")


def cores(short: bool) -> Iterator[Figure]:
    streams = list("abcd")
    with serving("workers = 1") as one, serving("workers = 2") as two:
        first, second = sorted(os.sched_getaffinity(0))[:2]
        for daemon, allowed in ((one, {first}), (two, {first, second})):
            for thread in Path(f"/proc/{daemon.process.pid}/task").iterdir():
                os.sched_setaffinity(int(thread.name), allowed)
        for width, batches in ((50, 200), (1047, 80), (4000, 20)):
            names, rows = [f"{name}{width}" for name in streams], noise(batches * BATCH, width)
            rates = [
                [pour(daemon, names, rows, in_flight=48) for daemon in (one, two)] for _ in range(2 if short else 5)
            ]
            single, double = np.median(rates[1:], axis=0)
            value = f"{double:,.0f} rows/s, {double / single:.2f} times one core's"
            yield Figure(f"Four streams of {width:,} channels on two cores", value, double >= 1.5 * single)


def many(short: bool) -> Iterator[Figure]:
    streams = [f"array-{number}" for number in range(100 if short else 1000)]
    with serving() as daemon:
        pour(daemon, streams, noise(6 * BATCH, 50), in_flight=64)
        rate, peak = pour(daemon, streams, noise(30, 50, 1), size=1, in_flight=256), daemon.megabytes("VmHWM")
        yield Figure(f"{len(streams):,} streams of 50 channels: peak memory", f"{peak:,.0f} MB", peak < 1000)
        yield Figure("The same, a row a message", f"{rate:,.0f} rows/s")
        yield killed(daemon, streams)
        start = time.perf_counter()
        daemon.stop(signal.SIGTERM)
        yield Figure("The same, stopped", f"{time.perf_counter() - start:.1f} s", daemon.process.returncode == 0)


def regimes(short: bool) -> Iterator[Figure]:
    """Monitors that together outgrow the limit on their memory."""
    streams = [f"array-{number}" for number in range(100 if short else 1000)]
    grades = np.repeat([0] * 5 + [1, 2, 0] * 3 + [1, 1, 2, 2], BATCH)  # each is routine from its third visit
    rows, limit = noise(len(grades), 50), 65 * len(streams) // 100
    rows[:, :10] += 15 * (grades[:, None] == np.repeat([1, 2], 5))
    with serving(f"limits.memory_megabytes = {limit}") as daemon:
        pour(daemon, streams, noise(1, 50, 1), in_flight=64)  # all are admitted before any has grown
        rate, peak = pour(daemon, streams, rows, in_flight=64), daemon.megabytes("VmHWM")
        count = len(daemon.operate(command="regimes", stream=streams[-1])["regimes"])
        name = f"{len(streams):,} streams with {count} regimes each, in `memory_megabytes = {limit}`"
        yield Figure(name, f"{peak:,.0f} MB at the peak, {rate:,.0f} rows/s", peak < 1000)
        yield killed(daemon, streams)


def killed(daemon: Daemon, streams: list[str]) -> Figure:
    daemon.stop()
    start = time.perf_counter()
    daemon.start()
    pour(daemon, streams[-1:], noise(1, 50, 2))
    first = time.perf_counter() - start
    pour(daemon, streams, noise(1, 50, 3), in_flight=64)
    last = time.perf_counter() - start
    return Figure("The same, started after kill -9", f"first answer in {first:.1f} s, all in {last:.1f} s", last < 20)


def level(short: bool) -> Iterator[Figure]:
    memory, disk, count = [], [], 8_000 if short else 25_000
    with serving("retention.events = 2000") as daemon:
        for seed in range(15):
            pour(daemon, list("abcd"), noise(count, 50, seed, fault_every=100))
            memory.append(daemon.megabytes())
            disk.append(daemon.disk_megabytes())
    for name, sizes in (("Memory", memory), ("Disk", disk)):
        early, late = max(sizes[:7]), max(sizes[7:])
        value = f"{early:,.0f} MB, then {late:,.0f} MB"
        yield Figure(f"{name} at most, in each half of {60 * count:,} rows", value, late <= 1.15 * early)


def kills(short: bool) -> Iterator[Figure]:
    each = 5 if short else 50
    with ThreadPoolExecutor(2) as pool:  # starting takes most of the time, so two daemons share the kills
        lost, extra, gaps, compared, rows = np.sum(list(pool.map(survive, (1, 2), (each, each))), axis=0)
    value = f"{lost} lost, {extra} doubled or changed, {gaps} gaps in the ids, of {compared:,} in {rows:,} rows"
    name = f"Alerts over {2 * each} kills, a retune and a teach, against an unbroken run"
    yield Figure(name, value, not (lost or extra or gaps))


def block_of(seed: int, number: int) -> np.ndarray:
    """Noise, with lone faults and one purge."""
    rows = noise(BLOCK, 100, 1000_000 * seed + number, fault_every=97)
    rows[510:515, 10:13] += 12
    return rows


def survive(seed: int, count: int) -> tuple[int, ...]:
    """Kill a daemon at random moments while it is fed and operated, and compare its journal with the library."""
    rng, finished, progress = np.random.default_rng(seed), threading.Event(), threading.Event()
    with serving("retention.log_megabytes = 1") as daemon, ThreadPoolExecutor(1) as pool:

        def feed() -> int:
            blocks = 0
            with Client(daemon.ingest, timeout=120) as client:
                while not finished.is_set() or blocks <= TAUGHT_AT:
                    if blocks == RETUNED_AT:
                        daemon.operate(command="retune", stream="s", false_alarm_rate=RETUNED_RATE)
                    if blocks == TAUGHT_AT:
                        with suppress(InputError):  # a kill took the first answer; the comparison shows any other cause
                            daemon.operate(command="teach", incident=daemon.events("incident")[0]["id"])
                    client.send("s", block_of(seed, blocks))
                    blocks += 1
                    progress.set()
            return blocks

        feeding = pool.submit(feed)
        for _ in range(count):
            progress.clear()
            progress.wait(120)
            time.sleep(rng.uniform(0, 0.06))
            daemon.stop()
            daemon.start()
        finished.set()
        blocks, events = feeding.result(), daemon.events()
    expected = unbroken(seed, blocks, taught=next(event for event in events if event.get("state") == "closed"))
    found = [(event["row"], event["score"]) for event in events if event["kind"] == "outlier"]
    kept = len(expected & set(found))
    return len(expected) - kept, len(found) - kept, events[-1]["id"] - len(events), len(expected), BLOCK * blocks


def unbroken(seed: int, blocks: int, taught: dict[str, Any]) -> set[tuple[int, float]]:
    monitor, scores = Monitor(), list[float]()
    for block in range(blocks):
        if block == RETUNED_AT:
            monitor.retune(false_alarm_rate=RETUNED_RATE)
        if block == TAUGHT_AT:
            span = range(taught["first_row"], taught["last_row"] + 1)
            monitor.teach(block_of(seed, 0)[[row for row in span if scores[row] > 1]])
        for part in np.split(block_of(seed, block), 4):  # as the client batches them
            scores += monitor.update_many(part).scores.tolist()
    return {(row, score) for row, score in enumerate(scores) if score > 1}


def latency(short: bool) -> Iterator[Figure]:
    rows, seconds = noise(300 + 20 * (50 if short else 500), 1047, fault_every=20), []
    with serving() as daemon, connected(zmq.SUB, daemon.alerts) as subscriber, Client(daemon.ingest) as client:
        subscriber.subscribe(b"outlier/")
        client.send("s", rows[:300])
        for number, row in enumerate(rows[300:], 300):
            start = time.perf_counter()
            client.send("s", row)  # the alert is published just before the acknowledgement
            while subscriber.poll(100 if number % 20 == 0 else 0):
                if json.loads(subscriber.recv_multipart()[1])["row"] == number:
                    seconds.append(time.perf_counter() - start)
                    break
    median, worst = 1000 * np.percentile(seconds, [50, 99])
    value = f"median {median:.1f} ms, 99th percentile {worst:.1f} ms, of {len(seconds)}"
    yield Figure("From a row of 1,047 channels to its alert", value)


def main() -> int:
    parts = {part.__name__: part for part in (throughput, cores, latency, many, regimes, level, kills)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--short", action="store_true", help="less of everything")
    arguments, failures = parser.parse_args(), 0
    chosen = arguments.parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    print("| Part | Measure | Result |\n|---|---|---|")
    for name in chosen:
        for figure in parts[name](arguments.short):
            print(f"| {name} | {figure.name} | {figure.value}{'' if figure.holds else ' (short)'} |", flush=True)
            failures += not figure.holds and name != "cores"  # that is a ratio of speeds, and no promise
    return int(failures > 0)


if __name__ == "__main__":
    with threadpool_limits(1):  # as in the daemon
        sys.exit(main())
