"""Each compiled kernel against a slow, obvious twin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.method.sequential import project
from rpstream.monitor.blame import _strongest_stretch
from rpstream.monitor.covariance import full as full_fit
from rpstream.monitor.covariance import kernels
from rpstream.monitor.learning.seeding import seed_from
from rpstream.monitor.options import Options
from rpstream.monitor.window import sorted_windows
from rpstream.monitor.window.medians import update_medians
from rpstream.monitor.window.rows import Window, column_quantiles

seeds = st.integers(0, 2**32 - 1)


def awkward(seed, shape):
    """Noise, ties, a constant or a wide range of sizes, by column."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal(shape)
    kinds = [noise, noise.round(), np.full(shape, 3.0), np.exp(5 * noise), -np.exp(noise), noise + 1e4]
    return np.choose(rng.integers(len(kinds), size=shape[1]), kinds)


def median_and_madn(columns):
    median = np.median(columns, axis=0)
    return median, np.median(abs(columns - median), axis=0) / 0.67448975


@given(seeds, st.integers(1, 70), st.booleans())
def test_the_rolling_median_and_madn_are_exact_after_every_row(seed, window, alike):
    rows = awkward(seed, (2 * window + 5, 12)).astype(np.float32)
    rows = np.repeat(rows[:, :1], 12, axis=1) if alike else rows
    ring, ordered = np.zeros((12, window), np.float32), sorted_windows.empty_windows(12, window)
    largest = np.zeros(1)
    for count, row in enumerate(rows):
        sorted_windows.run_published(row[None], ring, ordered, count, 0.0, 1.0, True, largest, np.ones(1, int))
        held = rows[max(count + 1 - window, 0) : count + 1]
        assert np.array_equal(ordered[:, : len(held)].T, np.sort(held, axis=0))
        median, madn = median_and_madn(held)
        probe = (median + 1000).astype(np.float32)
        sorted_windows.run_published(
            probe[None], ring, ordered, count + 1, -1.0, np.inf, False, largest, np.zeros(1, int)
        )
        assert largest[0] == pytest.approx(((probe - median) / np.maximum(madn, 1e-30)).max(), rel=1e-3)


@given(seeds, st.integers(1, 5), st.integers(1, 600))
def test_projecting_in_slabs(seed, n, d):
    rng = np.random.default_rng(seed)
    rows, directions = rng.standard_normal((n, d)), rng.standard_normal((d, 7))
    np.testing.assert_allclose(project(rows, directions), rows @ directions, atol=1e-9)


@given(seeds, st.integers(1, 30))
def test_the_inverse_of_a_covariance(seed, d):
    rows = np.random.default_rng(seed).standard_normal((3 * d, d)).cumsum(axis=1)
    np.testing.assert_allclose(full_fit._inverse(rows.T @ rows), np.linalg.inv(rows.T @ rows), rtol=1e-6, atol=1e-9)


@given(seeds, st.integers(1, 12))
def test_transforming_a_few_channels(seed, d):
    rng = np.random.default_rng(seed)
    rows, (centre, inv_scale), maps = rng.standard_normal((9, d)), rng.random((2, d)), rng.random((2, d, d), np.float32)
    found = np.full((2, 9, d), np.nan, np.float32)
    kernels.transform_narrow(rows, centre, inv_scale, *maps, *found)
    np.testing.assert_allclose(found, (rows - centre) * inv_scale @ maps, atol=1e-5)


@given(seeds, st.integers(1, 300), st.sampled_from([0.0, 1.0, 1e3]))
def test_medians_found_from_their_last_values_are_exact_or_refused(seed, n, stale):
    columns, rng = awkward(seed, (n + 3, 12)).astype(np.float32), np.random.default_rng(seed)
    for column in columns.T.copy():
        wanted = np.float32(median_and_madn(column[:n, None]))
        found = np.float32([wanted[0] + stale * rng.standard_normal(), wanted[1] * rng.random() + stale])
        if update_medians(column[None], n, *found, np.empty(n, np.float32)):
            np.testing.assert_allclose(found, wanted, rtol=1e-5)


def test_medians_of_rows_that_roll_on_need_no_sorting():
    rng = np.random.default_rng(0)
    windows, found = rng.standard_normal((16, 256), np.float32), np.ones((2, 16), np.float32)
    for start in range(0, 256, 32):
        windows[:, start : start + 32] = rng.standard_normal((16, 32))
        assert update_medians(windows, 256, *found, np.empty(256, np.float32))
        np.testing.assert_allclose(found, median_and_madn(windows.T), rtol=1e-5)


@given(seeds, st.integers(0, 4))
def test_the_maps_of_modes(seed, count):
    rng = np.random.default_rng(seed)
    tracked, root, shrink = rng.standard_normal((6, 20)) / 3, 1 + rng.random(count), rng.random(count)
    components, factors = tracked[:count], np.array([root - 1, root * shrink])
    expected = (
        tracked,
        components / root[:, None],
        factors[..., None] * components,
        np.maximum(1 - shrink @ components**2, 1e-6),
    )
    for found, wanted in zip(kernels.maps_of_components(tracked, root, shrink), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)


@given(seeds, st.integers(1, 200))
def test_the_summary_of_sorted_rows(seed, n):
    columns = awkward(seed, (n, 12)).astype(np.float32)
    found = np.empty((2, 12), np.float32)
    sorted_windows.summarise_rows(np.sort(columns.T.copy()), n, *found)
    np.testing.assert_allclose(found, median_and_madn(columns), rtol=1e-5)


@given(seeds, st.integers(1, 40))
def test_standardising(seed, d):
    rows, rng = awkward(seed, (9, d)) + 1e9, np.random.default_rng(seed)
    rows[rng.random(rows.shape) < 0.1], rows[0, 0] = np.nan, -1e90
    centre, inv_scale, weights = np.full(d, 1e9), rng.random(d), rng.random(9)
    expected = np.clip(np.nan_to_num((rows - centre) * inv_scale), -1e12, 1e12)
    np.testing.assert_allclose(kernels.standardise(rows, centre, inv_scale), expected, rtol=1e-6)
    weighted = kernels.standardise(rows, centre, inv_scale, weights)
    np.testing.assert_allclose(weighted, expected * np.sqrt(weights)[:, None], rtol=1e-6)


@given(seeds, st.integers(0, 31))
def test_weighted_moments(seed, first):
    rows, weights = awkward(seed, (32, 7)), np.random.default_rng(seed).random(32) + 0.1
    mean, spread, slow = kernels.moments(np.roll(rows, first, axis=0), np.roll(weights, first), first, 4)
    np.testing.assert_allclose(mean, np.average(rows, 0, weights), rtol=1e-7)
    np.testing.assert_allclose(spread**2, np.average((rows - mean) ** 2, 0, weights), rtol=1e-6)
    parts = zip(np.split(rows - mean, 4), np.split(weights, 4), strict=True)
    expected = [np.average(part, 0, mass) * np.sqrt(mass.sum() / weights.sum()) for part, mass in parts]
    np.testing.assert_allclose(slow / (spread + 1), expected / (spread + 1), atol=1e-7)


@given(seeds, st.integers(1, 50))
def test_residuals_and_their_neighbours(seed, d):
    rng = np.random.default_rng(seed)
    scaled, white, explained = rng.standard_normal((3, 6, d), dtype=np.float32)
    inv_scales = rng.random((3, d), dtype=np.float32)
    left = (scaled - explained) * inv_scales[0]
    beside = np.pad(left, ((0, 0), (1, 1)))[:, :-2] + np.pad(left, ((0, 0), (1, 1)))[:, 2:]
    sums = np.sum([left * left, left * beside, beside * beside], axis=1)
    np.testing.assert_allclose(kernels.residual_sums(scaled, explained, inv_scales[0]), sums, atol=1e-4)
    signs, width = rng.standard_normal(d, dtype=np.float32), int(rng.integers(1, d + 1))
    fold = (np.arange(d)[:, None] % width == np.arange(width)) * signs[:, None]
    expected = inv_scales[1] * left - inv_scales[2] * beside, (scaled - white) @ fold, left
    both = kernels.explaining(np.array([white, explained]), signs, width)
    for found, wanted in zip(
        (scaled, *kernels.remove_components(scaled, both, signs, inv_scales)), expected, strict=True
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-4)


@given(seeds, st.integers(1, 6))
def test_the_strongest_stretch(seed, d):
    values = np.random.default_rng(seed).standard_normal(d)
    every = [(i, w, values[i : i + w].sum() / np.sqrt(w)) for w in range(1, d + 1) for i in range(d - w + 1)]
    assert _strongest_stretch(values) == pytest.approx(max(every, key=lambda stretch: abs(stretch[2])))


@given(seeds, st.integers(1, 30))
def test_the_window_keeps_the_latest_rows_and_their_quantiles(seed, size):
    rows, rng = awkward(seed, (40, 4)), np.random.default_rng(seed)
    rows[1::3, 2] = np.nan
    weights, window = np.r_[rng.choice([-1.0, 0.0, 1.0], 39), 1], Window.empty(size, 4)
    window.push(rows, np.nan_to_num(rows), weights)
    np.testing.assert_array_equal(window.rows(), rows[weights >= 0][-size:])
    expected = np.nanquantile(window.rows(), [0.1, 0.5], axis=0)
    np.testing.assert_allclose(column_quantiles(window.rows(), (0.1, 0.5)), expected, atol=1e-9)


@pytest.mark.parametrize(("d", "gaps"), [(12, 3), (300, 2), (300, 40)])
def test_a_missing_cell_gets_its_conditional_mean(d, gaps, spectra):
    covariance = seed_from(spectra(200)[:, :d] / 100, None, Options(256, 0), np.zeros(d)).covariance
    row = spectra(1)[:, :d] / 100
    row[0, 1 : gaps + 1] = np.nan
    if d == 12:
        matrix = np.linalg.inv(covariance.precision)
    else:
        matrix = np.eye(d) + covariance.basis * (covariance.variances - 1) @ covariance.basis.T
    z, lost = ((row - covariance.scales.centre) * covariance.scales.inv_scale)[0], np.isnan(row[0])
    expected = matrix[lost][:, ~lost] @ np.linalg.solve(matrix[~lost][:, ~lost], z[~lost])
    found = (covariance.apply(row, True).filled[0] - covariance.scales.centre) * covariance.scales.inv_scale
    np.testing.assert_allclose(found[lost], expected, atol=0.01)


@given(seeds, st.integers(0, 5), st.integers(1, 9), st.integers(1, 40))
def test_a_stack_has_the_covariance_of_the_old_components_and_the_new_rows(seed, k, n, d):
    rng = np.random.default_rng(seed)
    axes, variances = rng.standard_normal((k, d), dtype=np.float32), rng.uniform(1, 9, k)
    rows, shares = rng.normal(3, 1, (n, d)), rng.random(n) / 12
    centre, inv_scale = rng.standard_normal(d), rng.uniform(0.5, 2, d)
    stack, moved = np.empty((k + n, d), np.float32), np.empty(d)
    kernels.stack_under_components(axes, variances, rows, shares, centre, inv_scale, stack, moved)
    scaled = (rows - centre) * inv_scale
    mean, old = shares @ scaled, (1 - shares.sum()) * (axes.T * variances) @ axes
    np.testing.assert_allclose(moved, centre + mean / inv_scale)
    np.testing.assert_allclose(stack.T @ stack, old + (scaled.T * shares) @ scaled - np.outer(mean, mean), atol=1e-3)
