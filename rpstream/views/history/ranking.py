"""A stream's channels, by how far each has lain from its expected value of late."""

from typing import Any

import numpy as np

from rpstream.views.history.series import BAND, RESIDUAL, TESTED, Series
from rpstream.views.story.channels import Channels, numbers

DAY = 86_400
PERIODS = {"day": DAY, "week": 7 * DAY, "month": 30 * DAY}
MOST_RANKED = 100


def first_bucket(series: Series, period: str) -> int:
    """The period ends at the latest row. A bucket counts if its middle lies inside."""
    middles = series.seconds[: series.used].mean(axis=1)
    if not (known := np.isfinite(middles)).any():
        return 0
    too_old = np.flatnonzero(middles < middles[known][-1] - PERIODS[period])
    return int(too_old[-1]) + 1 if len(too_old) else 0


def ranking(series: Series, channels: Channels, period: str) -> dict[str, Any]:
    """The mean of reading minus expected value, in the channel's units and in half-widths of its band."""
    first = first_bucket(series, period)
    sums = series.tallies[first : series.used].sum(axis=0, dtype=np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        moves = sums[RESIDUAL] / sums[TESTED]
        sizes = moves / np.maximum(sums[BAND] / sums[TESTED], 1e-30)
    order = np.argsort(-np.abs(sizes), kind="stable")[: np.count_nonzero(sums[TESTED])]
    if channels.axis is not None:  # neighbours move together, so each stretch of the axis sends only its worst
        stretches = order * min(MOST_RANKED // 2, len(sizes)) // len(sizes)
        order = order[np.sort(np.unique(stretches, return_index=True)[1])]
    order = order[:MOST_RANKED]
    ranked = zip(order.tolist(), numbers(moves[order], 3), numbers(sizes[order], 3), strict=True)
    return {
        "channels": [{"place": j, "label": channels.label(j), "move": move, "size": size} for j, move, size in ranked],
        "from": series.time_of(series.rows.item(first, 0)),
        "to": series.time_of(series.end),
    }
