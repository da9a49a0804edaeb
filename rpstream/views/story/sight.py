"""What a monitor can see: its detection limits, as a sentence, a picture and a few figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import Channel
from rpstream.views import words
from rpstream.views.story.channels import Channels, numbers

MOST_POINTS = 1024
MOST_SENSORS = 120
NAMED = 6  # sensors in the sentence


@dataclass(eq=False)
class Sight:
    names: Sequence[Channel]
    limits: F64
    median: float | None  # this and the next are of the channels that are tested
    largest: float | None
    blind: int  # how many are not

    @classmethod
    def of(cls, monitor: Monitor, names: Sequence[Channel] = ()) -> Self | None:
        """None during the warm-up, and for the published test. Giving the tested `names` saves some work."""
        try:
            limits = monitor.detection_limits()
        except InputError:
            return None
        seen = np.sort(limits[np.isfinite(limits)])
        median, largest = (seen.item(len(seen) // 2), seen.item(-1)) if len(seen) else (None, None)
        return cls(names or monitor.reference().channels, limits, median, largest, len(limits) - len(seen))

    def sentence(self, channels: Channels | None = None) -> str:
        channels = channels or Channels(self.names)
        if self.median is None or self.largest is None:
            return "It can see nothing now: no channel is being tested."
        seen = np.flatnonzero(np.isfinite(self.limits))
        if channels.axis is None:
            moves = ", ".join(f"{words.amount(self.limits[j])} in {channels.label(j)}" for j in seen[:NAMED])
            moves += f" (of {len(seen):,} channels)" * (len(seen) > NAMED)
        else:
            dullest = channels.label(seen[self.limits[seen].argmax()])
            moves = f"{words.amount(self.median)} in a typical channel, and {words.amount(self.largest)} in the dullest"
            moves += f" ({dullest})"
        blind = f" It is blind in {words.counted(self.blind, 'channel')}." if self.blind else ""
        return f"In one row it can see a move of {moves}.{blind}"

    def to_dict(self, channels: Channels) -> dict[str, Any]:
        """A long curve keeps the dullest channel of each stretch, and a long list its untested sensors."""
        if channels.axis is None:
            shown = np.sort(np.argsort(np.isfinite(self.limits), kind="stable")[:MOST_SENSORS])
        else:
            shown = channels.shown(self.limits, MOST_POINTS)
        return {
            "sentence": self.sentence(channels),
            "x": channels.places(shown),
            "limits": numbers(self.limits[shown], 3),
        }
