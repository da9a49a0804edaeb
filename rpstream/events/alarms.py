"""From conditions to alarms: which of their changes page a person, and what the operators have said of them.

A condition is a fault for as long as it lasts. Whoever detects one hands over each change to it as a mapping with its
key, `condition`, and a `state`. Methods return the fields of `alarm` events, each with its `row`.
"""

from dataclasses import dataclass, field
from typing import Any

from rpstream.errors import InputError
from rpstream.events.event import Event

Fields = dict[str, Any]

SETTLING_ROWS = 32  # that a condition gets to end by itself, after a pause or after the alarm that spoke for it
MEANS_SETTLE = 96  # rows after a limit has cleared, in which the monitor's means forget the jump
UNTIL_NEXT_ROW = -1
# Conditions of these reasons are found without statistics, and so begin afresh after a pause.
FIXED = frozenset({"limit", "invalid", "missing", "untested", "silence"})
# A dead sensor has several of these, and needs one alarm.
DEAD = frozenset({"flat", "quiet", "invalid", "missing"})
_OF_THE_CHANGE = ("kind", "stream", "time", "row", "condition", "state", "cause")


@dataclass
class Condition:
    details: Fields  # the latest
    alarm: int = 0  # 0 until it has paged
    told: Event | None = None  # the alarm's latest event
    owes_page: bool = False
    waits_until: int | None = None  # the row before which it pages nobody

    @property
    def channels(self) -> list[str]:
        return [str(part["channel"]) for part in self.details.get("channels", ())]

    @property
    def is_learned(self) -> bool:
        return FIXED.isdisjoint(self.details["reasons"])

    @property
    def is_dead_sensor(self) -> bool:
        return DEAD.issuperset(self.details["reasons"])

    def speaks_for(self, other: "Condition") -> bool:
        """Whether, in one channel, it and the other are one fault: a dead sensor, or a jump past a limit."""
        if self.is_dead_sensor and other.is_dead_sensor:
            return True
        return "limit" in self.details["reasons"] and other.is_learned and not other.alarm


@dataclass
class Alarms:
    conditions: dict[str, Condition] = field(default_factory=dict)
    shelved: dict[str, float] = field(default_factory=dict)  # by channel: until when, on the front end's clock
    raised: int = 0

    def standing(self) -> list[Event]:
        """The latest event of each, oldest alarm first."""
        told = [condition.told for condition in self.conditions.values() if condition.told]
        return sorted(told, key=lambda event: event["alarm"])

    def hear(self, change: Fields) -> list[Fields]:
        key, row = change["condition"], change["row"]
        details = {name: value for name, value in change.items() if name not in _OF_THE_CHANGE}
        if change["state"] != "cleared":
            condition = self.conditions.setdefault(key, Condition(details))
            if self._leads_with_a_missing_tag(details):
                details["channels"] = details["channels"][1:]
                if condition.alarm:
                    return []
            condition.details, condition.owes_page, condition.waits_until = details, True, None
            return self._page(condition, row)
        if (ended := self.conditions.pop(key, None)) is None or not ended.alarm:
            return []
        for other in self.conditions.values():
            if other.owes_page and ended.speaks_for(other):
                other.waits_until = row + (SETTLING_ROWS if ended.is_dead_sensor else MEANS_SETTLE)
        ended.details |= details
        return [_fields(ended, "cleared", row) | {"cause": change["cause"]}]

    def remember(self, event: Event) -> None:
        for condition in self.conditions.values():
            if condition.alarm == event["alarm"]:
                condition.told = dict(event)

    def go_on_at(self, row: int) -> None:
        """Rows are coming again."""
        for condition in self.conditions.values():
            if condition.waits_until == UNTIL_NEXT_ROW:
                condition.waits_until = row + SETTLING_ROWS

    def due_before(self, row: int) -> list[Fields]:
        """The pages of conditions that have outlasted their wait."""
        waits = [(c.waits_until, c) for c in self.conditions.values() if c.waits_until is not None]
        pages = []
        for due, condition in sorted(waits, key=lambda wait: wait[0]):
            if 0 <= due < row:
                condition.waits_until = None
                pages += self._page(condition, due)
        return pages

    def end_all(self, row: int, cause: str) -> list[Fields]:
        """Clear every alarm. A fault that the monitor still sees when rows come again is raised anew."""
        standing = sorted((c for c in self.conditions.values() if c.alarm), key=lambda condition: condition.alarm)
        self.conditions = {
            key: Condition(condition.details, owes_page=True, waits_until=UNTIL_NEXT_ROW)
            for key, condition in self.conditions.items()
            if condition.is_learned
        }
        return [_fields(condition, "cleared", row) | {"cause": cause} for condition in standing]

    def acknowledge(self, alarm: int, row: int) -> list[Fields]:
        for condition in self.conditions.values():
            if condition.alarm == alarm:
                return [_fields(condition, "acknowledged", row)]
        raise InputError("that alarm has cleared")

    def unshelve(self, channel: str, row: int) -> list[Fields]:
        del self.shelved[channel]
        return [page for condition in self.conditions.values() for page in self._page(condition, row)]

    def _page(self, condition: Condition, row: int) -> list[Fields]:
        if not condition.owes_page or condition.waits_until is not None or self._is_withheld(condition):
            return []
        condition.owes_page = False
        if condition.alarm:
            return [_fields(condition, "escalated", row)]
        condition.alarm = self.raised = self.raised + 1
        return [_fields(condition, "raised", row)]

    def _leads_with_a_missing_tag(self, details: Fields) -> bool:
        """The monitor adds such a tag to whatever fault it has in hand, though the tag has an alarm of its own."""
        parts = details.get("channels", ())
        if len(parts) < 2 or parts[0].get("value") is not None or not FIXED.isdisjoint(details["reasons"]):
            return False
        missing = (c for c in self.conditions.values() if c.alarm and "missing" in c.details["reasons"])
        return any(str(parts[0]["channel"]) in other.channels for other in missing)

    def _is_withheld(self, condition: Condition) -> bool:
        if not (channels := condition.channels):
            return False
        if channels[0] in self.shelved:
            return True
        others = (c for c in self.conditions.values() if c is not condition and c.alarm and c.speaks_for(condition))
        told = {name for other in others for name in other.channels}
        return told.issuperset(channels if condition.is_dead_sensor else channels[:1])


def _fields(condition: Condition, state: str, row: int) -> Fields:
    return {"row": row, "state": state, "alarm": condition.alarm, "channels": [], **condition.details}
