"""When earlier rows were, so that an alarm can say since when. Old rows are remembered sparsely."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

import numpy as np

from rpstream.monitor.intake.times import LOCAL, Times

KEPT = ((1, 32), (32, 256), (512, 8192))  # every so many rows, up to this age
TIDY_AT = 80  # entries


@dataclass
class Timeline:
    rows: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def add(self, times: Times, first: int) -> None:
        places = np.flatnonzero(times.calendar)
        self.rows += (first + places).tolist()
        self.seconds += times.seconds[places].tolist()

    def tidy(self) -> None:
        if len(self.rows) > TIDY_AT:
            rows, seconds = self._kept_at(self.rows[-1])
            self.rows, self.seconds = rows.tolist(), seconds.tolist()

    def time_of(self, row: int, now_row: int, times: Times, at: int) -> str | None:
        """As it was known at `now_row`, whose time is `times[at]` and gives the zone. Exact for the last 32 rows."""
        rows, seconds = self._kept_at(now_row)
        if not times.calendar[at] or (row < rows[0] and len(rows) < 2):
            return None
        if row < rows[0]:
            moment = seconds[0] - (rows[0] - row) * (seconds[-1] - seconds[0]) / (rows[-1] - rows[0])
        else:
            moment = np.interp(row, rows, seconds)
        try:
            time = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=round(moment))
            if times.kinds[at] == LOCAL:
                return time.replace(tzinfo=None).isoformat()
            return (
                time.astimezone(timezone(timedelta(seconds=times.offsets.item(at)))).isoformat().replace("+00:00", "Z")
            )
        except OverflowError:
            return None

    def _kept_at(self, now_row: int) -> tuple[Any, Any]:
        rows = np.array(self.rows, np.int64)
        kept = np.any([(rows % stride == 0) & (now_row - rows < age) for stride, age in KEPT], axis=0) & (
            rows <= now_row
        )
        return rows[kept], np.array(self.seconds)[kept]
