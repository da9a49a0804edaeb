"""From many rows to their principal axes, through a sketch of a few (Halko, Martinsson and Tropp, 2011)."""

import numpy as np
from scipy.linalg import lapack

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.jit import long_lean_kernel
from rpstream.monitor.jit.lanes import LANES, double, fused, span, sum_of
from rpstream.monitor.products import cross, mix


def sketch_of(rows: F32, guess: F32) -> F32:
    """A few mixtures of `rows` that keep all that they have along the directions in `guess`, one a row."""
    frame = lapack.dorgqr(*lapack.dgeqrf(cross(rows, guess)[:, : len(rows)])[:2])[0]  # a third of numpy's time
    return mix(frame.T.astype(np.float32), rows)


def principal_axes(sketch: F32, least: float) -> tuple[F64, F64]:
    """The sums of squares along each axis, largest first and none under `least`, and the axes as rows.

    This takes double precision: the first axis of a spectrum may have 1e8 times the variance of the last.
    """
    products, axes = np.empty((len(sketch), len(sketch))), np.empty(sketch.shape)
    _multiply_rows(sketch, products)
    squares, rotation = lapack.dsyevd(products)[:2]
    squares = np.maximum(squares[::-1], 1e-14 * squares[-1] + least)
    _rotate(np.ascontiguousarray((rotation[:, ::-1] / np.sqrt(squares)).T), sketch, axes)
    return squares, axes


@long_lean_kernel
def _multiply_rows(rows: F32, products: F64) -> None:
    """`rows @ rows.T`, two by two."""
    k, d = rows.shape
    for a in range(0, k, 2):
        for c in range(a, k, 2):
            b, e = min(a + 1, k - 1), min(c + 1, k - 1)
            ac = ae = bc = be = double(0)
            for start in range(0, d, LANES):
                j = span(start, d)
                p, q, r, s = double(rows[a][j]), double(rows[b][j]), double(rows[c][j]), double(rows[e][j])
                ac, ae, bc, be = fused(p, r, ac), fused(p, s, ae), fused(q, r, bc), fused(q, s, be)
            for i, m, sums in ((a, c, ac), (a, e, ae), (b, c, bc), (b, e, be)):
                products[i, m] = products[m, i] = sum_of(sums)


@long_lean_kernel
def _rotate(weights: F64, rows: F32, found: F64) -> None:
    """`weights @ rows`, three at a time."""
    k, d = rows.shape
    for start in range(0, d, LANES):
        j = span(start, d)
        for a in range(0, k, 3):
            b, c = min(a + 1, k - 1), min(a + 2, k - 1)
            p = q = r = double(0)
            for i in range(k):
                row = double(rows[i][j])
                p, q = fused(double(weights[a, i]), row, p), fused(double(weights[b, i]), row, q)
                r = fused(double(weights[c, i]), row, r)
            found[a][j], found[b][j], found[c][j] = p, q, r
