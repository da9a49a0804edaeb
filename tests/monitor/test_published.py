import numpy as np
import pytest

from rpstream import Monitor, calibrate, outlier_radius
from rpstream.method.sequential import MOST_PROJECTIONS
from rpstream.method.table import Entry, dump_table
from rpstream.monitor.engines import published
from rpstream.monitor.window.sorted_windows import summarise_rows


def at_radius(rng, spread, multiple):
    verdicts = []
    for seed in range(60):
        monitor = Monitor.paper(50, seed=seed).fit(rng.standard_normal((50, len(spread))) * spread)
        rows = rng.standard_normal((25, len(spread)))
        rows *= multiple * outlier_radius(50, len(spread)) / np.linalg.norm(rows, axis=1, keepdims=True)
        verdicts += monitor.test_many(rows * spread)
    return np.mean([v.outlier for v in verdicts]), np.mean([v.projections for v in verdicts])


def test_level_and_power_under_an_identity_covariance(rng):
    level, used = at_radius(rng, np.ones(100), 1)
    assert level == pytest.approx(0.05, abs=0.015)
    assert used == pytest.approx(50, rel=0.1)
    assert at_radius(rng, np.ones(100), 2)[0] == pytest.approx(0.88, abs=0.04)


def test_the_level_holds_past_the_reservoir_when_one_channel_dominates(rng):
    level, used = at_radius(rng, np.r_[100, np.ones(99)], 1)
    assert level == pytest.approx(0.06, abs=0.02)
    assert used == pytest.approx(249, rel=0.25)


def test_blends_of_the_reservoir_decide_as_fresh_directions_do(rng, monkeypatch):
    monitors = [Monitor.paper(50, 300, seed).fit(rng.standard_normal((50, 512))) for seed in range(40)]
    rows = rng.standard_normal((40, 40, 512))
    rows *= 1.4 * outlier_radius(50, 512) / np.linalg.norm(rows, axis=2, keepdims=True)

    def past_the_reservoir():
        verdicts = [v for monitor, own in zip(monitors, rows, strict=True) for v in monitor.test_many(own)]
        return np.array([(v.outlier, v.projections) for v in verdicts if v.projections > published.DIRECTIONS])

    blended = past_the_reservoir()
    monkeypatch.setattr(published, "NARROWEST_BLENDED", 513)
    fresh = past_the_reservoir()
    assert len(fresh) > 300 and 0.1 < fresh[:, 0].mean() < 0.9 and not np.array_equal(blended, fresh)
    assert blended.mean(axis=0) == pytest.approx(fresh.mean(axis=0), rel=0.2)


def test_a_row_that_no_direction_decides_is_undecided(rng):
    line = np.outer(rng.standard_normal(100), [1.0, 2.0])
    verdict = Monitor.paper().fit(line).test([1.0, 2.0])
    assert (verdict.status, verdict.outlier, verdict.projections) == ("undecided", False, MOST_PROJECTIONS)
    assert 0 < verdict.score < 1


def test_medians_stay_exact_through_renewal_and_a_far_drift(rng):
    rows = rng.standard_normal((3000, 6)) + np.linspace(0, 3000, 3000)[:, None] + 1e9
    monitor = Monitor.paper(32)
    monitor.update_many(rows[:40])
    first = monitor._state.engine.reservoir.directions.copy()
    monitor.update_many(rows[40:])
    engine = monitor._state.engine
    projected = (rows[-32:] - engine.centre) * engine.inv_scale @ engine.reservoir.directions
    median = np.median(projected, axis=0)
    summarise_rows(engine.ordered, 32, engine.reservoir.median, engine.reservoir.madn)
    np.testing.assert_allclose(engine.reservoir.median, median, atol=1e-4)
    np.testing.assert_allclose(engine.reservoir.madn, np.median(abs(projected - median), axis=0) / 0.67449, rtol=2e-3)
    assert (first != engine.reservoir.directions).all(axis=0).sum() == 2 * (3000 // 128)


def test_a_row_with_gaps_is_tested_on_the_rest(rng):
    monitor = Monitor.paper().fit(rng.standard_normal((200, 20)) + 50 * rng.standard_normal((200, 1)) ** 2)
    rows = rng.standard_normal((2, 20)) + np.array([[20], [5000]])
    rows[:, :8] = np.nan
    assert monitor.update_many(rows).outliers.tolist() == [False, True]


@pytest.mark.parametrize("make", [Monitor, Monitor.paper])
def test_the_pair_follows_the_size_of_the_window(make, rng):
    monitor = make(200)
    monitor.update_many(rng.standard_normal((500, 30)))
    monitor.resize(100)
    monitor.resize(150)
    monitor.update_many(rng.standard_normal((100, 30)))
    pairs = [notice.details for notice in monitor.notices() if notice.kind == "recalibrated"]
    sizes = [pair["n"] for pair in pairs]
    assert sizes[0] == 64 and sizes[-1] == 150 and len(sizes) >= 8
    assert sizes[sizes.index(200) + 1] == 100
    assert all((pair["a"], pair["b"]) == calibrate(pair["n"], 30) for pair in pairs)
    assert (monitor.n, monitor.a, monitor.b) == (150, *calibrate(150, 30))


@pytest.mark.parametrize("make", [Monitor, Monitor.paper])
def test_a_stored_table_sets_the_pair(make, rng, tmp_path):
    (tmp_path / "pairs.json").write_text(dump_table([Entry(64, 5, 0.5, 40.0)], {}))
    monitor = make(calibration=tmp_path / "pairs.json").fit(rng.standard_normal((100, 5)))
    assert (monitor.a, monitor.b) == (0.5, 40.0)
    assert "sequential" not in monitor.test(np.full(5, 10.0)).reasons
    with pytest.raises(ValueError, match="no pair for 6 channels"):
        make(calibration=tmp_path / "pairs.json").update(np.zeros(6))
