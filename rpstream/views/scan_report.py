"""The report of a `scan`: the votes, and the flagged curves over the rest."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rpstream.events.event import Event
from rpstream.formats import Table
from rpstream.monitor.monitor import Reference
from rpstream.monitor.scan import ScanResult
from rpstream.monitor.window.rows import column_quantiles, robust_spread
from rpstream.views import words
from rpstream.views.report import BUDGET, write_report
from rpstream.views.story.channels import Channels, numbers
from rpstream.views.story.closeup import CloseUp

MOST_CURVES = 40  # of each kind
MOST_CURVE_POINTS = 800
MOST_OVERLAID_SENSORS = 60


def write_scan_report(
    path: Path, name: str, sentences: Sequence[str], table: Table, result: ScanResult, events: Sequence[Event]
) -> None:
    channels = Channels(table.channels or range(table.values.shape[1]), table.axis_name)
    regular = np.flatnonzero(~result.outliers & ~result.invalid)
    rest = table.values[regular if len(regular) else ~result.invalid]
    reference = Reference([], *column_quantiles(rest, (0.5, 0.025, 0.975)))
    outliers = [event for event in events if event["kind"] == "outlier"]
    outliers.sort(key=lambda event: (-event["vote"], -abs(event["channels"][0]["deviation"])))
    most = min(BUDGET.alerts, BUDGET.total_points // min(len(channels.names), BUDGET.curve_points))
    close_ups = []
    for event in outliers[:most]:
        row, deviations = table.values[event["row"]], result.deviations[event["row"]]
        close_ups.append(CloseUp.of(event, row, deviations, reference, channels.shown(deviations, BUDGET.curve_points)))
    story = {
        "channels": channels.to_dict(),
        "votes": _votes(table, result),
        "curves": _curves(table, result, channels, rest, [event["row"] for event in outliers[:MOST_CURVES]]),
        "alerts": [close_up.brief() for close_up in sorted(close_ups, key=lambda close_up: close_up.event["row"])],
        "alertsLeftOut": len(outliers) - len(close_ups),
        "closeUps": [close_up.to_dict(channels) for close_up in close_ups],
    }
    write_report(path, name, sentences, story)


def _votes(table: Table, result: ScanResult) -> dict[str, Any]:
    """Of a long sample, the highest vote in each stretch of rows."""
    step = -(-len(result.votes) // BUDGET.columns)
    rows = [start + int(result.votes[start : start + step].argmax()) for start in range(0, len(result.votes), step)]
    return {
        "rows": rows,
        "width": step,
        "votes": numbers(result.votes[rows], 3),
        "flagged": result.outliers[rows].tolist(),
        "where": [words.where({"row": row} | ({"label": table.labels[row]} if table.labels else {})) for row in rows],
        "threshold": result.threshold,
    }


def _curves(table: Table, result: ScanResult, channels: Channels, rest: np.ndarray, rows: list[int]) -> dict[str, Any]:
    farthest = np.abs(result.deviations[rows]).max(axis=0, initial=0)
    if channels.axis is None:  # sensors have different units, so each is put in its own spread
        shown = np.sort(np.argsort(-farthest, kind="stable")[:MOST_OVERLAID_SENSORS])
        centre, spread = robust_spread(rest[:, shown])
        spread = np.maximum(spread, 1e-6 * np.abs(centre) + 1e-30)
    else:
        shown = channels.shown(farthest, MOST_CURVE_POINTS)
        centre, spread = np.zeros(len(shown)), np.ones(len(shown))
    sample = rest[:: -(-len(rest) // MOST_CURVES)]
    return {
        "x": channels.places(shown),
        "rest": [numbers((row[shown] - centre) / spread, 7) for row in sample],
        "restCount": len(rest),
        "flagged": [numbers((table.values[row, shown] - centre) / spread, 7) for row in rows],
        "flaggedRows": rows,
    }
