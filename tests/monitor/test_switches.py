"""Each of the window's mechanisms can be switched off, and that changes what a monitor says."""

import numpy as np
import pytest

from rpstream import Monitor
from rpstream.monitor.switches import ON
from tests.monitor.streams import Plant

NAMES = ON.__slots__[ON.__slots__.index("sequential_check") :]


def said():
    """On streams that call on all of them."""
    plant, rng = Plant(1, 8), np.random.default_rng(0)
    narrow = rng.standard_t(3, (1500, 8))
    narrow[:, :2], narrow[:, 2] = narrow[:, :2].cumsum(axis=0), rng.random(1500) < 0.05
    narrow[900::10, 5] += 16
    wide = rng.standard_normal((600, 80)).cumsum(axis=1) + np.outer(np.arange(600) / 10, rng.standard_normal(80))
    wide += 100 * (rng.random(wide.shape) < 0.01)
    wide[500:] *= np.linspace(1, 3, 100)[:, None]
    ramp = plant(40) + np.outer(np.minimum(np.arange(40) / 6, 1), plant.levels[1])
    nested = np.concatenate([size * plant(200) for size in (1, 5) * 5])
    small = rng.standard_normal((800, 40))
    small[600, 10:20] += 4
    small[700:, 30] += 3
    monitors = [Monitor(false_alarm_rate=0.01), Monitor(), Monitor(), Monitor(), plant.fitted()]
    runs = [*map(Monitor.update_many, monitors, (narrow, wide, nested, small, ramp)), Monitor().update_many(narrow)]
    runs.append(Monitor(on_shift="frozen").fit(plant(30)).test_many(3 * plant(50)))
    limits = [monitor.detection_limits().tolist() for monitor in monitors]
    return [(verdict.score, verdict.reasons, verdict.regime) for verdicts in runs for verdict in verdicts], limits


@pytest.fixture(scope="module")
def with_all_on():
    return said()


@pytest.mark.parametrize("name", NAMES)
def test_a_switch_changes_verdicts_and_breaks_nothing(name, with_all_on, monkeypatch):
    monkeypatch.setattr(ON, name, False)
    without = said()
    assert without != with_all_on and np.isfinite([score for score, *_ in without[0]]).all()
