"""Giving a monitor good batches. They are attached to it, and so go wherever its snapshot does."""

from hashlib import sha256
from typing import Any

import numpy as np

from rpstream.batches import naming, stored
from rpstream.batches.model import BatchModel
from rpstream.errors import InputError
from rpstream.monitor.arrays import F64
from rpstream.monitor.intake.rows import Names, as_rows
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor

RULES = {"valid", "limits"}  # the others need a model that follows the stream
POOLED_ROWS = 256
ENOUGH = 10  # good batches


def attached(monitor: Monitor) -> dict[str, Any] | None:
    """The stored `model`, the `good` batches' names, their `column`, and the `running` batch."""
    return Internal(monitor).attachment.get("batches")


def fit_batches(monitor: Monitor, good: Any, column: str | None) -> None:
    """Nothing changes if they are refused."""
    inside = Internal(monitor)
    if others := sorted({rule for rules in inside.options.rules.values() for rule in rules} - RULES):
        raise InputError(f"the rule {others[0]!r} does not apply to batches; only valid and limits do")
    batches, channels = _read(good, column, inside.names)
    if not batches:
        raise InputError("there is no good batch")
    pooled = np.concatenate(list(batches.values()))
    trial = Monitor.from_bytes(monitor.to_bytes())
    if not inside.width or (channels and not inside.names):
        Internal(trial).lay_out(inside.width or pooled.shape[1], channels)
    if pooled.shape[1] != Internal(trial).width:
        raise InputError(f"a batch has {pooled.shape[1]:,} channels, where the monitor has {inside.width:,}")
    tested = {name: Internal(trial).usable(rows) for name, rows in batches.items()}
    for name, rows in tested.items():
        if 2 * np.isnan(rows).all(axis=1).sum() >= len(rows):
            raise InputError(f"good batch {name[:80]!r} has too few usable rows")
    text = stored.dumps(BatchModel.fit(list(tested.values())))
    inside.lay_out(pooled.shape[1], Internal(trial).names)
    # The monitor judges none of the rows, but it gives the pages each channel's range.
    monitor.fit(pooled[np.unique(np.linspace(0, len(pooled) - 1, POOLED_ROWS).astype(int))])
    monitor.notices()
    inside.attachment["batches"] = {"model": text, "good": list(batches), "column": column, "running": ""}
    inside.attachment["reference"] = {
        "name": "batches",
        "rows": len(pooled),
        "sha256": sha256(text.encode()).hexdigest(),
    }


def refuse_if_batches(monitor: Monitor, what: str) -> None:
    if attached(monitor):
        raise InputError(f"{what} does not apply to batches; add the batch to the good ones, and start a new model")


def running_name(monitor: Monitor) -> str:
    kept = attached(monitor)
    return stored.loads(kept["running"]).name if kept and kept["running"] else ""


def names_of(monitor: Monitor, rows: F64, names: Any) -> list[str]:
    """One for each of these rows, once they are known to fit."""
    if len(rows) and rows.shape[1] != (width := Internal(monitor).width):
        raise InputError(f"a row of {rows.shape[1]:,} values, where the monitor has {width:,} channels")
    return naming.names_for(names, len(rows))


def described(monitor: Monitor) -> str:
    """The good batches, and how they look to each other."""
    kept = attached(monitor)
    assert kept
    count, odd = len(kept["good"]), suspects(monitor)
    text = f"{count:,} good batches of about {stored.model_in(kept['model']).usual_rows:,} rows. Against the others, "
    text += f"these look abnormal: {', '.join(odd[:8])}{' and more' * (len(odd) > 8)}." if odd else "none is abnormal."
    return text + " So few make the limits wide, and may not show all that is normal." * (count < ENOUGH)


def suspects(monitor: Monitor) -> list[str]:
    """The good batches that the others call abnormal, worst first."""
    if not (kept := attached(monitor)):
        return []
    model = stored.model_in(kept["model"])
    scores = (model.peaks / model.limits()).max(axis=1)
    return [kept["good"][i] for i in np.argsort(-scores) if scores[i] > 1]


def _read(good: Any, column: str | None, known: Names) -> tuple[dict[str, F64], Names]:
    rows, names = naming.take_names(good, None, column)
    if names is not None:
        values, channels = as_rows(rows, known)
        return naming.split(values, naming.names_for(names, len(values))), channels
    if column is not None and hasattr(good, "columns"):
        raise InputError(f"batch_column {column!r} is not among the frame's columns")
    batches: dict[str, F64] = {}
    for name, rows in naming.each_of(good):
        try:
            batches[name], channels = as_rows(naming.take_names(rows, None, column)[0], known)
            if batches[name].shape[1] != (width := next(iter(batches.values())).shape[1]):
                raise InputError(f"it has {batches[name].shape[1]:,} channels, and the first has {width:,}")
        except InputError as error:
            raise InputError(f"good batch {name[:80]!r}: {error}") from None
        known = known or channels
    return batches, known
