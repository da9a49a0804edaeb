"""A monitor's options, checked once."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from rpstream.errors import InputError, between, one_of, whole_number
from rpstream.method.calibration import Constants, calibrate
from rpstream.method.table import Entry, look_up, parse_table
from rpstream.monitor.policy import POLICIES, Policy
from rpstream.monitor.rules import Rule, checked_rule
from rpstream.monitor.verdict import Channel

# What each multiplies the limits of alarms by.
SENSITIVITIES = {"lowest": 2.0, "low": 1.4, "normal": 1.0, "high": 0.8, "highest": 0.65}
FEWEST_ROWS = 8
WARM_UP = 64
LONGEST_WINDOW = 100_000
MOST_CELLS = 250_000_000  # window times channels; about 3 GB
LARGEST_TABLE = 10_000_000  # bytes


@dataclass
class Options:
    window: int
    seed: int
    false_alarm_rate: float = 1e-3
    on_shift: str = "adapt"
    published: bool = False
    projections: int = 50
    alpha: float = 0.05
    delta: float = 0.05
    resolution: float = 0.0
    resolutions: list[tuple[Channel, float]] = field(default_factory=list)
    exclude: list[Channel] = field(default_factory=list)
    channel_range: list[float] | None = None  # each range's low and high end in turn
    snv: bool = False
    derivative: int = 0
    table: list[Entry] = field(default_factory=list)
    rules: dict[Channel, Rule] = field(default_factory=dict)
    dropped: list[Channel] | None = None  # `exclude` as the model began, once retuned; the others are only muted
    sensitivity: str = "normal"
    derivative_crosses_holes: bool = False  # as it did in the rows that releases before 0.3 stored
    policy: Policy = field(init=False)
    margin: float = field(init=False)

    def __post_init__(self) -> None:
        self.window = checked_window(self.window)
        self.seed = whole_number("seed", self.seed, 0)
        self.false_alarm_rate = between("false_alarm_rate", self.false_alarm_rate, 1e-12, 0.5)
        self.on_shift = one_of("on_shift", self.on_shift, tuple(POLICIES))
        self.sensitivity = one_of("sensitivity", self.sensitivity, tuple(SENSITIVITIES))
        self.policy, self.margin = POLICIES[self.on_shift], SENSITIVITIES[self.sensitivity]
        self.projections = whole_number("projections", self.projections, 1, 1000)
        self.alpha, self.delta = between("alpha", self.alpha, 1e-9, 1), between("delta", self.delta, 0, 1)
        self.derivative = whole_number("derivative", self.derivative, 0, 2)
        if not isinstance(self.snv, bool):
            raise InputError(f"snv must be true or false, not {self.snv!r}")
        if (self.snv or self.derivative) and (self.resolution or self.resolutions):
            raise InputError("resolution is in the channels' own units, so it cannot go with snv or derivative")
        if not isinstance(self.rules, Mapping):
            raise InputError(f"rules must map channels or patterns to their rules, not {self.rules!r}")
        self.rules = {channel_name(key): checked_rule(key, rule) for key, rule in self.rules.items()}
        for key, rule in self.rules.items():
            other = min(rule.keys() - {"limits", "valid", "running"}, default=None)
            if other and (self.snv or self.derivative):
                raise InputError(
                    f"rules for {key!r}: {other} is about a channel as it comes, so it cannot go with snv or derivative"
                )

    @property
    def warm_up(self) -> int:
        return min(WARM_UP, self.window)

    def constants(self, n: int, d: int) -> Constants:
        stored = look_up(self.table, n, d)
        return stored or calibrate(n, d, alpha=self.alpha, delta=self.delta, projections=self.projections)

    def check_width(self, d: int) -> None:
        check_size(self.window, d)
        if self.table and all(entry.d != d for entry in self.table):
            raise InputError(f"the calibration table has no pair for {d} channels; make one with --channels {d}")


def checked_window(window: object) -> int:
    return whole_number("window", window, FEWEST_ROWS, LONGEST_WINDOW)


def check_size(window: int, d: int) -> None:
    if window * d > MOST_CELLS:
        raise InputError(f"a window of {window:,} rows by {d:,} channels is over the limit of {MOST_CELLS:,} cells")


def channel_name(name: Any) -> Channel:
    """A name that JSON can hold: numbers stay numbers, and all else becomes text."""
    if isinstance(name, str):
        return str(name)
    if isinstance(name, Integral):
        return int(name)
    return float(name) if isinstance(name, Real) and math.isfinite(name) else str(name)


def channel_list(option: str, names: Any) -> list[Channel]:
    if isinstance(names, str | bytes) or not isinstance(names, Iterable):
        raise InputError(f"{option} must be a list of channels, not {names!r}")
    return [channel_name(name) for name in names]


def split_resolution(resolution: Any) -> dict[str, Any]:
    """The `Options` fields for one step size, or for a mapping from channels to theirs."""
    if isinstance(resolution, Mapping):
        steps = resolution.items()
        return {"resolutions": [(channel_name(c), between(f"resolution of {c!r}", q, 0, 1e100)) for c, q in steps]}
    return {} if resolution is None else {"resolution": between("resolution", resolution, 0, 1e100)}


def checked_range(given: Any) -> list[float] | None:
    """One pair or several, as `Options` holds them."""
    if given is None:
        return None
    try:
        items, ranges = list(given), []
        for pair in items if items and isinstance(items[0], Iterable) else [items]:
            low, high = sorted(between("", bound, -math.inf, math.inf) for bound in pair)
            ranges.append((low, high))
    except (TypeError, ValueError):
        raise InputError(f"channel_range must be two numbers, or a list of such pairs, not {given!r}") from None
    return [end for pair in sorted(ranges) for end in pair]


def read_table(path: str | os.PathLike[str] | None) -> list[Entry]:
    if path is None:
        return []
    try:
        with Path(path).open("rb") as file:
            return parse_table(file.read(LARGEST_TABLE), str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot read the calibration table: {error.strerror}") from None
