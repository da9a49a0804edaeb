"""The detector's mechanisms that can be switched off, so that `scripts/ablation` can measure what each buys.

This is private. Nothing in the package changes it, and no snapshot holds it.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Switches:
    neighbours: bool = True  # the nearest old rows correct the regression
    residual_jump: bool = True
    reading_jump: bool = True
    residual_mean: bool = True
    reading_mean: bool = True
    unfamiliar: bool = True  # a row is flagged for one channel's residual
    counters: bool = True  # a channel that only rises or only falls is left out
    outlier_runs: bool = True
    quiet: bool = True
    calendar: bool = True


ON = Switches()
