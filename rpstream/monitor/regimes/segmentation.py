"""Finding the regimes in a reference: groups of rows with a clear gap between them, that keep together in time.

It leaves a drifting reference whole, and a cluster that is scattered through it makes no group.
"""

import numpy as np

from rpstream.monitor.arrays import F64, I64, Bools
from rpstream.monitor.checks.runs import RUN
from rpstream.monitor.options import FEWEST_ROWS
from rpstream.monitor.window.rows import robust_spread

GAP = 4.5  # in steps from row to row; neither a random walk nor the tail of one cloud leaves such a hole
SMALL_GAP = 3.0  # times wider for a group too small for a covariance, which is more often a piece of a drift
FEWEST_TO_SPLIT = 128  # rows of a frozen reference; the parts of fewer would keep limits that a dozen rows had set
TRIED = 5  # principal components, and as many channels
ON_THE_WAY = 0.02  # the share of rows that may lie in a gap
TOGETHER = 0.7  # the share of each side's rows that must be in stretches
MOST_PROBED = 512  # rows that the directions are taken from
SMOOTHED = 5  # rows in the running median, which takes lone outliers out of a gap


def group_rows(rows: F64, most: int) -> list[I64]:
    """The rows of each regime, at most `most` of them, in the order in which they first appear."""
    done: list[I64] = []
    waiting = [np.arange(len(rows))]
    while waiting:
        group = waiting.pop(0)
        sides = _split(rows[group], group) if len(done) + len(waiting) + 2 <= most else None
        if sides is None:
            done.append(group)
        else:
            waiting += [group[side] for side in sides]
    return sorted(done, key=lambda group: group[0])


def _split(rows: F64, numbers: I64) -> list[Bools] | None:
    if len(rows) < 2 * RUN:
        return None
    best, found = GAP, None
    for values in _directions(rows).T:
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, SMOOTHED // 2, "reflect"), SMOOTHED)
        level = np.sort(windows)[:, SMOOTHED // 2]
        ordered, skipped = np.sort(level), 1 + int(ON_THE_WAY * len(rows))
        holes = (ordered[skipped:] - ordered[:-skipped])[RUN - skipped if skipped < RUN else 0 :]
        holes = holes[: len(holes) - max(RUN - skipped, 0)]
        first = int(holes.argmax()) + max(RUN - skipped, 0)
        cut = (ordered[first] + ordered[first + skipped]) / 2
        above = values > cut
        if holes.max() <= 0 or min(above.sum(), (~above).sum()) < RUN:
            continue
        steps = [np.abs(np.diff(values[side])) for side in (above, ~above)]
        moves = [np.quantile(step[step > 0], 0.6) for step in steps if step.any()]
        if (
            holes.max()
            > best * (move := max([1.0, *moves]) * (SMALL_GAP if min(above.sum(), (~above).sum()) < FEWEST_ROWS else 1))
            and (side := _keeping_together(above, level > cut, numbers)) is not None
        ):
            # Lone rows across the gap join neither side, where they might add up to a minority that is kept.
            placed = np.r_[(above == (level > cut))[:-1], True]
            best, found = holes.max() / move, [side & placed, ~side & placed]
    return found


def _directions(rows: F64) -> F64:
    """The rows along their principal components and along the slowest channels, in units that make a step about 1."""
    centre = robust_spread(rows)[0]
    centred = np.nan_to_num(rows - centre)
    step = robust_spread(np.diff(centred, axis=0))[1]
    moves = np.abs(np.diff(centred, axis=0))
    finest = moves.min(axis=0, where=moves > 0, initial=np.inf)  # a coarse channel's flicker is no gap
    scaled = centred / np.maximum(step, finest)
    bound = np.sort(np.abs(scaled), axis=0)[-RUN]  # so that a few wild rows choose no direction
    probes = np.clip(scaled[:: -(-len(rows) // MOST_PROBED)], -bound, bound)
    probes /= max(bound.max(), 1e-300)
    probes -= probes.mean(axis=0)
    components = probes.T @ np.random.default_rng(0).standard_normal((len(probes), 2 * TRIED))
    frame = np.linalg.qr(probes.T @ np.linalg.qr(probes @ components)[0])[0]
    components = frame @ np.linalg.svd(probes @ frame, full_matrices=False)[2][:TRIED].T
    return np.c_[scaled @ components, scaled[:, np.argsort(-bound)[:TRIED]]]


def _keeping_together(above: Bools, mostly_above: Bools, numbers: I64) -> Bools | None:
    """The smaller side, if nearly all of both sides' rows are in stretches of time."""
    starts = np.flatnonzero(np.r_[True, (mostly_above[1:] != mostly_above[:-1]) | (np.diff(numbers) > SMOOTHED)])
    lengths = np.diff(np.r_[starts, len(above)])
    agreeing = np.add.reduceat((above == mostly_above).astype(int), starts)
    together = np.repeat(agreeing >= RUN, lengths) & (above == mostly_above)
    if any((together & side).sum() < max(TOGETHER * side.sum(), RUN) for side in (above, ~above)):
        return None
    return above if 2 * above.sum() < len(above) else ~above
