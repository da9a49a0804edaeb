import numpy as np

from rpstream import Monitor


def test_a_channel_that_starts_to_switch_between_two_levels_is_told_once_and_adopted(rng):
    rows, monitor = rng.standard_normal((2000, 12)), Monitor()
    rows[800:, 4] += 30 * (rng.random(1200) < 0.35)
    flagged = monitor.update_many(rows).outliers
    (shift,) = [notice for notice in monitor.notices() if notice.kind == "shift"]
    assert 800 < shift.row < 950 and shift.details["channels"][0]["channel"] == 4
    assert flagged[1000:].mean() < 0.01
    assert monitor.test(rows[-1] + 12 * np.eye(12)[7]).outlier


def test_as_many_spikes_in_any_channel_are_no_regime(spectra, rng):
    rows, monitor = spectra(1000), Monitor()
    struck = np.flatnonzero(rng.random(1000) < 0.3)
    rows[struck, rng.integers(300, size=len(struck))] += 200
    monitor.update_many(rows)
    assert len(monitor.regimes()) == 1
