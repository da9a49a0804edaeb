"""The daemon's figures, for Prometheus.

Labels stay bounded: a stream's series exist only while the stream does, and the daemon limits the streams. A refusal is
counted by its cause alone, since a refused message may name any stream.
"""

import threading
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.exposition import generate_latest
from prometheus_client.registry import Collector

from rpstream.service.observer import Cause, DaemonView
from rpstream.views.web.board import Board

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
LATENCY_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)

_OF_A_STREAM = (  # the kind, the name, the field of a stream's status, and the help
    (CounterMetricFamily, "rows", "rows", "Rows taken in."),
    (CounterMetricFamily, "outliers", "outliers", "Rows flagged."),
    (CounterMetricFamily, "invalid_rows", "invalid", "Rows that could not be tested."),
    (GaugeMetricFamily, "standing_alarms", "alarms", "Alarms that have not cleared, acknowledged or not."),
    (GaugeMetricFamily, "last_row_age_seconds", "last_row_age", "Time since the last row."),
    (GaugeMetricFamily, "reference_rows", "n", "n: the rows in the window."),
    (GaugeMetricFamily, "calibration_a", "a", "a: the sequential test accepts below this."),
    (GaugeMetricFamily, "calibration_b", "b", "b: the sequential test never flags below this."),
)
_OF_A_SIGHT = (
    ("detection_limit_median", "median", "The smallest move that is seen in the median channel, in its own units."),
    ("detection_limit_largest", "largest", "The smallest move that is seen in the dullest channel, in its own units."),
    ("untested_channels", "blind", "Channels that are muted, or have too few values to be tested."),
)
_OF_A_CONNECTION = (
    (GaugeMetricFamily, "up", "1 while it works, or has had nothing to send."),
    (GaugeMetricFamily, "backlog", "What it has taken that is not yet on disk, or events that it has yet to send."),
    (CounterMetricFamily, "passed", "Messages taken, or events delivered."),
    (CounterMetricFamily, "dropped", "Messages that were of no use, or events that were given up."),
)


class Metrics(Collector):
    def __init__(self, daemon: DaemonView, board: Board) -> None:
        self._daemon, self._board = daemon, board
        self._lock = threading.Lock()
        self._refusals: dict[str, int] = dict.fromkeys(get_args(Cause), 0)
        self._latencies, self._total_latency = [0] * (len(LATENCY_BOUNDS) + 1), 0.0

    def count_batch(self, latency: float) -> None:
        with self._lock:
            self._latencies[bisect_left(LATENCY_BOUNDS, latency)] += 1
            self._total_latency += latency

    def count_refusal(self, cause: Cause) -> None:
        with self._lock:
            self._refusals[cause] += 1

    def exposition(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        yield from self._of_the_daemon()
        yield from self._of_the_streams()
        yield from self._of_the_connections()

    def _of_the_daemon(self) -> Iterator[Metric]:
        with self._lock:
            refused, latencies, total = dict(self._refusals), list(self._latencies), self._total_latency
        yield GaugeMetricFamily("rpstream_healthy", "1 while /healthz passes.", self._daemon.health().ok)
        refusals = CounterMetricFamily("rpstream_refusals", "Messages refused.", labels=["cause"])
        for cause, count in refused.items():
            refusals.add_metric([cause], count)
        yield refusals
        buckets = list(zip([*map(str, LATENCY_BOUNDS), "+Inf"], accumulate(latencies), strict=True))
        meaning = "Time from a batch's arrival until it is tested and on disk."
        yield HistogramMetricFamily("rpstream_latency_seconds", meaning, buckets, total)

    def _of_the_streams(self) -> Iterator[Metric]:
        statuses = self._daemon.streams()
        for kind, name, field, meaning in _OF_A_STREAM:
            family = kind(f"rpstream_{name}", meaning, labels=["stream"])
            for status in statuses:
                if (value := getattr(status, field)) is not None:
                    family.add_metric([status.stream], value)
            yield family
        scores = GaugeMetricFamily("rpstream_score", "The last row's score; above 1 is an outlier.", labels=["stream"])
        states = GaugeMetricFamily("rpstream_state", "1 for the state that a stream is in.", labels=["stream", "state"])
        for status in statuses:
            states.add_metric([status.stream, status.state], 1)
            if (score := self._board.last_score(status.stream)) is not None:
                scores.add_metric([status.stream], score)
        yield from (scores, states)
        sights = {status.stream: self._board.sight(status.stream) for status in statuses}
        for name, field, meaning in _OF_A_SIGHT:
            family = GaugeMetricFamily(f"rpstream_{name}", meaning, labels=["stream"])
            for stream, sight in sights.items():
                if (value := getattr(sight, field, None)) is not None:
                    family.add_metric([stream], value)
            yield family

    def _of_the_connections(self) -> Iterator[Metric]:
        statuses = [status | {"up": status["state"] in ("up", "idle")} for status in self._daemon.connections()]
        for kind, name, meaning in _OF_A_CONNECTION:
            family = kind(f"rpstream_connection_{name}", meaning, labels=["connection", "kind"])
            for status in statuses:
                family.add_metric([status["name"], status["kind"]], status[name])
            yield family
