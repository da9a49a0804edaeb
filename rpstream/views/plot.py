"""One row against a monitor's reference, with matplotlib."""

from typing import Any

import numpy as np

from rpstream.errors import InputError, missing_extra
from rpstream.monitor.intake.rows import as_row
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.views import words
from rpstream.views.story.channels import Channels
from rpstream.views.story.timeline import BAND_IN_SPREADS

NORMAL, FLAGGED, GUILTY = "#0072b2", "#d55e00", "#e69f00"
MOST_NAMES = 60
LINEAR_REACH = 5.0


def plot_row(monitor: Monitor, row: Any, ax: Any = None) -> Any:
    """Draw a row over the reference's median and 95% band, with an outlier's guilty channels shaded.

    Named sensors have different units, so each is drawn in units of its own spread. The monitor does not change.
    Returns the matplotlib axes, which are new unless `ax` is given.
    """
    values, _ = as_row(row, monitor.channels)
    reference, verdicts = monitor.reference(), monitor.test_many(values)
    verdict, channels = verdicts[0], Channels(reference.channels)
    if verdict.status == "invalid":
        raise InputError("the row cannot be drawn: it has an infinite value, or over half its cells are missing")
    blamed = Internal(monitor).blame(verdicts.deviations[0]) if verdict.outlier else {}
    curves = np.array([Internal(monitor).as_tested(values)[0], reference.median, reference.low, reference.high])
    ax = _new_axes() if ax is None else ax
    style = {"color": FLAGGED if verdict.outlier else "black", "label": "this row", "zorder": 3}
    if channels.axis is None:
        spans = _draw_sensors(ax, channels, curves, blamed, style)
    else:
        spans = _draw_curve(ax, channels.axis, curves, blamed, style)
    for index, span in enumerate(spans):
        ax.axvspan(*span, color=GUILTY, alpha=0.25, zorder=0, label=None if index else "guilty channels")
    title = f"{verdict.status.replace('_', ' ').capitalize()}, score {words.score(verdict.score)}"
    ax.set_title(title + (f": {words.culprits(blamed, most=1)}" if blamed else ""), loc="left", parse_math=False)
    ax.set_xlabel(channels.axis_name)
    ax.legend(frameon=False)
    return ax


def _new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise InputError(missing_extra("plot_row", "plot")) from None
    return pyplot.subplots(figsize=(9, 4), layout="constrained")[1]


def _draw_curve(ax: Any, x: np.ndarray, curves: np.ndarray, blamed: dict[str, Any], style: dict[str, Any]) -> list[Any]:
    row, median, low, high = curves
    ax.fill_between(x, low, high, color=NORMAL, alpha=0.2, linewidth=0, label="95% of the reference")
    ax.plot(x, median, color=NORMAL, linewidth=1, linestyle="--", label="median")
    ax.plot(x, row, linewidth=1.2, **style)
    ax.set_ylabel("Value")
    typical = np.quantile(np.abs(median), 0.75)
    if np.nanmax(np.abs(curves)) > 50 * typical > 0:  # a few wild channels would flatten the rest
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(typical)))
    half_step = abs(x[-1] - x[0]) / len(x) / 2
    ends = [sorted([float(band["first"]), float(band["last"])]) for band in blamed.get("bands", [])]
    return [(first - half_step, last + half_step) for first, last in ends]


def _draw_sensors(
    ax: Any, channels: Channels, curves: np.ndarray, blamed: dict[str, Any], style: dict[str, Any]
) -> list[Any]:
    spread = np.maximum((curves[3] - curves[2]) / BAND_IN_SPREADS, 1e-6 * np.abs(curves[1]) + 1e-30)
    row, _, low, high = (curves - curves[1]) / spread
    x = np.arange(len(row))
    ax.bar(x, high - low, bottom=low, width=0.6, color=NORMAL, alpha=0.2, label="95% of the reference")
    ax.axhline(0, color=NORMAL, linewidth=1, linestyle="--", label="median")
    ax.plot(x, row, "o", **style)
    ax.use_sticky_edges = False
    ax.set_ylabel("Distance from the median, in spreads")
    if np.nanmax(np.abs(row)) > 10 * LINEAR_REACH:
        ax.set_yscale("symlog", linthresh=LINEAR_REACH)
    guilty = [channels.names.index(part["channel"]) for part in blamed.get("channels", [])]
    named = x.tolist() if len(x) <= MOST_NAMES else guilty
    ax.set_xticks(named, [channels.label(j) for j in named], rotation=45, ha="right", parse_math=False)
    return [(j - 0.5, j + 0.5) for j in guilty]
