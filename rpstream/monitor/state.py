"""All that a monitor stores. `pipeline.py` moves rows through it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64
from rpstream.monitor.blame import blame, listing
from rpstream.monitor.conditions.watches import Watches
from rpstream.monitor.engines.published import PublishedTest
from rpstream.monitor.engines.whitened import WhitenedTest
from rpstream.monitor.expectation.limits import Setting
from rpstream.monitor.expectation.long_memory import LongMemory
from rpstream.monitor.intake.gaps import Gaps
from rpstream.monitor.intake.prepare import Darkness, Preparation
from rpstream.monitor.intake.rows import Names
from rpstream.monitor.intake.ruling import Carried
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.learning.self_check import SelfCheck
from rpstream.monitor.learning.tolerances import Tolerances
from rpstream.monitor.options import WARM_UP, Options
from rpstream.monitor.verdict import Channel, Notice
from rpstream.monitor.window.rows import Window

MOST_NOTICES = 1024  # kept for a caller who never asks for them


@dataclass(eq=False)
class State:
    options: Options
    names: list[Channel] | None = None
    width: int = 0  # channels in a row as it comes; 0 until known
    rows_seen: int = 0
    waiting: Window | None = None  # the rows of the warm-up
    engine: WhitenedTest | PublishedTest | None = None
    watches: Watches | None = None
    carried: Carried | None = None  # for counters and angles
    notices: list[Notice] = field(default_factory=list)
    attachment: dict[str, Any] = field(default_factory=dict)  # JSON that a front end keeps in step with the monitor
    gaps: Gaps | None = None  # None until a row has a time
    memory: LongMemory | None = None  # beside a `WhitenedTest`
    darkness: Darkness | None = None
    idle: bool = False  # the last row was
    carried_before: Carried | None = field(default=None, init=False)  # the last batch
    self_check: SelfCheck | None = field(default=None, init=False)  # of the last `fit`; it is not stored

    def __post_init__(self) -> None:
        self.share_options()

    @cached_property
    def preparation(self) -> Preparation:
        return Preparation(self.options, self.names or range(self.width))

    @property
    def window(self) -> Window | None:
        return self.engine.model(self.options).window if self.engine else self.waiting

    def set_layout(self, width: int, names: Names) -> None:
        if width == 0:
            raise InputError("a row needs at least one channel")
        self.preparation = Preparation(self.options, names or range(width))  # may refuse, so it goes first
        self.width, self.names = width, names and list(names)

    def check_width(self, rows: F64) -> None:
        if rows.shape[1] != self.width:
            raise InputError(f"a row of {rows.shape[1]:,} values, where the monitor has {self.width:,} channels")

    def share_options(self) -> None:
        """Hand the models what they need of the rules and options, which they do not store."""
        if isinstance(self.engine, WhitenedTest):
            setting = self._setting()
            any_harmless = setting.harmless_rise.any() or setting.harmless_fall.any()
            self.engine.tolerances = Tolerances(setting.harmless_rise, setting.harmless_fall) if any_harmless else None
            self.engine.inputs = self.preparation.inputs
            self.engine.share_tolerances()
            if self.memory:
                self.memory.take_setting(setting)

    def start_memory(self, rows: F64) -> None:
        """From rows that are taken to be normal, in time order."""
        self.memory = LongMemory.of(rows[:WARM_UP], self._setting())
        if len(rows) > WARM_UP:
            self.memory.learn_reference(rows[WARM_UP:])
        self.follow_freezing()

    def follow_freezing(self) -> None:
        """The long memory stops learning when the window does."""
        if self.memory and isinstance(self.engine, WhitenedTest):
            self.memory.freeze(
                self.options.policy.freezes and (self.memory.fixed or self.engine.active.model.clock.fixed)
            )

    def publish(self, news: News, row: int | None = None) -> None:
        """Turn news into notices that name their channels."""
        names, on_axis = self.preparation.names, self.preparation.on_axis
        for kind, details in news:
            if "channels" in details:
                details["channels"] = [{"channel": names[j], "deviation": 0.0} for j in details["channels"]]
            if "deviations" in details:
                details["deviations"][self.preparation.inputs] = 0
                details.update(blame(details.pop("deviations"), names, on_axis))
            if "sizes" in details:
                details.update(listing(details.pop("sizes"), names, on_axis))
            self.notices.append(Notice(kind, max(self.rows_seen - 1, 0) if row is None else row, details))

    def _setting(self) -> Setting:
        preparation, none = self.preparation, np.zeros(len(self.preparation.names))
        ruling, inputs = preparation.ruling, np.isin(np.arange(len(none)), preparation.inputs)
        ruled = (ruling.harmless_rise, ruling.harmless_fall, ruling.period) if ruling else (none, none, none)
        rarity = max(1e-3 / self.options.false_alarm_rate, 1) ** (1 / 3)  # as for a Pareto tail of index 3
        return Setting(self.options.margin, rarity, self.options.policy.adopts, preparation.floor, inputs, *ruled)
