"""One alarm from the changes of all conditions: it is raised by the first, and cleared when the last has ended.

A fault seldom stays in one channel, and its means take a while to reach their full size. So an alarm escalates only
for a channel that joined after a lull, or that had settled and has grown `WORSE`. Each escalation makes the next wait
longer, unless that is gross or the worst yet. A page that has to wait is sent later, if its channel still stands then.
"""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from rpstream.monitor.blame import MOST_CHANNELS, listing
from rpstream.monitor.change import ACCEPTED, ADOPTED, HIGH, JUMP, OFFSET, OUTLIERS, RECOVERED, Change, Stage
from rpstream.monitor.policy import LONG_STAY
from rpstream.monitor.switches import ON
from rpstream.monitor.verdict import Channel

LULL, SETTLED = 64, 256  # rows: one span of the means, and four
GROSS = 8.0  # times its limit
WORSE = 3.0  # times its size when it settled
CHATTER = 512  # rows; an alarm that comes back sooner is slow to clear, and the more so the worse it was
# Rows from the last page to the next, by its urgency and by how many escalations there have been.
WAITS = (0, 0, 0), (CHATTER, 2 * CHATTER, 3 * CHATTER), (LULL, CHATTER, 3 * CHATTER), (LULL, LULL, LULL)
NO_NEWS, MARGINAL, PLAIN, WORST_YET = range(4)
Fields = dict[str, Any]


@dataclass
class Member:
    """A channel that has been in the alarm."""

    peak: Fields  # its deviation, value and expected value at its worst
    told_size: float
    told_row: int
    urgency: int = NO_NEWS  # of the page that is owed for it
    ended_row: int = 0
    band: tuple[int, int] | None = None


@dataclass(eq=False)
class Alarm:
    standing: list[tuple[str, int]] = field(default_factory=list)  # reasons and channels
    members: dict[int, Member] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    number: int = 0
    first_row: int = 0
    joined_row: int = 0
    paged_row: int = 0
    peak: float = 0.0
    peak_row: int = 0
    escalations: int = 0
    cause: str = RECOVERED
    ended_row: int = -CHATTER  # of its last condition
    chatters: bool = False
    raised: bool = False
    due_row: int | None = None  # at which it has something to say, even if nothing changes

    def hear(self, changes: list[Change], row: int, names: Sequence[Channel], on_axis: bool) -> Fields | None:
        """The changes of one row. Returns a notice's details, if the alarm has changed."""
        if first := not self.raised:
            if not any(change.stage is Stage.BEGAN for change in changes):
                return None
            self._open(row)
        joined, peak = self.joined_row, self.peak
        for change in changes:
            if change.stage is Stage.BEGAN:
                self._join(change, row, row if first else joined)
            if (change.reason, change.channel) in self.standing:
                self._follow(change, row, peak)
        if not self.standing:
            self.due_row = self.ended_row + self._off_delay() * (self.cause != ACCEPTED)
            if row < self.due_row:
                return None
            self.raised, self.due_row = False, None
            return None if first else self._details("cleared", [], names, on_axis) | {"cause": self.cause}
        news = [j for _, j in self.standing if first or self.members[j].urgency]
        news.sort(key=lambda j: 0 if first else -self.members[j].urgency)
        wait = 0 if first or not news else WAITS[self.members[news[0]].urgency][min(self.escalations, 2) * ON.waits]
        if not news or (not first and row < self.paged_row + wait):
            self.due_row = self.paged_row + wait if news else None
            return None
        for j in news:
            self.members[j].urgency, self.members[j].told_row = NO_NEWS, row
        self.number, self.escalations = self.number + first, self.escalations + (not first)
        self.paged_row, self.due_row = row, None
        return self._details("raised" if first else "escalated", news, names, on_axis)

    def at_its_worst(self, ends: list[Change], row: int, names: Sequence[Channel], on_axis: bool) -> Fields | None:
        """The details that it would clear with, if it stands and its conditions came to these `ends` now."""
        if not self.raised:
            return None
        ended = deepcopy(self)
        for change in ends:
            if (change.reason, change.channel) in self.standing:
                ended._note_peak(change, row)
        return ended._details("cleared", [], names, on_axis)

    def _open(self, row: int) -> None:
        self.raised, self.chatters = True, row - self.ended_row < CHATTER + self._off_delay()
        self.cause = RECOVERED
        self.members, self.reasons, self.peak, self.escalations, self.first_row = {}, [], 0.0, 0, row

    def _off_delay(self) -> int:
        """Rows for which it stands after its last condition, as ISA-18.2 advises against chatter."""
        return int(min(LULL * math.sqrt(max(self.peak, 1)), CHATTER)) * (self.chatters and ON.off_delay)

    def _join(self, change: Change, row: int, last_joined: int) -> None:
        j, began, member = change.channel, row - change.age, self.members.get(change.channel)
        if not member or (row - member.ended_row >= CHATTER and all(j != other for _, other in self.standing)):
            urgency = MARGINAL if began - last_joined >= LULL else NO_NEWS
            self.members[j] = Member({}, change.size, row, urgency)
            self.joined_row = max(self.joined_row, began)
        elif not self.standing and change.size >= HIGH and row - self.ended_row >= LULL:
            member.urgency = PLAIN  # it had stopped, and this is no chatter at a limit
        self.first_row = min(self.first_row, max(began, 0))
        self.standing += [(change.reason, j)] * ((change.reason, j) not in self.standing)
        self.reasons += [change.reason] * (change.reason not in self.reasons)

    def _follow(self, change: Change, row: int, peak_before: float) -> None:
        member = self.members[change.channel]
        member.band = change.band or member.band
        self._note_peak(change, row)
        if change.stage is Stage.ENDED:
            self.standing.remove((change.reason, change.channel))
            taken_in = (self.cause, change.cause) == (ADOPTED, RECOVERED) and row - self.first_row >= LONG_STAY
            self.cause, self.ended_row, member.ended_row = ADOPTED if taken_in else change.cause, row, row
            member.urgency *= any(j == change.channel for _, j in self.standing)
            return
        if member.urgency or row - member.told_row < SETTLED:
            member.told_size = max(member.told_size, change.size)
        elif change.size >= WORSE * member.told_size:
            member.told_size, member.urgency = change.size, PLAIN
        if member.urgency and (change.size >= HIGH or change.reason not in (JUMP, OFFSET, OUTLIERS)):
            member.urgency = max(member.urgency, WORST_YET if change.size > min(peak_before, GROSS) else PLAIN)

    def _note_peak(self, change: Change, row: int) -> None:
        member = self.members[change.channel]
        if not member.peak or _is_worse(change, member.peak):
            numbers = {"deviation": change.deviation, "value": change.value, "expected": change.expected}
            member.peak = {name: _rounded(name, number) for name, number in numbers.items()}
        if change.size > self.peak:
            self.peak, self.peak_row = float(change.size), row - change.age * (change.stage is Stage.ENDED)

    def _details(self, state: str, news: list[int], names: Sequence[Channel], on_axis: bool) -> Fields:
        first = list(dict.fromkeys(news))  # in the order of their guilt
        peaks = {j: member.peak for j, member in self.members.items()}
        order = first + sorted(peaks.keys() - set(first), key=lambda j: -abs(peaks[j]["deviation"]))
        channels = [{"channel": names[j], **peaks[j]} for j in order[:MOST_CHANNELS]]
        priority = "high" if self.escalations or self.peak >= HIGH else "low"
        details = {"condition": f"fault {self.number}", "state": state, "first_row": self.first_row}
        details |= {"priority": priority, "reasons": list(self.reasons), "channels": channels}
        details |= {"peak": _rounded("", self.peak), "peak_row": self.peak_row}
        if on_axis:
            bands = [(self.members[j].band or (j, j), peaks[j]["deviation"]) for j in reversed(first or order)]
            sizes = {j: deviation for (low, high), deviation in bands for j in range(low, high + 1)}
            details["bands"] = listing(sizes, names, True)["bands"]
        return details | ({"whole_row": True} if 2 * len(order) > len(names) > MOST_CHANNELS else {})


def _is_worse(change: Change, peak: Fields) -> bool:
    """In the channel's own units where they are known, since each condition has its own idea of the noise."""
    if peak["value"] is None or peak["expected"] is None or math.isnan(error := change.value - change.expected):
        return bool(abs(change.deviation) > abs(peak["deviation"]))
    return bool(change.deviation and abs(error) > abs(peak["value"] - peak["expected"]))


def _rounded(name: str, number: float) -> float | None:
    if name in ("value", "expected"):
        return float(f"{number:.10g}") if math.isfinite(number) else None
    return 0.0 if math.isnan(number) else float(f"{min(max(number, -1e9), 1e9):.4g}")
