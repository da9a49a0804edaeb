"""Scoring and learning one regular row in one call, where the steps of a batch would take longer than their work.

It runs the kernels that those steps run. A row that a check would flag changes nothing here, and is left to them.
"""

from typing import Any

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.checks.limits import append_to_history
from rpstream.monitor.checks.loop import BEFORE_A_FLAG, COUNT, EVERYTHING, given_to_score, score_in_turn
from rpstream.monitor.covariance.model import Transformed
from rpstream.monitor.jit import Direct, long_lean_kernel
from rpstream.monitor.learning.scoring import Scorer
from rpstream.monitor.products import project_one
from rpstream.monitor.window.reservoir import push_projections
from rpstream.monitor.window.rows import push_rows


def take_if_regular(model: Scorer, rows: F64, start: int, regime: int) -> tuple[F64, I64, F32] | None:
    """The row's score, codes and deviations, if it was taken. It has no missing cell."""
    clock, window, reservoir, limits = model.clock, model.window, model.reservoir, model.limits
    if clock.fixed or clock.warm_until or model.tolerances:
        return None
    transformed, scores, codes = model.transform_row(rows), np.empty(1), np.zeros((1, 4), np.int64)
    if not _TAKE.call(
        rows, transformed, given_to_score(model.checks, reservoir, model.bounds, model.pair.a), start, regime,
        (reservoir.directions, reservoir.rows, reservoir.projected), reservoir.count,
        (window.values, window.missing, window.weights), window.count,
        limits.history, limits.count,
        (np.empty(COUNT + len(reservoir.median), np.float32), scores, codes, np.empty(1)),
    ):  # fmt: skip
        return None
    clock.seen += 1
    window.count += 1
    reservoir.count += 1
    limits.count += 1
    return scores, codes, transformed.residuals


@long_lean_kernel
def _take(
    rows: F64,
    transformed: Transformed,
    given: Any,
    start: int,
    regime: int,
    reservoir: Any,
    projected_so_far: int,
    window: Any,
    rows_so_far: int,
    history: F32,
    statistics_so_far: int,
    out: Any,
) -> bool:
    spare, scores, codes, weights = out
    statistics, projections = spare[:COUNT].reshape(1, COUNT), spare[COUNT:].reshape(1, len(spare) - COUNT)
    project_one(transformed.whitened[0], reservoir[0], projections[0])
    results = statistics, scores, codes, weights
    changing, halt = int(EVERYTHING), int(BEFORE_A_FLAG)  # as constants they would compile it a second time
    if not score_in_turn(rows, transformed, projections, given, start, changing, regime, halt, results)[0]:
        return False
    append_to_history(history, statistics_so_far, statistics)
    push_rows(window[0], window[1], window[2], rows_so_far, rows, transformed.filled, weights)
    push_projections(reservoir[1], reservoir[2], projected_so_far, transformed.whitened, projections, weights)
    return True


_TAKE = Direct(_take)
