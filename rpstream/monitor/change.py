"""What the parts that look for faults report. `conditions/alarm.py` makes one alarm of them."""

from enum import Enum
from typing import NamedTuple

# Why an alarm is raised.
JUMP, OFFSET, OUTLIERS, SCHEDULE = "jump", "offset", "outliers", "schedule"
FLAT, QUIET, CLIPPED, STATE = "flat", "quiet", "clipped", "state"
RECOVERED, ADOPTED, ACCEPTED = "recovered", "adopted", "accepted"
HIGH = 2.0  # times its limit, from which a fault is plain


class Stage(Enum):
    BEGAN = "began"
    GREW = "grew"
    ENDED = "ended"


class Change(NamedTuple):
    """One channel's condition has begun, grown or ended. All but `stage` and `cause` describe its peak so far."""

    at: int  # the row, as an index among those that were given
    stage: Stage
    reason: str
    channel: int
    size: float = 1.0  # as a multiple of the limit
    value: float = float("nan")
    expected: float = float("nan")
    deviation: float = 0.0  # in units of noise
    age: int = 0  # rows since it began or, once it has ended, since its peak
    cause: str = RECOVERED
    band: tuple[int, int] | None = None  # the first and last of the neighbouring channels that moved with it
