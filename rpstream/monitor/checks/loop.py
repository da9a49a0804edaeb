"""All the checks, fused into one pass over a block of rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.checks.check import Blame, Bounds, Look, Outcome
from rpstream.monitor.checks.checks import Checks
from rpstream.monitor.checks.each import ALONE, CHECKS, INSTANT
from rpstream.monitor.checks.features import PADDING, fill_features, learn_sizes
from rpstream.monitor.checks.runs import note_row, recurs
from rpstream.monitor.covariance.kernels import standardised
from rpstream.monitor.covariance.model import Transformed
from rpstream.monitor.jit import Direct, inner_finite_kernel, inner_kernel, long_lean_kernel
from rpstream.monitor.window.reservoir import STRIDE, Reservoir

NOTHING, TIME_ORDER, EVERYTHING = range(3)  # what a pass may change
NEVER, AT_A_FLAG, BEFORE_A_FLAG = range(3)  # where it halts
LEAST_MADN = 0.8  # whitened rows have about 1; ties would make it 0
SHORTEST_MEMORY = 64  # rows; sizes learned over fewer are too noisy
PLAINLY_OFF = 4.0  # spreads, which one cell in 16,000 goes by chance
COUNT = len(CHECKS)
BLAMES = np.array([check.blame for check in CHECKS])


@dataclass(slots=True, eq=False)
class Scored:
    """One entry a row."""

    statistics: F32
    scores: F64
    codes: I64  # as in `verdict.Outcome`
    weights: F64  # the row's say in the covariance: 1 if regular, less if a near miss, else 0
    deviations: F32
    convincing: bool  # the pass halted at a flagged row that counts toward a shift


def score_rows(
    checks: Checks,
    transformed: Transformed,
    rows: F64,
    projected: F32,
    reservoir: Reservoir,
    bounds: Bounds,
    a: float,
    start: int,
    changing: int,
    regime: int = 0,
    halt: bool = False,
) -> Scored:
    """Score rows in turn until a shift begins or ends or, with `halt`, one is flagged.

    That flag may yet be suppressed, so the caller notes it in the runs. The residuals become the deviations.
    """
    rows, n, given = np.ascontiguousarray(rows), len(rows), given_to_score(checks, reservoir, bounds, a)
    results = np.empty((n, COUNT), np.float32), np.empty(n), np.zeros((n, 4), np.int64), np.empty(n)
    halting = AT_A_FLAG if halt else NEVER
    count, convincing = _SCORE.call(rows, transformed, projected, given, int(start), changing, regime, halting, results)
    if count == n:
        return Scored(*results, transformed.residuals, convincing)
    statistics, scores, codes, weights = results
    return Scored(
        statistics[:count], scores[:count], codes[:count], weights[:count], transformed.residuals[:count], convincing
    )


def given_to_score(checks: Checks, reservoir: Reservoir, bounds: Bounds, a: float) -> tuple[Any, ...]:
    """What `score_in_turn` needs of a model, with room to work in."""
    sizes, median = checks.sizes, reservoir.median
    work = np.empty((COUNT + 3, len(sizes.inv_scale) + len(median) + PADDING), np.float32)
    arrays = median, reservoir.madn, checks.taught, checks.centre, checks.inv_spread, work
    return arrays, sizes, checks.states, checks.runs, bounds, float(a), len(reservoir.rows)


@inner_kernel
def _done(states: Any, look: Look, work: F32, given: Any) -> None:
    pass


def _measuring(check: int, end: int) -> Callable[..., None]:
    """One kernel that measures the checks from `check` up to `end`. Their states differ in type, so no loop can."""
    if check == end:
        return _done
    measure, rest = CHECKS[check].measure, _measuring(check + 1, end)

    @inner_kernel
    def measure_in_turn(states: Any, look: Look, work: F32, gross: bool) -> None:
        look.found[check] = measure(states[check], look, work[check], gross)
        rest(states, look, work, gross)

    return measure_in_turn


def _remembering(check: int) -> Callable[..., None]:
    if check == COUNT:
        return _done
    rest, remember = _remembering(check + 1), CHECKS[check].remember
    if remember is None:
        return rest

    @inner_kernel
    def remember_in_turn(states: Any, look: Look, work: F32, outcome: Outcome) -> None:
        remember(states[check], look, work[check], check, outcome)
        rest(states, look, work, outcome)

    return remember_in_turn


_measure_instant, _measure_averages, _remember = _measuring(0, INSTANT), _measuring(INSTANT, COUNT), _remembering(0)


@inner_finite_kernel
def _standardise_projections(projected: F32, median: F32, madn: F32, y: F32) -> None:
    for r in range(len(y)):
        y[r] = abs(projected[r] - median[r]) / max(madn[r], np.float32(LEAST_MADN))


@inner_kernel
def _over_a_ceiling(found: F32, bounds: Bounds, checks: int) -> bool:
    over = False
    for check in range(checks):
        over |= found[check] > bounds.ceiling[check]
    return over


@inner_kernel
def _weigh(found: F32, bounds: Bounds) -> tuple[float, int, int, bool]:
    """The score, the check that gave it, those that fired, and whether the row counts toward a shift."""
    score, strongest, fired, convincing = 0.0, 0, 0, False
    for check in range(COUNT):
        ratio = found[check] / bounds.limit[check]
        fired |= (ratio > 1) << check
        # An average that crosses its limit by chance stays over it for a while, which is not yet a shift.
        well_over = 2 * found[check] > bounds.limit[check] + bounds.ceiling[check]
        convincing |= ratio > 1 and (check < INSTANT or well_over)
        if ratio > score:
            score, strongest = ratio, check
    return score, strongest, fired, convincing


@inner_kernel
def _worst(deviations: F32) -> int:
    worst = 0
    for j in range(len(deviations)):
        worst = j if abs(deviations[j]) > abs(deviations[worst]) else worst
    return worst


@inner_kernel
def _blame(blame: int, row: F64, own: F32, centre: F64, inv_spread: F64, deviations: F32) -> None:
    """Make `deviations` show what a check saw."""
    if blame == Blame.OWN:
        for j in range(len(row)):
            deviations[j] = own[j] if row[j] == row[j] else 0
        return
    far, plainly_far, least = 0, 0, 0.0 if blame == Blame.SPREADS else PLAINLY_OFF
    for j in range(len(row)):
        plain, seen = standardised(row[j], centre[j], inv_spread[j]), deviations[j] if row[j] == row[j] else 0.0
        # A move of all channels together leaves each in line with the others, but far from its own centre.
        deviations[j] = seen = plain if (abs(plain) > abs(seen)) & (abs(plain) > least) else seen
        far, plainly_far = far + (abs(seen) > PLAINLY_OFF), plainly_far + (abs(plain) > PLAINLY_OFF)
    if 2 * far <= len(row):
        return
    largest = abs(deviations[_worst(deviations)])
    # Residuals mean little when most are large: either the whole row has moved, or one giant has smeared over them.
    for j in range(len(row)):
        plain = standardised(row[j], centre[j], inv_spread[j])
        if 2 * plainly_far > len(row) or (abs(plain) < PLAINLY_OFF and 3 * abs(deviations[j]) < largest):
            deviations[j] = plain


@long_lean_kernel
def score_in_turn(
    rows: F64,
    transformed: Transformed,
    projected: F32,
    given: Any,
    start: int,
    changing: int,
    regime: int,
    halt: int,
    results: Any,
) -> tuple[int, bool]:
    """Returns how many rows were scored, and whether it halted at one that counts toward a shift."""
    (median, madn, taught, centre, inv_spread, work), sizes, states, runs, bounds, a, window = given
    window = max(window, SHORTEST_MEMORY)
    statistics, scores, codes, weights = results
    d, size = rows.shape[1], len(median)
    inv_residual = sizes.inv_scale[d:]
    features, y, scratch = work[COUNT, : len(sizes.inv_scale)], work[COUNT + 1, :size], work[COUNT + 2]
    for i in range(len(rows)):
        found, deviations = statistics[i], transformed.residuals[i]
        first = (start + i * (changing != NOTHING)) * STRIDE % size
        _standardise_projections(projected[i], median, madn, y)
        fill_features(transformed, i, sizes, features, scratch)
        look = Look(rows[i], transformed, i, y, first, a, features, sizes, found, bounds, scratch)
        _measure_instant(states, look, work, False)
        _measure_averages(states, look, work, _over_a_ceiling(found, bounds, INSTANT))
        score, strongest, fired, convincing = _weigh(found, bounds)
        if fired and halt == BEFORE_A_FLAG:
            return i, False
        scores[i], codes[i, 0], codes[i, 1], codes[i, 2] = score, fired, work[0, 0], regime

        gross = _over_a_ceiling(found, bounds, COUNT)
        if changing == EVERYTHING:
            gross |= recurs(runs, found, bounds, _worst(deviations) if fired else -1)
        weights[i] = 0.0 if gross else 1 / max(score, 1.0) ** 4
        for j in range(d):
            deviations[j] *= inv_residual[j]
        if fired or changing == NOTHING:
            in_the_row = not fired or (fired % (1 << ALONE) > 0 and strongest >= ALONE)
            _blame(0 if in_the_row else BLAMES[strongest], rows[i], work[strongest], centre, inv_spread, deviations)
        if changing == NOTHING:
            continue

        teaches = changing == EVERYTHING and not gross
        if teaches:
            taught[0] += 1
            learn_sizes(sizes, features, 1 / min(taught[0], window))
        _remember(states, look, work, Outcome(fired, float(taught[0] * teaches), window))
        if halt and fired:
            return i + 1, convincing
        if note_row(runs, fired > 0, convincing):
            return i + 1, False
    return len(rows), False


_SCORE = Direct(score_in_turn)
