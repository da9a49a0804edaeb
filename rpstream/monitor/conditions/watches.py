"""What follows every row, whichever regime it is in."""

from dataclasses import dataclass, field
from typing import Self

from rpstream.monitor.conditions.alarm import Alarm
from rpstream.monitor.conditions.calendar import Calendar
from rpstream.monitor.conditions.clipped import ClipWatch
from rpstream.monitor.conditions.flat import FlatWatch
from rpstream.monitor.conditions.outlier_runs import OutlierRuns
from rpstream.monitor.conditions.states import Codes
from rpstream.monitor.intake.repeats import Repeats


@dataclass(eq=False)
class Watches:
    repeats: Repeats
    flat: FlatWatch
    clipped: ClipWatch
    runs: OutlierRuns
    alarm: Alarm = field(default_factory=Alarm)
    codes: dict[int, Codes] = field(default_factory=dict)  # by channel
    calendar: Calendar | None = None  # once rows have dates

    @classmethod
    def of(cls, d: int) -> Self:
        return cls(Repeats.of(d), FlatWatch.of(d), ClipWatch.of(d), OutlierRuns.of(d))

    def codes_of(self, j: int) -> Codes:
        return self.codes.setdefault(j, Codes())

    def accept(self) -> None:
        for watch in (self.flat, self.runs, self.calendar, *self.codes.values()):
            if watch:
                watch.accept()
