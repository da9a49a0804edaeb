import numpy as np
import pytest

from tests.monitor.streams import Plant, told


@pytest.mark.parametrize("d", [8, 100])
def test_growing_noise_is_told_at_threefold_and_as_it_doubles(d):
    plant = Plant(d=d)
    monitor, rows = plant.monitor(), plant(8000)
    before = monitor.detection_limits()[1]
    rows[:, 1] += np.geomspace(0.5, 20, 8000) * plant.rng.standard_normal(8000)
    monitor.update_many(rows)
    named = [notice.details["channels"][0] for notice in told(monitor, "dull")]
    growth = np.array([channel["deviation"] for channel in named if channel["channel"] == 1])
    assert len(growth) >= 2 and 3 <= growth[0] < 5 and (growth[1:] > 1.5 * growth[:-1]).all()
    assert monitor.detection_limits()[1] > 0.8 * growth[-1] * before


def test_a_steady_stream_is_never_dull():
    plant = Plant(missing=0.05)
    monitor = plant.monitor()
    monitor.update_many(plant(10_000))
    assert not told(monitor)
