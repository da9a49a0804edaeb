"""The matrix products against NumPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor import products
from rpstream.monitor.covariance.sketch import principal_axes, sketch_of

seeds, few, many = st.integers(0, 2**32 - 1), st.integers(0, 9), st.integers(1, 400)


def matrices(seed, *shapes):
    rng = np.random.default_rng(seed)
    return [rng.standard_normal(shape, dtype=np.float32) for shape in shapes]


@given(seeds, few, few, many)
def test_the_kernels_on_any_shape(seed, n, k, d):
    rows, others, weights = matrices(seed, (n, d), (k, d), (n, k))
    crossed, mixed = np.full((n, k), np.nan, np.float32), np.full((n, d), np.nan, np.float32)
    products._cross(rows, others, crossed)
    products._mix(weights, others, mixed)
    np.testing.assert_allclose(crossed, rows @ others.T, atol=1e-3)
    np.testing.assert_allclose(mixed, weights @ others, atol=1e-4)


@given(seeds, few, st.integers(1, 130), many)
def test_either_way_of_multiplying_takes_a_transposed_matrix(seed, n, k, d):
    rows, columns = matrices(seed, (n, d), (d, k))
    np.testing.assert_allclose(products.project(rows, columns), rows @ columns, atol=1e-3)
    np.testing.assert_allclose(products.cross(rows, columns.T), rows @ columns, atol=1e-3)
    np.testing.assert_allclose(
        products.mix(rows[:, :1].repeat(k, 1), columns.T), rows[:, :1] * columns.sum(1), atol=1e-3
    )


@given(seeds, st.integers(1, 9), st.integers(20, 400))
def test_the_axes_of_a_sketch_are_those_of_rows_of_that_rank(seed, k, d):
    scores, loadings, guess = matrices(seed, (40, k), (k, d), (k, d))
    rows = scores * np.float32(2) ** np.arange(k, dtype=np.float32) @ loadings
    squares, axes = principal_axes(sketch_of(rows, loadings + guess / 8), 1e-12)
    np.testing.assert_allclose(squares, np.linalg.svd(rows.astype(float))[1][:k] ** 2, rtol=0.01)
    np.testing.assert_allclose(axes @ axes.T, np.eye(k), atol=1e-6)
    np.testing.assert_allclose(rows @ axes.T @ axes, rows, atol=1e-3 * abs(rows).max())
