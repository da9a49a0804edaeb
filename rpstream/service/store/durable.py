"""A monitor that the store can bring back exactly: a snapshot, and a log of the batches since."""

import hashlib
from dataclasses import dataclass
from typing import Self

import numpy as np

from rpstream.disk import write_atomically
from rpstream.errors import InputError
from rpstream.monitor.arrays import F64
from rpstream.monitor.inside import Inside, restore
from rpstream.monitor.monitor import Monitor
from rpstream.service.store.store import Change, Store

BATCH_COST = 2048  # bytes charged on top of its rows, since even one row takes time to replay
LONGEST_LOG = 16  # in monitors' sizes


def as_float64(rows: np.ndarray) -> F64:
    return np.require(rows, np.float64, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])


@dataclass(eq=False)
class Durable:
    monitor: Monitor
    logged: int = 0  # bytes since the snapshot

    @classmethod
    def restore(cls, store: Store, stream: str) -> Self:
        """Raises `InputError` for damage, after copying the snapshot to where no reset will replace it."""
        content = store.snapshot(stream)
        try:
            durable = cls(restore(content, "the stored monitor"))
            for rows in store.log(stream, Inside(durable.monitor).width):
                durable.monitor.update_many(as_float64(rows))
                durable.monitor.notices()  # journalled when the rows first came
                durable.logged += rows.nbytes + BATCH_COST
        except Exception as error:  # whatever it is, a reset must still be possible
            copy = store.folder / "damaged" / f"{hashlib.sha256(content).hexdigest()[:16]}.snapshot"
            copy.parent.mkdir(exist_ok=True)
            write_atomically(copy, content)
            raise InputError(f"{error}; it is set aside as damaged/{copy.name}") from None
        return durable

    def log(self, change: Change, rows: np.ndarray, size: int, share: int) -> None:
        """The log may grow to its `share` of bytes, but no snapshot is worth taking for less than its own `size`."""
        self.logged += rows.nbytes + BATCH_COST
        if self.logged > min(max(share, size), LONGEST_LOG * size):
            self.save(change)
        else:
            change.rows = np.ascontiguousarray(rows)

    def save(self, change: Change) -> None:
        change.snapshot, self.logged = self.monitor.to_bytes(), 0
