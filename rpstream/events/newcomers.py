"""Tags that a stream does not have yet. One that keeps coming is due to join it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rpstream.monitor.arrays import F64
from rpstream.monitor.verdict import Channel

JOINS_AFTER = 16  # readings
LEAST_SHARE = 0.25  # of the rows since its first; a device's status message comes more seldom
MOST_WAITING = 64


@dataclass
class Newcomers:
    waiting: dict[str, tuple[int, int]] = field(default_factory=dict)  # each one's first row, and its readings since

    def due(self, names: Sequence[str], values: F64, first: int) -> list[str]:
        """Count the readings of these new tags in rows numbered from `first`, and return those that keep coming."""
        due, end = [], first + len(values)
        for name, present in zip(names, np.isfinite(values).T, strict=True):
            if not present.any():
                continue
            start = first + int(present.argmax())
            since, count = self.waiting.pop(name, (start, 0))
            since, count = (since, count) if count >= LEAST_SHARE * (start - since) else (start, 0)
            self.waiting[name] = since, (count := count + int(present.sum()))
            if count >= max(JOINS_AFTER, LEAST_SHARE * (end - since)):
                due.append(name)
        self.waiting = dict(list(self.waiting.items())[-max(MOST_WAITING, len(names)) :])
        return due

    def forget(self, names: Sequence[Channel]) -> None:
        for name in names:
            self.waiting.pop(str(name), None)
