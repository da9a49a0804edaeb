"""Starting a test from a window alone."""

import copy
from typing import NamedTuple

import numpy as np

from rpstream.method.calibration import Constants
from rpstream.monitor.arrays import F64
from rpstream.monitor.checks.checks import Checks
from rpstream.monitor.checks.each.sustained import limit_if_white
from rpstream.monitor.checks.limits import Limits
from rpstream.monitor.checks.loop import TIME_ORDER, score_rows
from rpstream.monitor.covariance.model import Covariance
from rpstream.monitor.learning.crossfit import setting_for
from rpstream.monitor.learning.screening import screened_fit
from rpstream.monitor.learning.self_check import Flagged
from rpstream.monitor.options import WARM_UP, Options
from rpstream.monitor.window.reservoir import Reservoir
from rpstream.monitor.window.rows import Window


class Seed(NamedTuple):
    window: Window
    reservoir: Reservoir
    pair: Constants
    covariance: Covariance
    checks: Checks
    limits: Limits
    flagged: Flagged | None  # for a reference that the user gave


def seed_from(
    rows: F64, weights: F64 | None, options: Options, floor: F64, before: Reservoir | None = None, fitted: bool = False
) -> Seed:
    """All that a test needs. Without `weights` the rows are screened. Those before the window inform the limits.

    `fitted` rows are a reference that the user gave, as are those that fill a frozen window at once.
    """
    earlier, rows = rows[: -options.window], rows[-options.window :]
    fitted |= options.policy.freezes and before is None and len(rows) == options.window
    setting = setting_for(rows, options, floor, before, fitted)
    fit, limits = screened_fit(rows, setting, weights)
    window = Window.empty(options.window, rows.shape[1])
    window.push(rows, fit.filled, fit.weights)
    reservoir = Reservoir.of(setting.directions, fit.whitened, options.window)
    reservoir.renewals = before.renewals if before else 0
    normal = fit.weights > 0
    checks = Checks.measure(rows, fit.features[normal], normal, fit.covariance.scales, floor)
    if len(earlier):
        trial = copy.deepcopy(checks)
        found = [fit.statistics[normal]]
        while len(earlier):
            part = earlier[:1024]
            transformed = fit.covariance.apply(part, True)
            projected = transformed.whitened @ setting.directions
            scored = score_rows(
                trial, transformed, part, projected, reservoir, limits.bounds, setting.a, len(earlier), TIME_ORDER
            )
            found.append(scored.statistics[scored.weights > 0])
            earlier = earlier[len(scored.weights) :]
        limits = setting.limits_of(np.concatenate(found))
    if normal.sum() >= 2 * WARM_UP:
        limits.cap("sustained", limit_if_white(checks.state_of("sustained"), setting.rate, rows.shape[1]))
    scores = (fit.statistics / limits.bounds.limit).max(axis=1)
    flagged = Flagged(rows[scores > 1], scores[scores > 1], rows[list(fit.apart)], len(rows)) if fitted else None
    return Seed(window, reservoir, Constants(setting.a, setting.b), fit.covariance, checks, limits, flagged)
