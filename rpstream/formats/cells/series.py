"""What a run of numbers looks like: an axis, a counter, a clock or a measurement."""

import numpy as np

from rpstream.formats.records import Floats

LONG = 16  # noise is monotonic over this many values once in 10**13 tries
SMOOTH = 0.15  # the roughness of an axis that was rounded
_MOST_DETECTORS = 4


def share_one_way(values: Floats) -> float:
    """The share of steps that go the way most of them go."""
    steps = np.diff(values)
    return float(max((steps > 0).mean(), (steps < 0).mean())) if len(steps) else 0.0


def is_monotonic(values: Floats) -> bool:
    return share_one_way(values) >= 0.98  # two detectors may overlap where they meet


def runs_one_way(values: Floats) -> bool:
    """As an axis does, which may step back where one detector hands over to the next."""
    steps = np.diff(values)
    if is_monotonic(values) or len(steps) < LONG:
        return is_monotonic(values)
    backs = np.flatnonzero(steps * np.sign(np.median(steps)) <= 0)
    are_apart = np.diff([-1, *backs, len(steps)])[:-1].min(initial=LONG) >= LONG // 2
    return len(backs) < _MOST_DETECTORS and bool(are_apart) and not restarts(values)


def has_like_steps(values: Floats) -> bool:
    """`is_regular`, for an axis whose detectors each have a step of their own."""
    steps = np.abs(np.diff(values))
    is_like_the_last = (steps[1:] > 0) & (np.abs(np.diff(steps)) <= 0.25 * steps[1:])
    return is_regular(values) or (len(steps) >= LONG and bool(is_like_the_last.mean() >= 0.8))


def restarts(values: Floats) -> list[int]:
    """Where an axis starts again, by leaping back over more than half of its range."""
    steps = np.diff(np.clip(values, -1e150, 1e150))
    if not len(steps):
        return []
    back = -steps * np.sign(np.median(steps))
    return (np.flatnonzero(back > np.ptp(np.clip(values, -1e150, 1e150)) / 2) + 1).tolist()


def never_falls(values: Floats) -> bool:
    return len(values) < 2 or bool((np.diff(values) >= 0).mean() >= 0.9)


def is_regular(values: Floats, factor: float = 3) -> bool:
    """Whether the steps are alike, allowing for rounding and a few cut-out regions."""
    steps = np.abs(np.diff(values))
    typical = np.median(steps) if len(steps) else 0
    return bool(typical > 0 and ((steps >= typical / factor) & (steps <= typical * factor)).mean() >= 0.9)


def roughness(values: Floats) -> float:
    """How much one step differs from the next, relative to a step: 0 for a ruler, about 1.7 for noise."""
    steps = np.diff(values)
    typical = np.median(np.abs(steps)) if len(steps) > 1 else 0
    return float(np.quantile(np.abs(np.diff(steps)), 0.75) / typical) if typical > 1e-150 else np.inf


def is_smooth(values: Floats) -> bool:
    return is_monotonic(values) and is_regular(values) and roughness(values) < SMOOTH


def is_whole(values: Floats) -> bool:
    return bool((values == np.round(values)).all())


def counts_up(values: Floats) -> bool:
    return len(values) > 1 and is_whole(values) and bool((np.diff(values) == 1).mean() >= 0.8)


def starts_at_zero(values: Floats) -> bool:
    return len(values) > 1 and bool(abs(values[0]) <= 2 * np.median(np.diff(values)))
