import numpy as np
import pytest
from typer.testing import CliRunner

from rpstream import Monitor
from rpstream.cli import app


def test_wrong_rows_are_named_by_their_place_in_what_was_given(rng):
    rows = rng.standard_normal((120, 30))
    rows[3], rows[9], rows[70, 0] = np.nan, rows[8], np.nan
    rows[[40, 70], [4, 11]] += 15, 60
    check = Monitor(on_shift="frozen").fit(rows).self_check
    assert (check.rows, check.suspects) == (118, [70, 40])
    assert check.scores[0] > check.scores[1] > 1
    assert check.false_alarm_rate == pytest.approx(2 / 118)
    assert "2 of 118 rows look wrong: 70, 40 (counted from 0)" in str(check)


def test_a_clean_reference_promises_no_more_than_its_size_allows(rng):
    small, large = (Monitor().fit(rng.standard_normal((n, 10))).self_check for n in (20, 250))
    assert not small.suspects and small.false_alarm_rate == 0.001
    assert small.at_most == pytest.approx(1 - 0.1 ** (1 / 20))
    assert large.at_most < 0.02


def test_the_rate_foretold_is_the_rate_met_when_tails_are_heavy(rng):
    def items(count):
        return rng.standard_normal((count, 20)) * np.where(rng.random((count, 1)) < 0.03, 40, 1)

    monitor = Monitor().fit(items(250))
    met = monitor.test_many(items(3000)).outliers.mean()
    assert 0.01 < monitor.self_check.false_alarm_rate < 0.06
    assert 0.01 < met < monitor.self_check.at_most


def test_a_large_cluster_in_a_frozen_reference_is_kept_and_told(rng):
    rows = rng.standard_normal((600, 20))
    rows[::7, :4] += 20
    monitor = Monitor(300, on_shift="frozen").fit(rows[:300])
    assert monitor.test_many(rows[300:]).outliers.mean() < 0.02
    assert monitor.self_check.apart == list(range(0, 300, 7))
    assert "43 rows are a group apart" in str(monitor.self_check)


def test_there_is_none_without_a_fit(rng):
    monitor = Monitor()
    monitor.update_many(rng.standard_normal((100, 5)))
    assert monitor.self_check is None


def test_watch_shows_it(rng, tmp_path):
    rows = rng.standard_normal((80, 6))
    rows[33, 2] += 80
    np.savetxt(path := tmp_path / "good.csv", rows, delimiter=",")
    said = CliRunner().invoke(app, ["watch", str(path), "--reference", str(path)]).stdout
    assert "Against itself, 1 of 80 rows looks wrong: 33 (counted from 0)." in said


@pytest.mark.parametrize(("n", "d"), [(40, 30), (40, 300), (100, 300), (60, 1000)])
def test_a_stream_of_good_rows_passes_a_small_frozen_reference(n, d):
    rates, band = [], np.exp(-(np.linspace(-4, 3, d) ** 2))
    for seed in range(8):
        rng = np.random.default_rng(seed)
        rows = rng.normal(1, 0.1, (n + 1000, 1)) * band + rng.normal(0, 0.002, (n + 1000, d))
        rates.append(Monitor(on_shift="frozen").fit(rows[:n]).update_many(rows[n:]).outliers.mean())
    assert np.mean(rates) < 0.004 and max(rates) < 0.015
