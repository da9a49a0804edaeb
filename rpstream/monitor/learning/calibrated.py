"""A window and a reservoir whose pair (a, b) follows the window's size. The published test and each regime are one."""

from dataclasses import dataclass
from typing import Any

from rpstream.method.calibration import Constants
from rpstream.monitor.options import Options
from rpstream.monitor.window.reservoir import Reservoir
from rpstream.monitor.window.rows import Window

# A notice's kind and details. Under "deviations" or "channels" it names channels by their place among those tested.
News = list[tuple[str, dict[str, Any]]]


@dataclass(eq=False)
class Calibrated:
    window: Window
    reservoir: Reservoir
    pair: Constants
    calibrated_for: int  # the n of `pair`

    def recalibrate(self, options: Options, news: News) -> None:
        self.calibrated_for = self.window.n
        self.pair = options.constants(self.window.n, self.window.values.shape[1])
        news.append(("recalibrated", {"n": self.window.n, "a": self.pair.a, "b": self.pair.b}))

    def follow_size(self, options: Options, news: News) -> None:
        """Recalibrate when the window has grown by a quarter, or is full."""
        n = self.window.n
        if n != self.calibrated_for and (n == self.window.size or 4 * n >= 5 * self.calibrated_for):
            self.recalibrate(options, news)
