"""A monitor that the store can bring back exactly: a snapshot, and a log of the batches since."""

import hashlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rpstream.batches.judging import BatchJudge
from rpstream.batches.reference import attached
from rpstream.disk import write_atomically
from rpstream.errors import InputError
from rpstream.monitor.arrays import F64
from rpstream.monitor.intake.batch import Batch
from rpstream.monitor.intake.times import Times
from rpstream.monitor.internal import Internal, restore
from rpstream.monitor.monitor import Monitor
from rpstream.service.store.change import Change
from rpstream.service.store.store import Store

BATCH_COST = 2048  # bytes charged on top of its rows, for its entry in the store
LONGEST_LOG = 16  # in monitors' sizes
SAVING_RATE = 2**28  # bytes of snapshot that a second of processor time stores
# What a batch spends on bringing its monitor into the processor's caches, at most. A replay does that only once.
COLD_SECONDS, COLD_SHARE = 2e-4, 0.6


class Share(NamedTuple):
    """What one stream's log may take."""

    bytes: int
    seconds: float  # to replay


def as_float64(rows: np.ndarray) -> F64:
    return np.require(rows, np.float64, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])


@dataclass(eq=False)
class Durable:
    monitor: Monitor
    logged: int = 0  # bytes since the snapshot
    seconds: float = 0.0  # of processor time that replaying them would take, judged by what testing them took
    last_row: F64 | None = None  # kept only for counters, whose steps start from it
    has_lost_rows: bool = False  # its log was damaged, and it was restored without those batches

    @classmethod
    def restore(cls, store: Store, stream: str) -> Self:
        """Raises `InputError` for a damaged snapshot, after copying it to where no reset will replace it."""
        content = store.snapshot(stream)
        try:
            durable = cls(restore(content, "the stored monitor"))
            if last_row := Internal(durable.monitor).attachment.get("last_row"):
                durable.last_row = np.array(last_row)
            batches = list(store.log(stream, Internal(durable.monitor).width))
            durable.has_lost_rows = None in batches
            for rows, cuts, times in filter(None, batches):
                batch = Batch(as_float64(rows), None, Times.from_bytes(times) if times else None, cuts)
                with durable.learning(batch):
                    if attached(durable.monitor):
                        BatchJudge(durable.monitor).update(batch.values, None, 0)
                    else:
                        durable.monitor.update_many(batch)
                durable.monitor.notices()  # journalled when the rows first came
                durable.logged += rows.nbytes + len(times) + BATCH_COST
        except Exception as error:  # whatever it is, a reset must still be possible
            copy = store.folder / "damaged" / f"{hashlib.sha256(content).hexdigest()[:16]}.snapshot"
            copy.parent.mkdir(exist_ok=True)
            write_atomically(copy, content)
            raise InputError(f"{error}; it is set aside as damaged/{copy.name}") from None
        return durable

    @contextmanager
    def learning(self, batch: Batch) -> Iterator[None]:
        """Around the monitor's update."""
        start = time.thread_time()
        yield
        spent = time.thread_time() - start
        self.seconds += spent - min(COLD_SECONDS, COLD_SHARE * spent)
        self.last_row = batch.values[-1].copy() if Internal(self.monitor).has_counters else None

    def log(self, change: Change, rows: np.ndarray, batch: Batch, size: int, share: Share) -> None:
        """`rows` are the batch's values in the type that they came in."""
        times = batch.times.to_bytes() if batch.times else b""
        self.logged += rows.nbytes + len(times) + BATCH_COST
        if self.is_over(share, size) or change.rows is not None:
            self.save(change)
        else:
            change.rows, change.cuts, change.times = np.ascontiguousarray(rows), batch.breaks, times

    def is_over(self, share: Share, size: int) -> bool:
        """No snapshot is worth taking to spare fewer bytes, or less time, than its own `size` costs."""
        too_long = self.logged > min(max(share.bytes, size), LONGEST_LOG * size)
        return too_long or self.seconds > max(share.seconds, size / SAVING_RATE)

    def save(self, change: Change) -> None:
        Internal(self.monitor).attachment["last_row"] = None if self.last_row is None else self.last_row.tolist()
        change.snapshot, change.rows, self.logged, self.seconds = self.monitor.to_bytes(), None, 0, 0.0

    def release(self) -> None:
        """Free the monitor, even where an input still holds this to tell one monitor from the next."""
        del self.monitor
