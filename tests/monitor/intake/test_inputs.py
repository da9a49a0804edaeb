"""Awkward rows, names and options."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpstream import InputError, Monitor
from rpstream.monitor.internal import Internal

BOTH = pytest.mark.parametrize("make", [Monitor, Monitor.paper])


@BOTH
def test_identical_rows_give_finite_ordered_scores(make):
    monitor = make()
    assert not monitor.update_many(np.tile([0.1, 0.0, 7e5], (300, 1))).outliers.any()
    small, large = monitor.test_many([[0.1, 1, 7e5], [0.1, 900, 7e5]]).scores
    assert 1 < small < large < np.inf


def test_units_and_offsets_change_no_verdict(noise):
    rows = noise(1200)
    rows[500::70, 4] -= 12
    plain, converted = Monitor().update_many(rows), Monitor().update_many((rows - 1e7) * np.logspace(-20, 20, 48))
    assert plain.outliers[500::70].all()
    assert np.isclose(plain.scores, converted.scores, rtol=1e-3).mean() > 0.99


@pytest.mark.parametrize("smooth", [False, True])
def test_missing_cells_are_tested_around(smooth, spectra, peak, rng):
    rows = spectra(1300) + smooth * 5 * rng.standard_normal((1300, 300)).cumsum(axis=1) / 10
    rows[1200:] += 15 * peak
    rows[rng.random(rows.shape) < 0.05] = np.nan
    monitor = Monitor()
    assert monitor.update_many(rows[:1200]).outliers.mean() < 0.005
    assert monitor.test_many(rows[1200:]).outliers.mean() > 0.95


def test_a_frozen_reference_with_gaps_is_sharp(spectra, peak, rng):
    rows = spectra(256)
    rows[rng.random(rows.shape) < 0.05] = np.nan
    monitor = Monitor(on_shift="frozen").fit(rows)
    assert monitor.test_many(spectra(100) + 6 * peak).outliers.mean() > 0.95
    assert monitor.update_many(spectra(500)).outliers.mean() < 0.01


@pytest.mark.parametrize("d", [5, 120])
def test_a_channel_without_values_joins_quietly_when_it_gets_them(d, rng):
    rows = rng.standard_normal((1600, d)) + 500
    rows[:600, 3] = rows[900:1200, 3] = np.nan
    rows[[850, 1500], 3] += 15
    flagged = Monitor().update_many(rows).outliers
    assert flagged[[850, 1500]].all() and flagged.sum() < 12


@BOTH
def test_unusable_rows_leave_no_trace(make, noise):
    rows, unusable = noise(400), noise(3)
    unusable[0, 2], unusable[1, :25], unusable[2] = -np.inf, np.nan, np.nan
    verdicts = make().update_many(np.insert(rows, [0, 30, 200], unusable, axis=0))
    invalid = np.array(verdicts.statuses) == "invalid"
    assert np.flatnonzero(invalid).tolist() == [0, 31, 202] and not verdicts.scores[invalid].any()
    np.testing.assert_array_equal(verdicts.scores[~invalid], make().update_many(rows).scores)


@pytest.mark.parametrize("row", [np.zeros(49), [], np.zeros((2, 48)), ["high"] * 48, np.zeros(48, complex)])
def test_a_row_that_is_no_row_raises_and_changes_nothing(row, warm):
    monitor = warm()
    before = monitor.to_bytes()
    for call in (monitor.update, monitor.test, monitor.explain):
        with pytest.raises(InputError):
            call(row)
    with pytest.raises(InputError, match="needs 8 usable rows"):
        monitor.fit(np.zeros((7, 48)))
    assert monitor.to_bytes() == before


def test_a_resolution_lets_a_steady_sensor_flicker(noise):
    rows = noise(300)
    rows[:, 0] = 20.0
    probes = np.zeros((2, 48))
    probes[:, 0] = 20.1, 21.0
    assert Monitor().fit(rows).test_many(probes).outliers.tolist() == [True, True]
    for resolution in (0.1, {0: 0.1}):
        assert Monitor(resolution=resolution).fit(rows).test_many(probes).outliers.tolist() == [False, True]


def test_excluded_channels_and_those_out_of_range_do_not_count(noise):
    names, rows = [str(1000 + 2 * j) for j in range(48)], noise(300)
    monitor = Monitor(channels=names, exclude=[1020], channel_range=(1080, 1010)).fit(rows)
    probes = np.zeros((4, 48))
    probes[[0, 1, 2, 3], [0, 10, 45, 20]] = np.inf, 99, 99, 99
    assert monitor.test_many(probes).statuses == ["regular", "regular", "regular", "outlier"]
    assert monitor.explain(probes[3])[0].channel == "1040" and len(monitor.explain(probes[3])) == 35


@pytest.mark.parametrize("options", [{"snv": True}, {"derivative": 1}, {"derivative": 2}])
def test_preprocessing_ignores_a_new_baseline_but_not_a_peak(options, spectra, peak):
    rows, row = spectra(300), spectra(1)[0]
    probes = [row + 500, row + 30 * peak]
    assert Monitor().fit(rows).test_many(probes).outliers.all()
    assert Monitor(**options).fit(rows).test_many(probes).outliers.tolist() == [False, True]


def test_a_derivative_keeps_a_gap_from_spreading(spectra):
    row = spectra(1)[0]
    row[::20] = np.nan
    assert np.isnan(Internal(Monitor(derivative=1).fit(spectra(100))).as_tested(row[None])).sum() == 15


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_columns_and_keys_are_matched_by_name(frame, rng):
    monitor = Monitor().fit(
        frame({name: rng.normal(level, 1, 200) for name, level in {"a": 0, "b": 100, "c": 5}.items()})
    )
    assert monitor.channels == ["a", "b", "c"]
    assert monitor.test_many(frame({"c": [5.0, 5.0], "b": [100.0, 130.0], "a": [0.0, None]})).outliers.tolist() == [
        0,
        1,
    ]
    assert monitor.explain({"c": -20, "b": 100})[0].channel == "c"
    assert monitor.test(pd.Series({"b": 100, "a": 0, "c": 5})).status == "regular"
    with pytest.raises(InputError, match="channel 'z' is not one of"):
        monitor.update({"a": 1, "z": 2})
    with pytest.raises(InputError, match="column 'c' is not numeric"):
        monitor.update_many(frame({"a": [1.0], "b": [1.0], "c": ["x"]}))


def test_verdicts_are_a_sequence_and_a_frame(warm, noise):
    verdicts = warm().update_many(noise(3) * [[0.5], [9], [np.nan]])
    assert verdicts[-2] == list(verdicts)[1] == verdicts[1:][0]
    assert verdicts.to_frame().status.tolist() == ["regular", "outlier", "invalid"]
    assert len(warm().update_many([])) == 0


@pytest.mark.parametrize(
    "options",
    [
        {"window": 7},
        {"window": 10**9},
        {"false_alarm_rate": 0},
        {"false_alarm_rate": "low"},
        {"on_shift": "follow"},
        {"seed": -1},
        {"derivative": 3},
        {"resolution": -1},
        {"channel_range": 5},
        {"exclude": "a"},
        {"exclude": ["x"], "channels": ["a", "b"]},
        {"channel_range": (1, 2), "channels": ["a", "b"]},
    ],
)
def test_an_impossible_option_is_named(options):
    with pytest.raises(InputError, match=f"^{next(iter(options))}"):
        Monitor(**options)


@pytest.mark.filterwarnings("error")
@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 2, 3, 7, 40]), st.sampled_from([8, 9, 20, 70]), st.integers(0, 3))
def test_any_stream_and_any_control_give_finite_scores(seed, d, window, kind):
    rng = np.random.default_rng(seed)
    monitor = Monitor.paper(window) if kind == 3 else Monitor(window, on_shift=["adapt", "hold", "frozen"][kind])
    for _ in range(6):
        rows = rng.standard_normal((rng.integers(1, 60), d)) * rng.choice([0, 1e-30, 1, 1, 1e60], d)
        rows = (rows + rng.choice([0, 0, 1e9])).round(rng.choice([0, 40]))
        odd = rng.random(rows.shape) < rng.choice([0, 0.02, 0.4])
        rows[odd] = rng.choice([np.nan, np.nan, np.nan, np.inf, 1e308], odd.sum())
        verdicts = monitor.update_many(rows)
        assert np.isfinite(verdicts.scores).all() and np.isfinite(verdicts.deviations).all()
        assert np.array_equal(verdicts.outliers, verdicts.scores > 1)
        control = rng.integers(6)
        if control == 0:
            monitor.accept()
        elif control == 1:
            monitor.resize(int(rng.integers(8, 90)))
        elif control == 2:
            monitor = Monitor.from_bytes(monitor.to_bytes())


@pytest.mark.parametrize("given_step", [False, True])
@pytest.mark.parametrize(
    ("make", "step"),
    [
        (lambda rng: 20 + 0.1 * (rng.random((4000, 1)) < 0.15), 0.1),
        (lambda rng: 20 + 0.1 * (rng.random((4000, 2)) < 0.05), 0.1),
        (lambda rng: rng.normal(rng.uniform(0, 5, 150), 0.015, (4000, 150)).round(1), 0.1),
        (lambda rng: rng.poisson(0.05, (4000, 80)), 1),
        (lambda rng: rng.poisson(0.005, (4000, 80)), 1),
    ],
)
def test_coarse_and_sparse_channels_do_not_flood(make, step, given_step, rng):
    rows, monitor = make(rng), Monitor(resolution=step if given_step else None)
    assert monitor.update_many(rows).outliers.mean() < 0.006
    assert monitor.test(np.median(rows, axis=0) + 12 * step * np.eye(rows.shape[1])[0]).outlier


def test_a_channel_that_is_logged_seldom_is_tested(noise):
    rows = noise(2000)
    rows[np.arange(2000) % 10 > 0, 4] = np.nan
    rows[1500, 4] = 40
    flagged = Monitor().update_many(rows).outliers
    assert flagged[1500] and flagged.sum() < 12
