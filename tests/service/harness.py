"""Daemons for the tests, in this process or in their own, and a peer that speaks plain pyzmq."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import zmq

from rpstream import Monitor
from rpstream.service.config import local_config
from rpstream.service.daemon import Daemon
from rpstream.service.store.journal import Journal
from rpstream.service.streams import record

PATIENCE = 900  # seconds; only a failing test waits this long, but a busy machine may take minutes over the kernels
COMMAND = [sys.executable, "-m", "rpstream"]
SOCKETS = ("ingest", "alerts", "replay", "control")


def eventually(check):
    deadline = time.monotonic() + PATIENCE
    while not (result := check()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def has_rows(peer, count):
    return eventually(lambda: (peer.status("s") or {}).get("rows") == count)


def noise(count, width=8, faults=(), seed=0):
    rows = np.random.default_rng(seed).standard_normal((count, width))
    rows[list(faults), 1] += 40
    return rows


def frames(stream, seq, rows, producer="p", **more):
    header = {"stream": stream, "producer": producer, "seq": seq, "dtype": rows.dtype.str, "shape": rows.shape}
    return [json.dumps(header | more).encode(), rows.tobytes()]


def journal(state_dir, kind=None, stream=None):
    with Journal(state_dir) as opened:
        pages = opened.search(0, [stream] if stream else [], [kind] if kind else [], None, None)
        return [event for page in pages for event in page]


def flagged(state_dir, stream=None):
    return [(event["row"], event["score"]) for event in journal(state_dir, "outlier", stream)]


def unbroken(rows, batch, monitor=None):
    """What the library flags, given the same batches."""
    monitor = monitor or Monitor()
    scores = [monitor.update_many(rows[start : start + batch]).scores for start in range(0, len(rows), batch)]
    return [(row, score) for row, score in enumerate(np.concatenate(scores).tolist()) if score > 1]


def run(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)


class Peer:
    def __init__(self, endpoints, state_dir):
        self.endpoints, self.state_dir = endpoints, state_dir

    def socket(self, kind, name):
        socket = zmq.Context.instance().socket(kind)
        socket.linger, socket.rcvtimeo, socket.sndtimeo = 0, 1000 * PATIENCE, 1000 * PATIENCE
        socket.connect(self.endpoints[name])
        return socket

    def exchange(self, *messages, name="ingest"):
        """Send all of them at once, and return the replies. A message is a list of frames, or else JSON."""
        with self.socket(zmq.DEALER, name) as dealer:
            for message in messages:
                dealer.send_multipart(message if isinstance(message, list) else [json.dumps(message).encode()])
            return [json.loads(dealer.recv()) for _ in messages]

    def ask(self, message, name="ingest"):
        return self.exchange(message, name=name)[0]

    def feed(self, stream, rows, start=0, batch=32, producer="p"):
        """Send rows[start:], and insist that they are taken."""
        seqs = range(start, len(rows), batch)
        replies = self.exchange(*(frames(stream, seq, rows[seq : seq + batch], producer) for seq in seqs))
        assert not any("error" in reply for reply in replies), replies
        return replies[-1]

    def control(self, command, stream=None, **more):
        return self.ask({"command": command, "stream": stream, **more}, "control")

    def status(self, stream):
        return next((status for status in self.control("status")["streams"] if status["stream"] == stream), None)


@contextmanager
def serving(state_dir, observer=None, config=None, **sections):
    daemon = Daemon(config or local_config(state_dir, **sections))
    with patch.object(record, "SHORTEST_SILENCE", 2 * PATIENCE), daemon.running(observer):  # a slow test is no silence
        peer = Peer(daemon.endpoints, state_dir)
        peer.daemon = daemon
        yield peer


def config_text(endpoints=None, more=""):
    ingest, alerts, replay, control = ((endpoints or {}).get(name, "tcp://127.0.0.1:*") for name in SOCKETS)
    sockets = f'ingest.bind = "{ingest}"\nalerts.bind = "{alerts}"\nalerts.replay = "{replay}"\n'
    return f'state_dir = "state"\n{sockets}control.bind = "{control}"\n{more}\n'


class Process(Peer):
    """`rpstream serve`. It keeps its ports when it is started again."""

    def __init__(self, folder, settings=""):
        super().__init__({}, folder / "state")
        self.config, self.log, self.settings, self.process = folder / "daemon.toml", folder / "log", settings, None

    def start(self, command=COMMAND):
        self.config.write_text(config_text(self.endpoints, self.settings))
        eventually(lambda: self._try_to_start(command))
        return self

    def _try_to_start(self, command):
        with self.log.open("w") as log:
            self.process = subprocess.Popen([*command, "serve", "--log-json", "--config", self.config], stderr=log)
        eventually(lambda: self.logged("serving") or self.process.poll() is not None)
        for entry in self.logged("serving"):
            self.endpoints = {name: entry[name] for name in SOCKETS}
            return True
        assert " in use" in self.log.read_text(), self.log.read_text()  # another test has borrowed the port
        return False

    def logged(self, message):
        entries = (json.loads(line) for line in self.log.read_text().split("\n")[:-1] if line.startswith("{"))
        return [entry for entry in entries if message in entry["event"]]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process:
            self.kill()
