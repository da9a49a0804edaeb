"""What is kept of one alert, so that it can be drawn."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rpstream.events.event import Event
from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.monitor import Reference
from rpstream.monitor.verdict import REASONS
from rpstream.views import words
from rpstream.views.story.channels import Channels, numbers
from rpstream.views.story.recent import RecentRows

MOST_TRACES = 3
LONGEST_TRACE = 128  # rows

CHECKS = REASONS | {"scan": "it was flagged in more repeats than chance allows"}


@dataclass(eq=False)
class CloseUp:
    event: Event
    shown: I64  # the channels that the curves have
    curves: F64  # the row, the reference's median, low and high, and the deviations
    traces: tuple[int, F64, I64] | None = None  # as `RecentRows.latest` gives them
    expected: F64 | None = None

    @classmethod
    def of(cls, event: Event, row: F64, deviations: F32, reference: Reference, shown: I64) -> Self:
        curves = (row, reference.median, reference.low, reference.high, deviations)
        return cls(event, shown, np.array([curve[shown] for curve in curves]))

    def take_traces(self, recent: RecentRows) -> None:
        guilty = self.shown[: min(len(self.event["channels"]), MOST_TRACES)]
        self.traces = recent.latest(LONGEST_TRACE, guilty)

    def brief(self) -> dict[str, Any]:
        """An entry in the list of alerts."""
        event = self.event
        return {
            "row": event["row"],
            "score": event["score"],
            "where": words.where(event),
            "size": f"vote {event['vote']:.2f}" if "vote" in event else f"score {words.score(event['score'])}",
            "culprits": words.culprits(event),
        }

    def to_dict(self, channels: Channels) -> dict[str, Any]:
        event = self.event
        drawn = self.brief() | {
            "checks": [[name, CHECKS.get(name, "")] for name in event["reasons"]],
            "regime": event.get("regime"),
            "x": channels.places(self.shown),
            **dict(zip(("values", "median", "low", "high"), map(numbers, self.curves[:4]), strict=True)),
            "deviations": numbers(self.curves[4], 3),
            "guilty": len(event["channels"]),
            "bands": [[float(band["first"]), float(band["last"])] for band in event.get("bands", [])],
        }
        if self.expected is not None and np.isfinite(self.expected).any():
            drawn["expected"] = numbers(self.expected)
        if self.traces:
            first, values, codes = self.traces
            flagged = (first + np.flatnonzero(codes > 0)).tolist()
            drawn["traces"] = {"first": first, "values": [numbers(trace) for trace in values.T], "flagged": flagged}
        return drawn
