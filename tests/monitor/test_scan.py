import numpy as np
import pytest

from rpstream import InputError, calibrate, read, scan
from rpstream.method.sequential import MOST_PROJECTIONS, peel_sample, run_sequence, sweep_sample, votes_allowed
from rpstream.monitor.scan.distance import RIDGE, _units, log_distances


def peel_slowly(rows, pair, rng):
    kept, accepted = list(range(len(rows))), set()
    while set(kept) - accepted:
        projected = rows[kept] @ rng.standard_normal(rows.shape[1])
        deviation = abs(projected - np.median(projected))
        y = dict(zip(kept, deviation / np.median(deviation) * 0.6745, strict=True))
        flagged = {row for row in kept if row not in accepted and y[row] > pair.b}
        accepted = set() if flagged else accepted | {row for row in kept if y[row] < pair.a}
        kept = [row for row in kept if row not in flagged]
    return kept


def test_a_pass_flags_as_often_as_the_obvious_one(rng):
    rows = rng.standard_normal((20, 10))
    rows[:3] *= np.array([[4.5], [6], [9]]) / np.linalg.norm(rows[:3], axis=1, keepdims=True)
    pair = calibrate(20, 10, projections=10)
    fast = np.bincount(np.concatenate([peel_sample(rows, pair, rng, True) for _ in range(600)])) / 600
    slow = np.bincount(np.concatenate([peel_slowly(rows, pair, rng) for _ in range(600)])) / 600
    assert 0.1 < slow[2] < 0.9
    np.testing.assert_allclose(fast, slow, atol=0.08)


@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize("d", [1, 2, 30, 3000])
def test_a_planted_row_wins_the_vote(d, robust, rng):
    rows = rng.standard_normal((60, d))
    rows[11] = 12
    result = scan(rows + 1e6, robust=robust, repeats=40)
    assert result.votes[11] > 0.8
    assert result.outliers[11] and result.outliers.sum() <= 3


def test_the_three_cuts():
    assert [votes_allowed(cut, 100, 0.05) for cut in ("strict", "share", "lenient")] == [9, 5, 2]


def test_a_seed_fixes_the_votes_and_a_smaller_radius_raises_them(rng):
    rows = rng.standard_normal((30, 50))
    assert np.array_equal(scan(rows, repeats=20, seed=3).votes, scan(rows, repeats=20, seed=3).votes)
    assert scan(rows, repeats=20, radius=6).votes.mean() > scan(rows, repeats=20).votes.mean() + 0.05


@pytest.mark.parametrize("shaped", [False, True])
def test_gaps_are_tested_around_and_unusable_rows_are_marked(shaped, rng):
    rows = rng.standard_normal((60, 20))
    rows[3], rows[4, 0], rows[5, :3], rows[5, 3:] = np.nan, np.inf, np.nan, 15
    frame = scan(rows, shaped=shaped, repeats=20).to_frame()
    assert frame.index[frame.invalid].tolist() == [3, 4]
    assert frame.index[frame.outlier].tolist() == [5]


@pytest.mark.parametrize("shaped", [False, True])
def test_identical_rows_are_regular_and_an_odd_one_is_not(shaped):
    rows = np.tile(np.linspace(0.1, 7, 40), (20, 1))
    assert not scan(rows, shaped=shaped, repeats=5).outliers.any()
    rows[2, 1] += 1
    assert np.flatnonzero(scan(rows, shaped=shaped, repeats=5).outliers).tolist() == [2]


def test_shaping_finds_small_peaks_that_plain_directions_miss(spectra, peak):
    rows = spectra(120)
    rows[[5, 50, 51, 90]] += 8 * peak
    assert not scan(rows, repeats=20, published=True).outliers[[5, 50, 51, 90]].any()
    assert np.flatnonzero(scan(rows, shaped=True, repeats=5).outliers).tolist() == [5, 50, 51, 90]


def test_too_few_rows_are_refused():
    with pytest.raises(InputError, match="needs 3 usable rows, and this has 2"):
        scan(np.eye(2))


@pytest.mark.parametrize("shaped", [False, True])
def test_the_octane_samples_with_alcohol_are_found(public_data, shaped):
    result = scan(read(public_data / "octane.csv"), shaped=shaped)
    assert result.votes[[24, 25, 35, 36, 37, 38]].min() > 0.9
    assert np.count_nonzero(result.votes > 0.5) <= 6 + shaped


def test_a_snowball_is_warned_of(rng):
    with pytest.warns(UserWarning, match="try the shaped option"):
        scan(rng.standard_normal((100, 100)), repeats=5, radius=8, cut="share", published=True)


def test_a_sweep_flags_as_often_as_testing_each_row(rng):
    rows = rng.standard_normal((20, 10))
    rows[0] *= 11 / np.linalg.norm(rows[0])
    pair = calibrate(20, 10, projections=10)
    fast = np.mean([0 not in sweep_sample(rows, pair, rng, True) for _ in range(600)])
    slow = np.mean([run_sequence(rows[0], rows, pair, rng, MOST_PROJECTIONS)[0] > pair.b for _ in range(600)])
    assert 0.1 < slow < 0.9
    assert fast == pytest.approx(slow, abs=0.08)


@pytest.mark.parametrize("d", [1, 5, 80])
def test_the_distance_is_that_from_a_fit_without_the_row(d, rng):
    rows, reference = rng.standard_normal((30, d)) @ rng.standard_normal((d, d)), np.arange(30) < 24
    scaled = rows / _units(rows[reference] - rows[reference].mean(axis=0), np.ones(d))
    expected = []
    for i, row in enumerate(scaled):
        others = scaled[reference & (np.arange(30) != i)]
        centred, offset = others - others.mean(axis=0), row - others.mean(axis=0)
        expected.append(offset @ np.linalg.solve(centred.T @ centred + RIDGE * 24 * np.eye(d), offset))
    np.testing.assert_allclose(np.exp(log_distances(rows, reference)), expected, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"alpha": 0.04, "repeats": 20}])
@pytest.mark.parametrize("size", [(100, 1500), (2500, 100)])
def test_a_large_clean_sample_stays_clean_around_its_outlier(size, options, rng):
    rows = rng.standard_normal(size)
    rows[7] *= 3
    result = scan(rows, **{"repeats": 3} | options)
    assert result.shaped == (not options)
    assert result.outliers[7] and result.outliers.sum() <= 2


def test_a_small_sample_gets_the_published_votes(rng):
    rows = rng.standard_normal((64, 200))
    assert scan(rows, repeats=20).votes.any()
    assert np.array_equal(scan(rows, repeats=20).votes, scan(rows, repeats=20, published=True).votes)


def test_two_procedures_at_once_are_refused(rng):
    with pytest.raises(InputError, match="cannot go with shaped"):
        scan(rng.standard_normal((20, 3)), shaped=True, published=True)


def test_foreign_items_are_found_among_ones_that_vary_in_many_ways(rng):
    ways = np.cumsum(rng.standard_normal((40, 200)), axis=1) / np.arange(1, 41)[:, None]
    amounts = rng.standard_normal((50, 40)) * np.exp(0.15 * rng.standard_normal((50, 1)))
    amounts[:2, 3:] *= 4
    rows = amounts @ ways + 0.01 * rng.standard_normal((50, 200))
    assert np.flatnonzero(scan(rows, shaped=True, repeats=5).outliers).tolist() == [0, 1]


def test_few_of_the_production_tablets_are_flagged(public_data):
    assert 0 < scan(read(public_data / "tablet_nir.csv"), repeats=5).outliers.mean() < 0.06
