import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream import InputError, calibrate, outlier_radius
from rpstream.method.table import Entry, dump_table, look_up, parse_table


def simulate_projections(n, d, radius, robust, draws, rng):
    """The paper's direct simulation: a whole sample, a row at the radius and a direction, for every draw."""
    found = []
    for _ in range(draws // 10_000):
        sample, row = rng.standard_normal((10_000, n, d), dtype=np.float32), rng.standard_normal((10_000, d))
        row *= radius / np.linalg.norm(row, axis=1, keepdims=True)
        direction = rng.standard_normal((10_000, d))
        projected = np.einsum("knd,kd->kn", sample, direction)
        centre = np.median(projected, axis=1) if robust else projected.mean(axis=1)
        spread = np.median(abs(projected - centre[:, None]), axis=1) / 0.6745 if robust else projected.std(1, ddof=1)
        found.append(abs((row * direction).sum(axis=1) - centre) / spread)
    return np.concatenate(found)


@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize(("n", "d"), [(8, 3), (9, 2), (30, 5), (12, 40)])
def test_the_pair_matches_the_direct_simulation(n, d, robust, rng):
    pair = calibrate(n, d, alpha=0.1, projections=10, robust=robust)
    y = simulate_projections(n, d, outlier_radius(n, d), robust, 100_000, rng)
    assert np.mean(y < pair.a) == pytest.approx(0.09, rel=0.05)
    assert np.mean(y > pair.b) == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("robust", [True, False])
def test_one_channel_is_decided_at_once_and_at_the_level(robust, rng):
    pair = calibrate(25, 1, robust=robust)
    assert pair.a == pair.b
    y = simulate_projections(25, 1, outlier_radius(25, 1), robust, 100_000, rng)
    assert np.mean(y > pair.b) == pytest.approx(0.05, rel=0.08)


@pytest.mark.parametrize(
    ("n", "d", "projections", "a", "b"),
    [(50, 50, 50, 0.0325, 4.9714), (100, 500, 100, 0.0133, 4.2078), (500, 1000, 50, 0.0259, 3.6096)],
)
def test_published_pairs(n, d, projections, a, b):
    """Figures from Navarro-Esteban and Cuesta-Albertos."""
    pair = calibrate(n, d, projections=projections)
    assert pair.a == pytest.approx(a, rel=0.03)
    assert pair.b == pytest.approx(b, rel=0.015)


def test_a_clean_sample_reaches_the_radius_with_probability_delta(rng):
    largest = np.sqrt(rng.chisquare(7, (40_000, 30)).max(axis=1))
    assert np.mean(largest > outlier_radius(30, 7, 0.1)) == pytest.approx(0.1, abs=0.005)


@given(st.integers(3, 100_000), st.integers(1, 100_000), st.integers(1, 200), st.booleans())
def test_any_size_gives_an_ordered_pair(n, d, projections, robust):
    pair = calibrate(n, d, projections=projections, robust=robust)
    assert 0 < pair.a <= pair.b < np.inf


def test_a_given_radius_replaces_the_default():
    assert calibrate(50, 20, radius=outlier_radius(50, 20)) == calibrate(50, 20)
    assert calibrate(50, 20, radius=20).b > 2 * calibrate(50, 20).b


@pytest.mark.parametrize("bad", [{"n": 2}, {"d": 0}, {"alpha": 1}, {"delta": 0}, {"radius": -1}, {"projections": 2.5}])
def test_an_impossible_option_is_named(bad):
    with pytest.raises(InputError, match=f"^{next(iter(bad))} must"):
        calibrate(**{"n": 50, "d": 5} | bad)


def test_a_table_gives_the_largest_size_that_the_window_has_reached():
    entries = parse_table(
        dump_table([Entry(64, 5, 0.1, 5), Entry(128, 5, 0.1, 4), Entry(8, 6, 1, 9)], {}).encode(), "t"
    )
    assert [look_up(entries, n, 5) for n in (63, 127, 500)] == [None, (0.1, 5), (0.1, 4)]


def test_a_newer_table_is_refused():
    with pytest.raises(InputError, match="t: a version 2 table"):
        parse_table(json.dumps({"format": "rpstream calibration", "version": 2}).encode(), "t")


@given(st.data())
def test_a_damaged_table_gives_sound_pairs_or_a_clear_error(data):
    content = bytearray(dump_table([Entry(64, 5, 0.1, 5.0)], {}).encode())
    place = data.draw(st.integers(0, len(content)))
    content[place : place + data.draw(st.integers(0, 5))] = data.draw(st.binary(max_size=4))
    try:
        entries = parse_table(bytes(content), "here")
    except InputError as error:
        assert str(error).startswith("here: ")
    else:
        assert all(0 < entry.a <= entry.b for entry in entries)
