"""The last rows of a stream.

A monitor has learned a whole batch by the time its verdicts are seen, and may have adopted the very fault that is to be
drawn. These rows give the reference of the row's own regime, as it stood before the fault.
"""

import numpy as np

from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor, Reference
from rpstream.monitor.verdict import INVALID
from rpstream.monitor.window.rows import column_quantiles

FEWEST_NORMAL_ROWS = 32
REFRESH_ROWS = 16  # normal rows after which the reference is worked out again


class RecentRows:
    """A ring of rows as they were tested, with the code of each one's verdict and the regime that gave it."""

    def __init__(self, start: int, size: int, channels: int) -> None:
        self.start, self.end, self.size = start, start, size
        self._rows, self._codes = np.zeros((size, channels)), np.full(size, INVALID)
        self._regimes = np.zeros(size, np.int32)
        self._reference: Reference | None = None
        self._referenced_at, self._referenced = start, 0

    def push(self, first: int, rows: F64, codes: I64, regimes: I64, until: int) -> None:
        """Take the rows of a batch that come before row `until`, and have not been taken."""
        if first > self.end:  # a pause left rows out
            self._codes[np.arange(max(self.end, first - self.size), first) % self.size] = INVALID
            self.end = first
        row = max(self.end, until - self.size)
        while row < until:
            slot, index = row % self.size, row - first
            count = min(until - row, self.size - slot)
            self._rows[slot : slot + count] = rows[index : index + count]
            self._codes[slot : slot + count] = codes[index : index + count]
            self._regimes[slot : slot + count] = regimes[index : index + count]
            self.end = row = row + count

    def latest(self, count: int, channels: I64) -> tuple[int, F64, I64]:
        """The first row's number, these channels' values with NaN in an invalid row, and the codes."""
        slots = self._slots(self.end - count)
        codes = self._codes[slots]
        values = np.where(codes[:, None] == INVALID, np.nan, self._rows[np.ix_(slots, channels)])
        return self.end - len(slots), values, codes

    def reference(self, monitor: Monitor, regime: int) -> Reference:
        """What normal looked like in this regime, just before the next row."""
        is_fresh = regime == self._referenced and len(self._normal_slots(self._referenced_at, regime)) < REFRESH_ROWS
        if self._reference and is_fresh:
            return self._reference
        options = Internal(monitor).options
        enough, slots = min(FEWEST_NORMAL_ROWS, options.window), self._normal_slots(self.start, regime)
        if len(slots) < enough and regime == 1:  # the warm-up's rows have no regime, and most belong to the first
            slots = np.r_[self._normal_slots(self.start, 0), slots]
        if options.on_shift == "adapt" and len(slots) >= enough:
            rows = self._rows[slots[-options.window :]]
            self._reference = Reference([], *column_quantiles(rows, (0.5, 0.025, 0.975)))
        else:  # the other policies keep a fault out of the window
            self._reference = Internal(monitor).reference(regime)
        self._referenced_at, self._referenced = self.end, regime
        return self._reference

    def _slots(self, since: int) -> I64:
        return np.arange(max(since, self.start, self.end - self.size), self.end) % self.size

    def _normal_slots(self, since: int, regime: int) -> I64:
        slots = self._slots(since)
        codes = self._codes[slots]
        return slots[(codes <= 0) & (codes != INVALID) & (self._regimes[slots] == regime)]
