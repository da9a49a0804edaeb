"""Matrix products in float32 that have one short side. Each adds in a fixed order, so it always rounds alike.

BLAS first copies its operands into blocks, which for these shapes can take as long as the arithmetic. It is still
the faster on a processor without AVX-512. The functions that end in `_one` are for use inside kernels.
"""

from typing import Any

import numpy as np

from rpstream.monitor.arrays import F32
from rpstream.monitor.jit import inner_finite_kernel, lean_kernel, long_lean_kernel
from rpstream.monitor.jit.lanes import LANES, fills_a_register, fused, single, span, sum_of

SHORTEST_ROW = 257  # channels; for shorter rows a call of BLAS is cheap enough


def cross(rows: F32, others: F32) -> F32:
    """`rows @ others.T`, where there are few `others`."""
    if rows.shape[1] < SHORTEST_ROW or not fills_a_register():
        return rows.dot(others.T)
    found = np.empty((len(rows), len(others)), np.float32)
    _cross(np.ascontiguousarray(rows), np.ascontiguousarray(others), found)
    return found


def mix(weights: F32, rows: F32) -> F32:
    """`weights @ rows`, where the weights are few one way or the other."""
    if rows.shape[1] < SHORTEST_ROW or not fills_a_register():
        return weights.dot(rows)
    found = np.empty((len(weights), rows.shape[1]), np.float32)
    _mix(np.ascontiguousarray(weights), np.ascontiguousarray(rows), found)
    return found


def project(rows: F32, directions: F32) -> F32:
    """`rows @ directions`. A lone row rounds as in `project_one`, so that a test foretells its update exactly."""
    if len(rows) != 1 and (rows.shape[1] < SHORTEST_ROW or not fills_a_register()):
        return rows.dot(directions)
    found, multiply = np.empty((len(rows), directions.shape[1]), np.float32), _project_first if len(rows) == 1 else _mix
    multiply(np.ascontiguousarray(rows), np.ascontiguousarray(directions), found)
    return found


@inner_finite_kernel
def mix_one(weights: F32, matrix: F32, total: F32) -> None:
    """`weights @ matrix`, of one row of weights."""
    whole, d = len(weights) // 4 * 4, len(total)
    for start in range(0, d, LANES):
        j, sums = span(start, d), single(0)
        for i in range(0, whole, 4):
            first = weights[i] * matrix[i][j] + weights[i + 1] * matrix[i + 1][j]
            sums += first + (weights[i + 2] * matrix[i + 2][j] + weights[i + 3] * matrix[i + 3][j])
        for i in range(whole, len(weights)):
            sums += weights[i] * matrix[i][j]
        total[j] = sums


@inner_finite_kernel
def project_one(row: F32, directions: F32, found: F32) -> None:
    """`row @ directions`, where these are few and long."""
    size = len(found)
    for start in range(0, size, 4 * LANES):
        p, q, r, s = _spans_from(start, size)
        sums = _zeros()
        for k in range(len(row)):
            sums = _added(
                sums, single(row[k]), (directions[k][p], directions[k][q], directions[k][r], directions[k][s])
            )
        found[p], found[q], found[r], found[s] = sums


@inner_finite_kernel
def cross_one(row: F32, others: F32, found: F32) -> None:
    """`others @ row`."""
    for first in range(0, len(others), 4):
        places = _four_from(first, len(others))
        (p, q, r, s), sums = _rows_at(others, places), _zeros()
        for start in range(0, len(row), LANES):
            j = span(start, len(row))
            sums = _added(sums, row[j], (p[j], q[j], r[j], s[j]))
        _put_sums(sums, found, places)


@lean_kernel
def _project_first(rows: F32, directions: F32, found: F32) -> None:
    project_one(rows[0], directions, found[0])


@long_lean_kernel
def _cross(rows: F32, others: F32, found: F32) -> None:
    """Four rows by four others at a time, whose sums stay in registers."""
    d = rows.shape[1]
    for top in range(0, len(rows), 4):
        own = _four_from(top, len(rows))
        a, b, c, e = _rows_at(rows, own)
        for left in range(0, len(others), 4):
            places = _four_from(left, len(others))
            p, q, r, s = _rows_at(others, places)
            of_a = of_b = of_c = of_e = _zeros()
            for start in range(0, d, LANES):
                j = span(start, d)
                values = p[j], q[j], r[j], s[j]
                of_a, of_b = _added(of_a, a[j], values), _added(of_b, b[j], values)
                of_c, of_e = _added(of_c, c[j], values), _added(of_e, e[j], values)
            for i, sums in enumerate((of_a, of_b, of_c, of_e)):
                _put_sums(sums, found[own[i]], places)


@long_lean_kernel
def _mix(weights: F32, rows: F32, found: F32) -> None:
    """Four rows of weights by four spans of channels at a time, whose sums stay in registers."""
    d = rows.shape[1]
    for start in range(0, d, 4 * LANES):
        p, q, r, s = _spans_from(start, d)
        for top in range(0, len(weights), 4):
            own = _four_from(top, len(weights))
            a, b, c, e = _rows_at(weights, own)
            of_a = of_b = of_c = of_e = _zeros()
            for k in range(len(rows)):
                values = rows[k][p], rows[k][q], rows[k][r], rows[k][s]
                of_a, of_b = _added(of_a, single(a[k]), values), _added(of_b, single(b[k]), values)
                of_c, of_e = _added(of_c, single(c[k]), values), _added(of_e, single(e[k]), values)
            for i, sums in enumerate((of_a, of_b, of_c, of_e)):
                target = found[own[i]]
                target[p], target[q], target[r], target[s] = sums


@inner_finite_kernel
def _four_from(first: int, count: int) -> tuple[int, int, int, int]:
    """Past the end, the last place is taken again."""
    return first, min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)


@inner_finite_kernel
def _spans_from(start: int, d: int) -> Any:
    return span(start, d), span(start + LANES, d), span(start + 2 * LANES, d), span(start + 3 * LANES, d)


@inner_finite_kernel
def _rows_at(matrix: F32, places: Any) -> tuple[F32, F32, F32, F32]:
    return matrix[places[0]], matrix[places[1]], matrix[places[2]], matrix[places[3]]


@inner_finite_kernel
def _zeros() -> Any:
    return single(0), single(0), single(0), single(0)


@inner_finite_kernel
def _added(sums: Any, factor: Any, values: Any) -> Any:
    (p, q, r, s), (a, b, c, e) = values, sums
    return fused(factor, p, a), fused(factor, q, b), fused(factor, r, c), fused(factor, s, e)


@inner_finite_kernel
def _put_sums(sums: Any, found: F32, places: Any) -> None:
    for k in range(4):
        found[places[k]] = sum_of(sums[k])
