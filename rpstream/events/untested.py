"""The condition of a stream that gets data and tests none of it, whose quiet would otherwise pass for good news."""

from dataclasses import dataclass, field

import numpy as np

from rpstream.events.alarms import Fields
from rpstream.events.latch import Latch
from rpstream.monitor.arrays import Bools

ROWS = 16  # in a run; sensors drop out for a few
INPUTS = 8  # lines, files or messages in a run that gave no row
UNUSABLE = "an infinite value, or over half the cells missing"

_CONDITION = {"condition": "untested", "priority": "high", "reasons": ["untested"]}


@dataclass
class Untested:
    latch: Latch = field(default_factory=Latch)

    def after_rows(self, invalid: Bools, first: int) -> list[Fields]:
        if not (self.latch.on or self.latch.run or np.count_nonzero(invalid)):
            return []
        changes = []
        for row, is_invalid in enumerate(invalid.tolist(), first):
            if is_invalid:
                changes += self.after_loss(UNUSABLE, row, row, ROWS)
            elif self.latch.good(row):
                changes.append(_CONDITION | {"row": row, "state": "cleared", "cause": "recovered"})
        return changes

    def after_loss(self, detail: str, next_row: int, row: int, on_delay: int = INPUTS) -> list[Fields]:
        if not self.latch.bad(next_row, on_delay):
            return []
        return [
            _CONDITION | {"row": row, "state": "raised", "first_row": min(self.latch.first_row, row), "detail": detail}
        ]
