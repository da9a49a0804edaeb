import numpy as np

from rpstream import Monitor
from rpstream.monitor.blame import blame
from rpstream.monitor.internal import Internal


def test_a_row_that_moved_as_a_whole_is_not_blamed_on_its_constant_channels():
    deviations = -20 - 60 * np.exp(-0.5 * ((np.arange(200, dtype=np.float32) - 70) / 6) ** 2)
    deviations[190:] = 3e8
    found = blame(deviations, range(200), True)
    assert found["whole_row"] is True
    assert found["channels"][0] == {"channel": 70, "deviation": -80}
    assert found["bands"][0]["first"] < 70 < found["bands"][0]["last"]
    assert all(band["deviation"] < 0 for band in found["bands"])


def test_a_constant_channel_that_moves_alone_is_blamed(rng):
    deviations = rng.standard_normal(200, dtype=np.float32)
    deviations[190] = 3e8
    assert blame(deviations, range(200), False) == {"channels": [{"channel": 190, "deviation": 3e8}]}


def test_a_collapsed_spectrum_is_low_throughout_and_a_giant_spike_stands_alone(spectra):
    rows = spectra(300) + 5000
    rows[:, -10:] = 0
    monitor, spiked = Monitor(channels=np.arange(300.0)).fit(rows), rows[0] + 1e7 * np.eye(300)[120]
    collapse, spike = map(Internal(monitor).blame, monitor.test_many([np.ones(300), spiked]).deviations)
    assert collapse["whole_row"] and all(part["deviation"] < 0 for part in collapse["channels"] + collapse["bands"])
    assert "whole_row" not in spike and [part["channel"] for part in spike["channels"]] == [120]
