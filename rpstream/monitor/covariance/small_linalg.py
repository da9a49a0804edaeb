"""Linear algebra for kernels, on matrices so small that calling BLAS or LAPACK takes longer than the arithmetic."""

import numpy as np

from rpstream.monitor.arrays import F32, F64
from rpstream.monitor.covariance.kernels import standardised
from rpstream.monitor.jit import inner_finite_kernel, lean_kernel

WIDEST_SMALL = 12  # channels


@lean_kernel
def transform(rows: F64, centre: F64, inv_scale: F64, first: F32, second: F32, by_first: F32, by_second: F32) -> None:
    """Standardise the rows, and multiply them by two square matrices."""
    for i in range(len(rows)):
        for k in range(len(inv_scale)):
            by_first[i, k] = by_second[i, k] = 0
        for j in range(len(inv_scale)):
            value = np.float32(standardised(rows[i, j], centre[j], inv_scale[j]))
            for k in range(len(inv_scale)):
                by_first[i, k] += value * first[j, k]
                by_second[i, k] += value * second[j, k]


@inner_finite_kernel
def add_products(scaled: F32, products: F64) -> None:
    """`products += scaled.T @ scaled`, where `products` is symmetric."""
    for i in range(len(scaled)):
        for j in range(len(products)):
            for k in range(j + 1):
                products[j, k] += np.float64(scaled[i, j]) * scaled[i, k]
    for j in range(len(products)):
        for k in range(j):
            products[k, j] = products[j, k]


@inner_finite_kernel
def invert(matrix: F64, inverse: F64) -> None:
    """A positive definite matrix, by Gauss and Jordan, which so needs no pivoting. The result is exactly symmetric."""
    d = len(matrix)
    for i in range(d):
        for j in range(d):
            inverse[i, j] = matrix[i, j]
    for k in range(d):
        pivot, inverse[k, k] = 1 / inverse[k, k], 1
        for j in range(d):
            inverse[k, j] *= pivot
        for i in range(d):
            if i != k:
                factor, inverse[i, k] = inverse[i, k], 0
                for j in range(d):
                    inverse[i, j] -= factor * inverse[k, j]
    for i in range(d):
        for j in range(i):
            inverse[i, j] = inverse[j, i] = (inverse[i, j] + inverse[j, i]) / 2


@inner_finite_kernel
def cholesky(matrix: F64, root: F64) -> bool:
    """Returns whether the matrix was positive definite."""
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            left = matrix[i, j]
            for k in range(j if j <= i else 0):
                left -= root[i, k] * root[j, k]
            if i == j and left <= 0:
                return False
            root[i, j] = left / root[j, j] if j < i else np.sqrt(left) if j == i else 0
    return True
