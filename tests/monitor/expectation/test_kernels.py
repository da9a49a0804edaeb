"""The long memory's kernels against their slow twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor.expectation import residuals as r
from rpstream.monitor.expectation.extremes import largest_of
from rpstream.monitor.expectation.limits import Setting
from rpstream.monitor.expectation.model import Model, in_units, room_for
from rpstream.monitor.expectation.prediction import WIDE, predict_slowly
from rpstream.monitor.expectation.regression import RIDGE, fit_regression

seeds = st.integers(0, 2**32 - 1)


def related(rng, n, d):
    return 20 + rng.standard_normal((n, 3)) @ rng.standard_normal((3, d)) + rng.standard_normal((n, d))


def model_of(rows):
    none = np.zeros(rows.shape[1])
    return Model.of(rows, Setting(1.0, 1.0, True, none, none > 0, none, none, none))


@given(seeds, st.integers(0, 12), st.integers(1, 7))
def test_the_largest_of_each_column(seed, n, count):
    values = np.random.default_rng(seed).choice([np.nan, -2, 0, 1, 2, 3, 4], (n, 20)).astype(np.float32)
    largest, counts = largest_of(values, count, 0.0)
    for column, found, counted in zip(values.T, largest.T, counts, strict=True):
        kept = sorted(column[column >= 0], reverse=True)
        assert (found.tolist(), counted) == ([*kept, *[0] * count][:count], len(kept))


@given(seeds, st.sampled_from([2, 5, 12]))
def test_the_old_rows_residuals_are_those_of_a_ridge_regression_on_the_other_channels(seed, d):
    rows = related(np.random.default_rng(seed), 256, d).astype(np.float32)
    fit = fit_regression(rows, np.zeros(d, bool))
    scaled = ((rows - rows.mean(axis=0)) / rows.std(axis=0))[fit.slots].astype(float)
    others = scaled[:, 1:]
    slopes = np.linalg.solve(others.T @ others + 512 * RIDGE * np.eye(d - 1), others.T @ scaled[:, 0])
    np.testing.assert_allclose(fit.residuals[:, 0] * fit.gain[0], scaled[:, 0] - others @ slopes, atol=0.02)


@given(seeds, st.sampled_from([3, 9, 40, 130, 300]), st.booleans())
def test_a_prediction(seed, d, masks):
    masks &= d <= WIDE  # beyond which masking is not exact
    rng = np.random.default_rng(seed)
    rows = related(rng, 201, d)
    model, row = model_of(rows[:200]), rows[200:]
    mask = masks & (np.arange(d) == rng.integers(d))
    row[0, 1:][rng.random(d - 1) < 0.1 * masks] = np.nan
    model.follow(row, out := room_for(1, d), False, model.tracks._replace(alarmed=mask))
    scaled, known = in_units(row[0], model.origin, model.unit), ~np.isnan(row[0])
    residuals = predict_slowly(model.fit, model.sample.rows, scaled, mask)[0]
    np.testing.assert_allclose((scaled - out.expected[0])[known], residuals[known], atol=0.01)


@given(seeds, st.sampled_from([2, 7, 70]))
def test_the_statistics(seed, d):
    rng = np.random.default_rng(seed)
    rows = related(rng, 240, d)
    model, series = model_of(rows[:200]), []
    for number, row in enumerate(rows[200:], start=200):
        usual, scaled = model.tracks.series[r.USUAL_VARIANCE].copy(), in_units(row, model.origin, model.unit)
        residual, gap, variance = predict_slowly(model.fit, model.sample.rows, scaled, np.zeros(d, bool))
        local = 1 - r.LOCAL + r.LOCAL * variance / usual if usual.all() else 1
        series.append([residual / np.sqrt(local), scaled, gap - scaled])
        model.seen = number
        model.follow(row[None], room_for(1, d), True)
    series = np.array(series)
    medians = np.array([np.median(series[i - 2 : i + 1, :2], axis=0) if i > 1 else series[i, :2] for i in range(40)])
    jumps = medians[-1] - medians[-2]
    medians[:, 1] += series[:, 2]
    means = np.tensordot((1 - 1 / r.SPAN) ** np.arange(40)[::-1] / r.SPAN, medians, 1)
    assert model.tracks.statistics == pytest.approx(np.r_[jumps, means], abs=0.02)


@given(seeds, st.sampled_from([2, 3, 9, 16]))
def test_what_is_shown_is_what_masking_each_channel_in_turn_gives(seed, d):
    rows = related(np.random.default_rng(seed), 208, d)
    model = model_of(rows[:200])
    model.follow(rows[200:], out := room_for(8, d), False)
    masked = np.transpose([model.masked(rows[200:], np.arange(d) == j)[:, j] for j in range(d)])
    assert np.mean(abs(out.expected - masked) < 0.01) > 0.85  # rounding may choose another of two equal neighbours
