"""A retune takes effect on the next row, and keeps what was learned."""

import itertools

import numpy as np
import pytest

from rpstream import InputError
from tests.monitor.streams import Plant, by_the_window, incidents, is_sharp, spiked, standings, told


def test_the_rate_moves_the_limits_of_every_regime():
    plant = Plant()
    monitor, rows = plant.fitted(), [plant(2000, grade) for grade in (0, 1)]
    monitor.retune(false_alarm_rate=0.05)
    assert 0.015 < monitor.test_many(rows[0]).outliers.mean() < 0.1
    assert 0.015 < monitor.update_many(rows[1]).outliers[:500].mean() < 0.1
    monitor.retune(false_alarm_rate=1e-5)
    assert monitor.update_many(plant(2000, 1)).outliers.sum() <= 2 and not told(monitor, "dull")


@pytest.mark.parametrize(("before", "after"), list(itertools.permutations(["adapt", "hold", "frozen"], 2)))
def test_the_policy_changes_in_the_midst_of_a_shift(before, after):
    plant = Plant()
    monitor = plant.monitor(on_shift=before)
    monitor.update_many(plant(100, 1))
    monitor.retune(on_shift=after)
    flagged = monitor.update_many(plant(200, 1)).outliers.mean()
    assert flagged < 0.03 if after == "adapt" else flagged == 1
    assert not incidents(by_the_window(monitor.update_many(plant(300)))) and is_sharp(monitor, plant(100))


@pytest.mark.parametrize("policy", ["adapt", "frozen"])
@pytest.mark.parametrize("d", [8, 100])
@pytest.mark.parametrize("muted_for", [20, 1500])
def test_a_muted_channel_is_silent_and_comes_back(muted_for, d, policy):
    plant = Plant(d=d)
    monitor = plant.monitor(on_shift=policy)
    monitor.retune(exclude=[1])
    assert monitor.update_many(spiked(plant(muted_for), 500)).outliers.sum() <= 2 + muted_for / 200
    assert np.isinf(monitor.detection_limits()[1]) and monitor.test_many(spiked(plant(50), 15, 0)).outliers.all()
    monitor.retune(exclude=[])
    assert not incidents(monitor.update_many(plant(400)).outliers) and is_sharp(monitor, plant(100))
    assert not told(monitor)


@pytest.mark.parametrize("policy", ["adapt", "frozen"])
@pytest.mark.parametrize("rule", [{"counter": True}, {"period": 360}], ids=str)
def test_a_counter_or_an_angle_is_declared_late(rule, policy):
    plant = Plant()
    rows = plant(1400)
    rows[:, 1] = np.cumsum(rows[:, 1] + 20) % 15_000 if "counter" in rule else rows[:, 1] % 360
    monitor = plant.monitor(0, on_shift=policy)
    monitor.update_many(rows[:700])
    monitor.retune(rules={1: rule})
    assert not incidents(monitor.update_many(rows[700:-1]).outliers)
    assert not monitor.test(rows[-1]).outlier and monitor.test(spiked(rows[-1:], 20)[0]).outlier


def test_a_rule_comes_and_goes():
    plant = Plant()
    monitor, rows = plant.fitted(), spiked(plant(50), 20)
    monitor.retune(rules={1: {"least": 40}})
    assert monitor.update_many(rows).outliers.sum() <= 1
    monitor.retune(rules={})
    assert monitor.test_many(rows).outliers.all() and standings(monitor) == ["routine"] * 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"exclude": []}, "excluded from the start"),
        ({"rules": {}}, "must stay one"),
        ({"rules": {"x": {"least": 1}}}, "matches none"),
        ({"on_shift": "melt"}, "on_shift"),
        ({"exclude": range(20)}, "leave 0 of 20"),
    ],
)
def test_a_refused_retune_changes_nothing(change, words):
    monitor = Plant().monitor(100, exclude=[0], rules={5: {"counter": True}})
    before = monitor.to_bytes()
    with pytest.raises(InputError, match=words):
        monitor.retune(false_alarm_rate=0.01, **change)
    assert monitor.to_bytes() == before
