"""Keeping Spark's Arrow batches under 2 GB. Spark ends a batch by its rows, however much state rides with them."""

from dataclasses import dataclass

from rpstream.errors import InputError

SETTING = "spark.sql.execution.arrow.maxRecordsPerBatch"
SPARKS_DEFAULT = 10_000
LARGEST_BATCH = 2**31 - 2**24  # bytes; Arrow's offsets have 32 bits, and Spark wraps each state
ASSUMED_CHANNELS = 1000
WITH_REGIMES = 5  # times the snapshot of one regime


def largest_snapshot(window: int, channels: int) -> int:
    """An upper estimate, in bytes: the window and its projections, then the directions and the shape."""
    return WITH_REGIMES * (window * (14 * channels + 1024) + 2000 * channels + 200_000)


def safe_records(window: int, channels: int = 0) -> int:
    """The setting that is safe even where each row belongs to another stream."""
    return _records(largest_snapshot(window, channels or ASSUMED_CHANNELS))


def _records(snapshot: int) -> int:
    return max(LARGEST_BATCH // snapshot - 1, 1)  # a batch ends only once it has more rows than the setting


@dataclass
class BatchGauge:
    """Follows the batches of one task, as Spark's worker fills them, to name the setting before Arrow fails."""

    records: int
    rows: int = 0
    held: int = 0
    largest: int = 1

    def add(self, rows: int, snapshot: int) -> None:
        self.rows += rows
        if self.rows > self.records:  # this stream's state goes into the next batch
            self.rows = self.held = 0
        self.held, self.largest = self.held + snapshot, max(self.largest, snapshot)
        if self.held > LARGEST_BATCH:
            raise InputError(
                f"one Arrow batch would hold over 2 GB of monitors; set {SETTING} to "
                f"{_records(WITH_REGIMES * self.largest)} or less, and start the query again"
            )
