"""When a model is renewed.

A model stands still between stops, which its count of rows fixes. So a batch is a few matrix products, and equals its
rows one by one. At a stop, and after each flagged row, the first line of `RULES` that applies says what is done.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from rpstream.monitor.checks.runs import RUN

STOPS_A_WINDOW = 8  # while it grows or rows fit it badly, and otherwise half as many
LONGEST_BLOCK = 64  # rows; past this a matrix product gets no faster
FEWEST_MISSES, MISS_SHARE = 3, 20  # near misses since a fit that call for another: this many, and one row in this many


class Action(Enum):
    REST = "nothing changes"
    RECENTRE = "a warm start's covariance moves to the centre of the window"
    RESEED = "covariance, scales and limits are cross-fitted afresh on the window"
    REFIT = "the covariance takes one step toward the window; then as below"
    FOLLOW = "the covariance takes a cheap step toward the rows since its last; then as below"
    REFRESH = "medians, limits and scales catch up with the rows since the last stop"


@dataclass
class Clock:
    """Counts of the rows that one model has scored."""

    seen: int = 0
    next_stop: int = 0
    refitted_at: int = 0
    fitted_at: int = 0  # or followed
    misses: int = 0  # near misses since then
    seeded_with: int = 0  # rows in the window at the last cross-fit
    warm_until: int = 0  # rows in the window that end a warm start; 0 for a covariance of the model's own
    fixed: bool = False  # frozen, and full or fitted


class Signs(NamedTuple):
    """What the rules may ask about, besides the clock."""

    n: int
    size: int
    piling_up: bool = False  # the last two rows were flagged
    creeping: Callable[[], bool] = bool  # the latest rows fit worse than most did
    wide: bool = False  # the covariance has components that can follow rows, and a refit is dear
    steady: bool = False  # rows have long been nearly independent


def _age(clock: Clock) -> int:
    return clock.seen - clock.fitted_at


RULES: tuple[tuple[str, Callable[[Clock, Signs], bool], Action], ...] = (
    ("frozen", lambda c, s: c.fixed, Action.REST),
    ("too few rows for a covariance of its own", lambda c, s: s.n < min(c.warm_until, s.size), Action.RECENTRE),
    ("a warm start has rows enough", lambda c, s: c.warm_until > 0, Action.RESEED),
    ("the window has doubled", lambda c, s: s.n >= 2 * c.seeded_with, Action.RESEED),
    ("the window has filled", lambda c, s: s.n == s.size > c.seeded_with, Action.RESEED),
    ("the window is all new", lambda c, s: c.seen - c.refitted_at >= s.n, Action.REFIT),
    ("half is new, in an autocorrelated stream", lambda c, s: 2 * _age(c) >= s.n and not s.steady, Action.REFIT),
    ("a growing window has grown", lambda c, s: s.n < s.size and STOPS_A_WINDOW * _age(c) >= s.n, Action.REFIT),
    ("near misses are many", lambda c, s: c.misses >= max(FEWEST_MISSES, _age(c) // MISS_SHARE), Action.REFIT),
    ("outliers pile up", lambda c, s: s.piling_up and _age(c) >= RUN, Action.FOLLOW),
    ("rows fit worse", lambda c, s: s.creeping(), Action.FOLLOW),
)


def due(clock: Clock, signs: Signs) -> Action:
    for _, applies, action in RULES:
        if applies(clock, signs):
            cannot_follow = action is Action.FOLLOW and not (signs.wide and signs.n == signs.size)
            return Action.REFIT if cannot_follow else action
    return Action.REFRESH


def rows_to_next_stop(clock: Clock, n: int, size: int, calm: bool = False) -> int:
    """`calm` is whether the covariance has lately needed no care."""
    if clock.fixed:
        return LONGEST_BLOCK
    block = min(max(n * (2 if calm and n == size else 1) // STOPS_A_WINDOW, RUN), LONGEST_BLOCK)
    return block if n == size else min(block, size - n)
