"""One alarm from the changes of all conditions: it is raised by the first, and cleared when the last has ended.

A fault seldom stays in one channel, and its means take a while to reach their full size. So an alarm escalates only

- when a channel that joined after a lull is `HIGH` over its limit, or is flat, off schedule or in a new state;
- when any such channel joins and the last page is `CHATTER` rows old;
- when a channel that had settled has grown `WORSE`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from rpstream.monitor.blame import MOST_CHANNELS, listing
from rpstream.monitor.change import ACCEPTED, HIGH, JUMP, OFFSET, OUTLIERS, RECOVERED, Change, Stage
from rpstream.monitor.policy import LONG_STAY
from rpstream.monitor.verdict import Channel

LULL, SETTLED = 64, 256  # rows: one span of the means, and four
BACK_OFF = 8  # each escalation makes the next wait this much longer, unless that is the worst yet
WORSE = 3.0  # times its size when it settled
CHATTER = 512  # rows; each time that an alarm comes back sooner, it waits twice as long to clear (ISA-18.2's off-delay)
Fields = dict[str, Any]


@dataclass
class Member:
    """A channel that has been in the alarm."""

    peak: Fields  # its deviation, value and expected value at its worst
    told_size: float
    told_row: int
    separate: bool  # it joined after a lull, and has yet to page
    ended_row: int = 0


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
    off_delay: int = 0  # rows for which it stands after that
    raised: bool = False

    @property
    def clears_at(self) -> int | None:
        return self.ended_row + self.off_delay if self.raised and not self.standing else None

    def hear(self, changes: list[Change], row: int, names: Sequence[Channel], on_axis: bool) -> Fields | None:
        """The changes of one row. Returns a notice's details, if the alarm has changed."""
        raised, news, joined, peak = not self.raised, list[int](), self.joined_row, self.peak
        if raised:
            if not any(change.stage is Stage.BEGAN for change in changes):
                return None
            self.raised, pause = True, row - self.ended_row
            self.off_delay = min(max(2 * self.off_delay, LULL), CHATTER) if pause < CHATTER + self.off_delay else 0
            self.members, self.reasons, self.peak, self.escalations, self.first_row = {}, [], 0.0, 0, row
        for change in changes:
            key, j = (change.reason, change.channel), change.channel
            if change.stage is Stage.BEGAN:
                member, began = self.members.get(j), row - change.age
                if not member or (row - member.ended_row >= CHATTER and all(j != k for _, k in self.standing)):
                    apart = not raised and began - joined >= LULL
                    self.members[j] = Member(member.peak if member else {}, change.size, row, apart)
                    self.joined_row = max(self.joined_row, began)
                elif not self.standing and change.size >= HIGH and row - self.ended_row >= LULL:
                    self.members[j].separate = True  # it had stopped, and this is no chatter at a limit
                self.first_row = min(self.first_row, max(row - change.age, 0))
                self.standing += [key] * (key not in self.standing)
                self.reasons += [change.reason] * (change.reason not in self.reasons)
            elif key not in self.standing:
                continue
            self._note_peak(change, row)
            if change.stage is Stage.ENDED:
                self.standing.remove(key)
                self.cause, self.ended_row, self.members[j].ended_row = change.cause, row, row
            elif raised or self._is_news(change, row):
                news.append(j)
        if not self.standing and (row >= self.ended_row + self.off_delay or self.cause == ACCEPTED):
            self.raised = False
            return None if raised else self._details("cleared", [], names, on_axis) | {"cause": self.cause}
        wait = LULL if self.peak > peak else min(LULL * BACK_OFF**self.escalations, LONG_STAY)
        if not news or (not raised and row - self.paged_row < wait):
            return None
        self.number, self.escalations, self.paged_row = self.number + raised, self.escalations + (not raised), row
        return self._details("raised" if raised else "escalated", news, names, on_axis)

    def at_its_worst(self, names: Sequence[Channel], on_axis: bool) -> Fields | None:
        """The details that it would clear with now, if it stands."""
        return self._details("cleared", [], names, on_axis) if self.raised else None

    def _is_news(self, change: Change, row: int) -> bool:
        member = self.members[change.channel]
        if member.separate:
            plain = change.size >= HIGH or change.reason not in (JUMP, OFFSET, OUTLIERS)
            news = plain or row - self.paged_row >= CHATTER
        elif row - member.told_row < SETTLED:
            member.told_size, news = max(member.told_size, change.size), False
        else:
            news = change.size >= WORSE * member.told_size
        if news:
            member.told_size, member.told_row, member.separate = change.size, row, False
        return bool(news)

    def _note_peak(self, change: Change, row: int) -> None:
        member = self.members[change.channel]
        if not member.peak or abs(change.deviation) > abs(member.peak["deviation"]):
            numbers = {"deviation": change.deviation, "value": change.value, "expected": change.expected}
            member.peak = {name: _rounded(name, number) for name, number in numbers.items()}
        if change.size > self.peak:
            self.peak, self.peak_row = float(change.size), row - change.age * (change.stage is Stage.ENDED)

    def _details(self, state: str, news: list[int], names: Sequence[Channel], on_axis: bool) -> Fields:
        first = list(dict.fromkeys(news))  # in the order of their guilt
        peaks = {j: member.peak for j, member in self.members.items()}
        order = first + sorted(peaks.keys() - set(first), key=lambda j: -abs(peaks[j]["deviation"]))
        channels = [{"channel": names[j], **peaks[j]} for j in order[:MOST_CHANNELS]]
        details = {"condition": f"fault {self.number}", "state": state, "first_row": self.first_row}
        details |= {
            "priority": "high" if self.escalations or self.peak >= HIGH else "low",
            "reasons": list(self.reasons),
        }
        details |= {"channels": channels, "peak": _rounded("", self.peak), "peak_row": self.peak_row}
        if on_axis:
            details["bands"] = listing({j: peaks[j]["deviation"] for j in first or order}, names, True)["bands"]
        return details | ({"whole_row": True} if 2 * len(order) > len(names) > MOST_CHANNELS else {})


def _rounded(name: str, number: float) -> float | None:
    if name in ("value", "expected"):
        return float(f"{number:.10g}") if math.isfinite(number) else None
    return 0.0 if math.isnan(number) else float(f"{min(max(number, -1e9), 1e9):.4g}")
