"""All that the report and the live page remember of one stream, in bounded memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpstream.events.event import Event
from rpstream.monitor.arrays import F64, I64
from rpstream.monitor.internal import Internal, codes_of
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import WARMING_UP, Verdicts
from rpstream.views.story.channels import Channels
from rpstream.views.story.closeup import LONGEST_TRACE, CloseUp
from rpstream.views.story.findings import Findings
from rpstream.views.story.recent import RecentRows
from rpstream.views.story.sight import Sight
from rpstream.views.story.timeline import Timeline

SENSOR_POINTS = 200  # a close-up of sensors takes about as much room as a curve this long


@dataclass(frozen=True)
class Budget:
    columns: int  # of the timeline; a multiple of 4
    groups: int  # of channels, in the heat maps
    recent_rows: int
    findings: int
    alerts: int
    curve_points: int  # in one alert's curve
    total_points: int  # in all of them
    horizon: float | None = None  # seconds; with one, what is latest is kept rather than what is worst


class Recording:
    """Begins at row `start`, once the monitor knows its channels."""

    def __init__(self, monitor: Monitor, start: int, budget: Budget, axis_name: str | None = None) -> None:
        self.channels = Channels(Internal(monitor).tested, axis_name)
        self.findings = Findings(budget.findings, latest_first=budget.horizon is not None)
        self.close_ups: dict[int, CloseUp] = {}  # by row, in order
        self.sight: Sight | None = None
        self.standings: dict[int, str] = {}  # of the regimes that the monitor remembers
        d = len(self.channels.names)
        self.timeline = Timeline(start, d, budget.columns, budget.groups, budget.horizon)
        self._recent = RecentRows(start, budget.recent_rows, d)
        self._budget, self._warm_until, self._outliers = budget, start, 0
        points = SENSOR_POINTS if self.channels.axis is None else min(d, budget.curve_points)
        self._most_alerts = min(budget.alerts, budget.total_points // points)
        self._rows_after = min(budget.recent_rows, LONGEST_TRACE) // 4 if self.channels.axis is None else 0
        self._tracing: dict[int, CloseUp] = {}  # by the row at which the traces end

    def goes_on_with(self, monitor: Monitor, first: int) -> bool:
        """Whether a batch may be added: it has the same channels, and comes after the last one."""
        names = Internal(monitor).tested
        return first >= self.timeline.end and (names is self.channels.names or names == self.channels.names)

    def add(
        self,
        monitor: Monitor,
        first: int,
        rows: F64,
        verdicts: Verdicts,
        events: Sequence[Event],
        times: Sequence[Any] | None = None,
        now: float = 0.0,
    ) -> None:
        """Take a batch that the monitor has just learned, whose rows are as tested and numbered from `first`."""
        codes, end = codes_of(verdicts), first + len(rows)
        ids = [regime or 0 for regime in verdicts.regimes]
        regimes = np.array(ids, np.int64)
        if not self.timeline.baselines:
            self._follow_warm_up(monitor, first, rows, codes, regimes)
        if unmeasured := set(ids).difference(self.timeline.baselines, [0]):
            for regime in monitor.regimes():
                if regime.id in unmeasured and regime.standing == "routine":
                    self.timeline.measure_drift_from(regime.id, Internal(monitor).reference(regime.id))
        self.timeline.add(first, rows, verdicts, regimes, times, now)
        fresh = self._choose(events) if events else {}
        # Traces and references are cut from the recent rows as those pass the places where they end.
        for stop in sorted({*fresh, *self._tracing, *(row + self._rows_after for row in fresh)}):
            if stop > end:
                break
            self._recent.push(first, rows, codes, regimes, stop)
            if stop in self._tracing:
                self._tracing.pop(stop).take_traces(self._recent)
            if stop in fresh:
                self._close_in(monitor, fresh[stop], rows[stop - first], verdicts[stop - first : stop - first + 1])
        self._recent.push(first, rows, codes, regimes, end)

    def look_at(self, monitor: Monitor) -> None:
        """Note what the monitor can see now, and how its regimes stand. It costs as much as several rows."""
        self.sight = Sight.of(monitor, self.channels.names)
        self.standings = {regime.id: regime.standing for regime in monitor.regimes()} if self.sight else {}

    def overview(self) -> dict[str, Any]:
        """What the pages draw, apart from the close-ups."""
        return {
            "channels": self.channels.to_dict(),
            "timeline": self.timeline.to_dict() | {"groups": self.channels.group_places(self.timeline.edges)},
            "warmUntil": self._warm_until,
            "standings": self.standings,
            "sight": self.sight and self.sight.to_dict(self.channels),
            "findings": self.findings.to_list(),
            "findingsLeftOut": self.findings.dropped,
            "alerts": [close_up.brief() for close_up in self.close_ups.values()],
            "alertsLeftOut": self._outliers - len(self.close_ups),
        }

    def close_up(self, row: int) -> CloseUp | None:
        """With its traces as far as they have come."""
        close_up = self.close_ups.get(row)
        if close_up and row + self._rows_after in self._tracing:
            close_up.take_traces(self._recent)
        return close_up

    def _follow_warm_up(self, monitor: Monitor, first: int, rows: F64, codes: I64, regimes: I64) -> None:
        if len(warming := np.flatnonzero(codes == WARMING_UP)):
            self._warm_until = first + int(warming[-1]) + 1
        if len(tested := np.flatnonzero(regimes)):
            self._recent.push(first, rows, codes, regimes, first + int(tested[0]))
            regime = int(regimes[tested[0]])
            self.timeline.measure_drift_from(regime, self._recent.reference(monitor, regime))

    def _choose(self, events: Sequence[Event]) -> dict[int, Event]:
        """Make room for the new outliers that deserve a close-up, and return those."""
        self.findings.note(events)
        new = [event for event in events if event["kind"] == "outlier"]
        if not new:
            return {}
        self._outliers += len(new)
        old = [close_up.event for close_up in self.close_ups.values()]
        kept = self.findings.worth_keeping(old + new, self._most_alerts)
        self.close_ups = {row: close_up for row, close_up in self.close_ups.items() if row in kept}
        self._tracing = {end: close_up for end, close_up in self._tracing.items() if close_up.event["row"] in kept}
        return {event["row"]: event for event in new if event["row"] in kept}

    def _close_in(self, monitor: Monitor, event: Event, row: F64, verdicts: Verdicts) -> None:
        deviations = verdicts.deviations[0]
        shown = self.channels.shown(deviations, self._budget.curve_points)
        close_up = CloseUp.of(event, row, deviations, self._recent.reference(monitor, event["regime"] or 0), shown)
        if hasattr(verdicts, "expected"):
            close_up.expected = verdicts.expected[0, shown]
        self.close_ups[event["row"]] = close_up
        if self.channels.axis is None:
            self._tracing[event["row"] + self._rows_after] = close_up
