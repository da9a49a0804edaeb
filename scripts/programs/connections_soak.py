"""Measure the daemon between a real mosquitto and a webhook, on loopback. It needs Linux, for /proc.

scripts/connections_soak         both parts
scripts/connections_soak kills   one of them
"""

import argparse
import json
import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import numpy as np
from paho.mqtt import client as mqtt
from soak import Daemon, Figure, noise, serving
from tables import print_table

from rpstream.service.store.journal import Journal

HOST = "127.0.0.1"
CHANNELS = 100
PATIENCE = 300  # seconds; the first run compiles the kernels
FAULT_EVERY = 97


def wait_until(check: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not check():
        if time.monotonic() > deadline:
            sys.exit(f"nothing has happened for {PATIENCE} seconds")
        time.sleep(0.01)


@contextmanager
def mosquitto() -> Iterator[int]:
    """Yields its port. Its queue has no bound, so that a slow subscriber shows as slow and not as lossy."""
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin") or sys.exit("install mosquitto")
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]

    def is_up() -> bool:
        with socket.socket() as probe:
            return not probe.connect_ex((HOST, port))

    with tempfile.NamedTemporaryFile("w") as config:
        print(f"listener {port} {HOST}\nallow_anonymous true\nmax_queued_messages 10000000", file=config, flush=True)
        with subprocess.Popen([program, "-c", config.name], stderr=subprocess.DEVNULL) as process:
            try:
                wait_until(is_up)
                yield port
            finally:
                process.kill()


@contextmanager
def client(port: int) -> Iterator[mqtt.Client]:
    made = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    made.connect(HOST, port)
    made.loop_start()
    try:
        yield made
    finally:
        made.disconnect()
        made.loop_stop()


def publish(publisher: mqtt.Client, payloads: list[str]) -> None:
    for first in range(0, len(payloads), 1000):  # paho has only 65,535 ids
        for receipt in [publisher.publish("rows", payload, qos=1) for payload in payloads[first : first + 1000]]:
            receipt.wait_for_publish(PATIENCE)


def as_objects(rows: np.ndarray, first: int = 0) -> list[str]:
    """Each row's time is its number, by which one that is lost or doubled shows in every later event."""
    names = [f"sensor{index}" for index in range(rows.shape[1])]
    return [
        json.dumps({"time": number, **dict(zip(names, row, strict=True))})
        for number, row in enumerate(rows.round(4).tolist(), first)
    ]


def source(port: int) -> str:
    return f'[[mqtt]]\nbroker = "mqtt://{HOST}:{port}"\ntopic = "rows"\nstream = "s"\n'


def await_subscription(daemon: Daemon) -> None:
    wait_until(lambda: "mqtt[0]" in (daemon.folder / "log").read_text())


def events_of(daemon: Daemon, since: int = 0) -> list[dict[str, Any]]:
    with Journal(daemon.folder / "state") as journal:
        return [event for page in journal.search(since, (), (), None, None) for event in page]


def await_complaint(daemon: Daemon, publisher: mqtt.Client) -> None:
    """Messages are stored in order, so the event for a bad one shows that all before it are on disk."""
    since = max((event["id"] for event in events_of(daemon)), default=0)
    publish(publisher, ["the end"])
    wait_until(lambda: any(event["kind"] == "invalid" for event in events_of(daemon, since)))


def processor_seconds(daemon: Daemon) -> float:
    user, system = Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def count_bare(port: int, count: int, ready: Any) -> None:
    left = iter(range(count - 1, -1, -1))
    subscriber = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    subscriber.on_subscribe = lambda *_: ready.set()
    subscriber.on_message = lambda *_: next(left) or os._exit(0)
    subscriber.connect(HOST, port)
    subscriber.subscribe("rows", qos=1)
    subscriber.loop_forever()


def throughput() -> Iterator[Figure]:
    """From the first message's publishing to the last one's arrival, in turns, so that both meet the same machine."""
    payloads, processes = as_objects(noise(20_000, CHANNELS)), multiprocessing.get_context("spawn")
    rates = []
    for _ in range(3):
        with mosquitto() as port, client(port) as publisher:
            bare = processes.Process(target=count_bare, args=(port, len(payloads), ready := processes.Event()))
            bare.start()
            ready.wait(PATIENCE)
            start = time.perf_counter()
            publish(publisher, payloads)
            bare.join()
            bare_seconds = time.perf_counter() - start
            with serving(source(port)) as daemon:
                await_subscription(daemon)
                publish(publisher, as_objects(noise(1000, CHANNELS, 1, FAULT_EVERY)))
                await_complaint(daemon, publisher)
                start, used = time.perf_counter(), processor_seconds(daemon)
                publish(publisher, payloads)
                await_complaint(daemon, publisher)
                seconds = bare_seconds, time.perf_counter() - start, processor_seconds(daemon) - used
                rates.append(len(payloads) / np.array(seconds))
    alone, served, by_processor = np.median(rates, axis=0)
    value = f"{served:,.0f} rows/s, {served / alone:.2f} of a bare paho subscriber's"
    yield Figure(f"Objects of {CHANNELS} channels, tested and on disk", value, served >= min(2000, alone / 2))
    yield Figure("The daemon's processor time for each", f"{1000 / by_processor:.2f} ms")


@contextmanager
def webhook(received: list[dict[str, Any]]) -> Iterator[str]:
    """Yields its URL. It answers one request in fifty with 503."""
    rng = np.random.default_rng(0)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            body, is_well = self.rfile.read(size := int(self.headers["Content-Length"])), rng.random() > 0.02
            if is_well and len(body) == size:
                received.append(json.loads(body))
            self.send_response_only(204 if is_well else 503)
            self.end_headers()

    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        server.handle_error = lambda *_: None  # a kill cuts requests short
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://{HOST}:{server.server_port}/"
        server.shutdown()


def kills(count: int = 100, rows_a_kill: int = 600) -> Iterator[Figure]:
    """Kills fall while rows and events are under way, and a third of the rows come while the daemon is down."""
    rng, received = np.random.default_rng(0), list[dict[str, Any]]()
    rows = noise(count * rows_a_kill, CHANNELS, fault_every=FAULT_EVERY)
    with mosquitto() as port, client(port) as publisher, webhook(received) as url:
        notify = f'[[notify]]\nurl = "{url}"\nkinds = ["outlier"]\n'
        with serving(f"retention.log_megabytes = 1\n{source(port)}{notify}") as daemon:
            await_subscription(daemon)
            for first in range(0, len(rows), rows_a_kill):
                payloads, heard = as_objects(rows[first : first + rows_a_kill], first), len(received)
                for payload in payloads[: rows_a_kill * 2 // 3]:
                    publisher.publish("rows", payload, qos=1)
                if rng.random() < 0.7:  # otherwise the kill may come first, and the broker's queue grows
                    await_subscription(daemon)
                wait_until(lambda heard=heard: len(received) > heard)
                time.sleep(rng.uniform(0, 0.06))
                daemon.stop()
                publish(publisher, payloads[rows_a_kill * 2 // 3 :])
                daemon.start()
            await_complaint(daemon, publisher)
            outliers = [event for event in events_of(daemon) if event["kind"] == "outlier"]
            wait_until(lambda: received[-1]["id"] == outliers[-1]["id"])
    planted = set(range(300, len(rows), FAULT_EVERY))
    missed = len(planted - {event["row_time"] for event in outliers})
    slipped = max(abs(event["row"] - event["row_time"]) for event in outliers)
    value = f"{slipped} lost or doubled of {len(rows):,}; {missed} of {len(planted):,} planted faults missed"
    yield Figure(f"Rows from the broker over {count} kills", value, not (missed or slipped))
    arrived = {event["id"]: event for event in received}
    lost, in_order = sum(event["id"] not in arrived for event in outliers), list(arrived.values()) == outliers
    value = f"{lost} lost of {len(outliers):,}, {'in' if in_order else 'out of'} order"
    yield Figure("Their events at a flaky webhook", f"{value}; {len(received) - len(arrived):,} repeats", in_order)


def main() -> int:
    parts = {"throughput": throughput, "kills": kills}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=list(parts))
    chosen = parser.parse_args().part
    figures = [figure for name in ([chosen] if chosen else parts) for figure in parts[name]()]
    print_table("Connections", ["Measure", "Result"], [(n, v + " (short)" * (not holds)) for n, v, holds in figures])
    return int(not all(figure.holds for figure in figures))


if __name__ == "__main__":
    sys.exit(main())
