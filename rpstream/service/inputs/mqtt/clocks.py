"""How a channel's own times relate to ours: how far its clock is off, and how long its source saves readings up."""

import math
from statistics import median

TOLERANCE = 5.0  # seconds; a clock that is off by less is believed
SPAN = 5.0  # seconds of listening, from which one least and one greatest age are taken
SLOW_SPANS, SLOW_SECONDS = 4, 30.0  # a clock that has fallen behind so often and so far runs slow
FIRST_SPREAD = 15.0  # seconds; more is believed only once it has happened twice, as it may have been an outage


class Clock:
    """A reading's age is the time of its arrival less its own. A batch's youngest shows the clock's error."""

    __slots__ = ("_began", "_earlier", "_least", "_most", "_rises", "_spreads", "heard_at", "offset", "own", "placed")

    def __init__(self) -> None:
        self.offset = 0.0  # to add to its times
        self.own = math.nan  # the last of them
        self.heard_at = self.placed = -math.inf  # when its last reading came, and for when it was counted
        self._began, self._least, self._most, self._earlier = -math.inf, math.inf, -math.inf, math.inf
        self._spreads, self._rises = (0.0, FIRST_SPREAD), 0

    @property
    def spread(self) -> float:
        """The seconds of readings that it usually brings at once."""
        return median([*self._spreads, self._present_spread])

    def hear(self, age: float, now: float) -> None:
        if not 0 <= now - self._began < SPAN:
            is_steady = abs(self._least - self._earlier) < TOLERANCE / 2  # unlike that of a queue which is draining
            self._rises = self._rises + 1 if self._least > self._earlier else 0
            is_slow = self._rises >= SLOW_SPANS and self._least - self.offset > SLOW_SECONDS
            if (is_steady or is_slow) and abs(self._least - self.offset) > TOLERANCE:
                self.offset = self._least if abs(self._least) > TOLERANCE else 0.0
            if self._began > -math.inf:
                self._spreads = self._spreads[1], self._present_spread
            self._began, self._earlier, self._least, self._most = now, self._least, math.inf, -math.inf
        self._least, self._most, self.heard_at = min(self._least, age), max(self._most, age), now

    def complete_until(self, now: float) -> float:
        """No reading from before this time is still expected."""
        patience = 1.5 * self.spread + TOLERANCE
        return math.inf if now > self.heard_at + patience else self.placed

    @property
    def _present_spread(self) -> float:
        return max(self._most - self._least, 0.0)
