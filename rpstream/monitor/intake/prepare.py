"""From a row as it came to the values that are tested: choosing channels, rules, validity and preprocessing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64, I64, Bools
from rpstream.monitor.intake.rows import axis_of, find_channels, is_axis, matching, within
from rpstream.monitor.intake.ruling import Carried, apply_ruling, nothing_carried, rules_by_channel, ruling_for
from rpstream.monitor.jit import lean_kernel
from rpstream.monitor.options import Options
from rpstream.monitor.verdict import Channel

SMALLEST, LARGEST = 1e-100, 1e100  # sizes of reading whose squares stay in range
OFTEN = 0.02  # of the rows; a channel with no finite value in as many is dark, and its infinities are missing cells
DERIVATIVE_WIDTH = 11
HOLE = 2.5  # times the axis's steps nearby: more than one bad pixel leaves


class Prepared(NamedTuple):
    rows: F64
    valid: Bools | None  # None when no cell is missing or infinite


@dataclass(eq=False)
class Darkness:
    """How often each channel has had no finite value, as the edges of an absorbance spectrum often have not."""

    counts: F64
    rows: int = 0


class Preparation:
    """Follows from the options and the channel names, so it is never stored."""

    def __init__(self, options: Options, names: Sequence[Channel]) -> None:
        kept = np.ones(len(names), dtype=bool)
        excluded = matching(options.exclude, names, "exclude")
        dropped = excluded if options.dropped is None else matching(options.dropped, names, "exclude")
        if back := sorted(set(dropped) - set(excluded)):
            cause = f"{names[back[0]]!r} was excluded from the start, so nothing is known of it"
            raise InputError(f"exclude: {cause}; keep it excluded, or start a new model")
        kept[dropped] = False
        if ends := options.channel_range:
            ranges = [within(*pair, names, "channel_range") for pair in zip(ends[::2], ends[1::2], strict=True)]
            kept &= np.isin(np.arange(len(names)), np.concatenate(ranges))
        least = DERIVATIVE_WIDTH if options.derivative else 3 if options.snv else 1
        self.muted: list[int] = np.flatnonzero(np.isin(np.flatnonzero(kept), excluded)).tolist()
        if (left := kept.sum() - len(self.muted)) < least:
            raise InputError(f"these options leave {left} of {len(names)} channels to test, and need {least}")
        options.check_width(int(kept.sum()))

        steps = np.full(len(names), options.resolution)
        quantised = find_channels([name for name, _ in options.resolutions], names, "resolution")
        steps[quantised] = [step for _, step in options.resolutions]
        self.floor: F64 = steps[kept] / 2  # a flicker of one step is then two units of noise
        self.names = [name for name, keep in zip(names, kept, strict=True) if keep]
        self.on_axis = is_axis(self.names)
        self._kept = None if kept.all() else np.flatnonzero(kept)
        self._snv, self._derivative = options.snv, options.derivative
        self._holes = _holes(names, kept) if options.derivative and not options.derivative_crosses_holes else []
        self.ruling = ruling_for(options.rules, names, kept) if options.rules else None
        self.changes_readings = bool(self.ruling and self.ruling.changes_readings)
        self._adapts = options.policy.adopts
        merged = rules_by_channel(options.rules, names) if options.rules else []
        tested = [rule for rule, keep in zip(merged, kept, strict=False) if keep]
        self.states: I64 = np.flatnonzero([rule.get("states", False) for rule in tested])
        self.inputs: I64 = np.flatnonzero([rule.get("input", False) and not rule.get("states") for rule in tested])
        if tested and all(rule.get("input") for rule in tested):
            raise InputError("rules: every channel is an input, so nothing is left to test")
        self._running = [(j, *rule["running"]) for j, rule in enumerate(merged) if "running" in rule]

    def idle(self, rows: F64) -> Bools | None:
        """Which of these rows, as they came, are from a machine that is stopped. A missing reading stops nothing."""
        if not self._running:
            return None
        return np.any([(rows[:, j] < low) | (rows[:, j] > high) for j, low, high in self._running], axis=0)

    def __call__(self, rows: F64, carried: Carried | None = None, dark: Darkness | None = None) -> Prepared:
        """Rows that follow each other, and what was `carried`, which stays as it is."""
        return self.finish(self.select(rows), carried and Carried(*np.array(carried)), True, dark and replace(dark))

    def select(self, rows: F64) -> F64:
        if self._kept is not None:
            rows = rows.take(self._kept, axis=1)
        if self.muted:
            rows = rows.copy()
            rows[:, self.muted] = np.nan
        return rows

    def readings(self, rows: F64) -> F64:
        """Selected rows with NaN wherever a value says nothing of the instrument's range."""
        if not (self.ruling and self.changes_readings):
            return rows
        ruling = self.ruling
        return np.where((rows < ruling.low) | (rows > ruling.high) | ruling.counter | (ruling.period > 0), np.nan, rows)

    def finish(self, rows: F64, carried: Carried | None, advance: bool, dark: Darkness | None = None) -> Prepared:
        """Selected rows, as they are tested. See `apply_ruling` for the rest."""
        if self.ruling and self.changes_readings:
            rows = apply_ruling(rows, self.ruling, carried or nothing_carried(rows.shape[1]), advance, self._adapts)
        valid = None
        if not _all_ordinary(rows):
            rows, valid = self._usable(rows, dark, advance)
        if dark and advance:
            dark.rows += len(rows)
        # A dead detector's level row has no shape to scale or differentiate.
        if (self._snv or self._derivative) and (level := np.fmax.reduce(rows, 1) == np.fmin.reduce(rows, 1)).any():
            valid = ~level if valid is None else valid & ~level
        if self._snv:
            rows = rows - np.nanmean(rows, axis=1, keepdims=True)
            rows /= np.maximum(np.nanstd(rows, axis=1, keepdims=True), 1e-150)
        if self._derivative:
            rows = np.hstack([_differentiate(part, self._derivative) for part in np.split(rows, self._holes, axis=1)])
        return Prepared(rows, valid)

    def _usable(self, rows: F64, dark: Darkness | None, advance: bool) -> tuple[F64, Bools]:
        """The rows with NaN in each cell that says nothing, and which of them are valid."""
        sizes, lost, counted = np.abs(rows), ~np.isfinite(rows), np.ones(rows.shape, bool)
        counted[:, self.muted] = False
        infinite = np.isinf(rows)
        if dark:
            earlier = dark.counts + (np.cumsum(lost, axis=0) - lost if advance else 0)
            seen = (dark.rows + np.arange(len(rows)) * advance)[:, None]
            infinite &= ~(self.on_axis & (earlier >= np.maximum(OFTEN * seen, 1)))
            counted &= ~(self.on_axis & (2 * earlier > seen + OFTEN**-1))
            if advance:
                dark.counts = dark.counts + lost.sum(axis=0)
        lost |= (sizes < SMALLEST) & (sizes > 0)
        untestable = ((lost | (sizes > LARGEST)) & counted).sum(axis=1)
        valid = ~infinite.any(axis=1) & (2 * untestable <= counted.sum(axis=1)) & (~lost).any(axis=1)
        return np.where(valid[:, None], np.where(lost, np.nan, np.clip(rows, -LARGEST, LARGEST)), 0.0), valid


@lean_kernel
def _all_ordinary(rows: F64) -> bool:
    odd = 0
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            size = abs(rows[i, j])
            odd += (not size <= LARGEST) | ((size < SMALLEST) & (size > 0))
    return odd == 0


def _holes(names: Sequence[Channel], kept: Bools) -> list[int]:
    """The kept channels that follow a hole in the axis, whether an option made it or the rows came with it."""
    axis = axis_of(names)
    steps = np.abs(np.diff(np.flatnonzero(kept) if axis is None else axis[kept]))
    around = sliding_window_view(np.pad(steps, DERIVATIVE_WIDTH // 2, mode="reflect"), DERIVATIVE_WIDTH)
    usual = np.median(around, axis=1)
    return (np.flatnonzero((steps > HOLE * usual) & (usual > 0)) + 1).tolist()


def _differentiate(rows: F64, order: int) -> F64:
    """Savitzky and Golay's quadratic derivative. A gap is bridged for its neighbours' sake, and stays a gap."""
    from scipy.signal import savgol_filter  # slow to import, and seldom needed

    gaps = np.isnan(rows)
    bridged = np.where(gaps, 0.0, rows)
    for i in np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1)):
        bridged[i, gaps[i]] = np.interp(np.flatnonzero(gaps[i]), np.flatnonzero(~gaps[i]), rows[i, ~gaps[i]])
    return np.where(gaps, np.nan, savgol_filter(bridged, DERIVATIVE_WIDTH, 2, deriv=order, mode="nearest"))
