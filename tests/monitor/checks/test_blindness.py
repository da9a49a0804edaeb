"""Streams on which one noisy feature used up the limit, while the false-alarm rate looked healthy."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rpstream import Monitor, read


def strike(rows, rate, rng, noise=1.0):
    """Adds rays of one to three channels and 8 to 100 times the noise. Returns each row's tallest."""
    rays, (n, d) = np.zeros_like(rows), rows.shape
    for _ in range(int(rate * n)):
        first = rng.integers(d)
        rays[rng.integers(n), first : first + rng.integers(1, 4)] = np.exp(rng.uniform(np.log(8), np.log(100)))
    rows += rays * noise
    return rays.max(axis=1)


def probe(monitor, rows, fault, start):
    """The share of rows flagged from `start` on, and of every 20th that is caught with `fault` added."""
    monitor.update_many(rows[:start])
    flagged, caught = [], []
    for part in np.split(rows[start:], range(20, len(rows) - start, 20)):
        caught.append(monitor.test(part[0] + fault).outlier)
        flagged.extend(monitor.update_many(part).outliers)
    return np.mean(flagged), np.mean(caught)


def tags(rng, n, wandering):
    """16 tags around a shared load. The first few wander instead."""
    rows = rng.standard_normal((n, 1)) + rng.standard_normal((n, 16))
    rows[:, :wandering] = lfilter([0.3], [1, -0.996], rng.standard_normal((n, wandering)), axis=0)
    return rows


@pytest.mark.parametrize(("window", "rate"), [(256, 1.2), (256, 3), (1024, 1.2)])
def test_rays_in_most_frames_are_normal_and_hide_no_peak(window, rate, spectra, peak, rng):
    rows = spectra(1500)
    strike(rows, rate, rng)
    flagged, caught = probe(Monitor(window=window), rows, 8 * peak, 1100)
    assert flagged < 0.015 and caught >= 0.9


def test_rare_rays_of_every_size_stay_outliers_and_hide_no_peak(spectra, peak, rng):
    rows, monitor = spectra(2000), Monitor()
    tallest = strike(rows, 0.08, rng)
    assert monitor.update_many(rows).outliers[1000:][tallest[1000:] > 30].all()
    assert monitor.test_many(spectra(50) + 6 * peak).outliers.mean() > 0.9


def test_a_narrow_line_in_every_frame_is_normal_and_a_new_one_is_not(spectra, rng):
    rows, monitor = spectra(1000), Monitor()
    strike(rows, 1.2, rng)
    rows[:, 40] += 60
    rows[900:, 200] += 12
    flagged = monitor.update_many(rows).outliers
    assert flagged[300:900].mean() < 0.015 and flagged[900:940].sum() >= 3


def test_rays_on_real_spectra_hide_no_peak(public_data, rng):
    rows = read(public_data / "fermentation_ftir.csv.gz").values[:700, 400:900].copy()
    noise = np.diff(np.diff(rows, axis=0), 2, axis=1).std(axis=0).mean() / np.sqrt(12)
    strike(rows, 1.2, rng, noise)
    assert probe(Monitor(), rows, 20 * noise * np.exp(-0.5 * ((np.arange(500) - 300) / 5) ** 2), 300)[1] >= 0.9


def test_a_spiky_monitor_goes_on_exactly_from_a_snapshot(spectra, rng):
    rows, monitor = spectra(600), Monitor()
    strike(rows, 1.2, rng)
    rows[rng.random(rows.shape) < 0.002] = np.nan
    monitor.update_many(rows[:300])
    loaded = Monitor.from_bytes(monitor.to_bytes())
    assert np.array_equal(loaded.update_many(rows[300:]).scores, monitor.update_many(rows[300:]).scores)


@pytest.mark.parametrize("deadband", [0, 1.2])
def test_wandering_tags_do_not_hide_a_spike_in_a_quiet_one(deadband, rng):
    rows = tags(rng, 4000, 10)
    for last, row in zip(rows[:-1, :10], rows[1:, :10], strict=True):
        np.copyto(row, last, where=abs(row - last) < deadband)
    flagged, caught = probe(Monitor(), rows, 9 * np.eye(16)[13], 2000)
    assert flagged < 0.006 and caught >= 0.95


def test_a_coarse_tag_that_jitters_around_its_levels_is_not_flagged_for_each_step(rng):
    rows = tags(rng, 1500, 0)
    rows[:, 3] = 32 + (rng.random(1500) < 0.15) + 0.02 * rng.choice([-1, 0, 0, 1], 1500)
    flagged, caught = probe(Monitor(), rows, 4 * np.eye(16)[3], 300)
    assert flagged < 0.006 and caught == 1


def test_normalised_rows_do_not_blind_the_whole_covariance(spectra, peak):
    monitor = Monitor(window=1024, snv=True).fit(spectra(1024) + 20_000 * np.linspace(0, 1, 300))
    assert monitor.test_many(spectra(50) + 20_000 * np.linspace(0, 1, 300) + 6 * peak).outliers.mean() > 0.9
