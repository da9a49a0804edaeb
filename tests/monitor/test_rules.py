"""What an engineer says of a channel."""

import numpy as np
import pytest

from rpstream import InputError, Monitor
from tests.monitor.streams import Plant, incidents, is_sharp, spiked, told

WIDTHS = pytest.mark.parametrize("d", [4, 100])


@WIDTHS
def test_an_invalid_reading_is_a_missing_one_and_is_told_once(d):
    plant = Plant(d=d)
    monitor, rows = plant.monitor(rules={1: {"valid": (-100, 100)}}), plant(600)
    rows[::7, 1] = rows[100:, 1] = 32767
    assert monitor.update_many(rows).outliers.sum() <= 3 and monitor.test_many(spiked(rows[:50], 15, 0)).outliers.all()
    assert [notice.kind for notice in told(monitor)] == ["flat"]


@WIDTHS
@pytest.mark.parametrize("policy", ["adapt", "hold"])
@pytest.mark.parametrize(("rule", "harmful"), [({"least": 40}, 70), ({"direction": "down"}, -15)], ids=str)
def test_a_lasting_harmless_move_is_silent_and_hides_nothing(rule, harmful, policy, d):
    plant = Plant(d=d)
    monitor = plant.monitor(on_shift=policy, rules={1: rule})
    assert monitor.test_many(spiked(plant(50), harmful)).outliers.all()
    assert not incidents(monitor.update_many(spiked(plant(1500), 20)).outliers)
    assert monitor.test_many(spiked(spiked(plant(50), 20), 15, 0)).outliers.all()
    assert not incidents(monitor.update_many(plant(600)).outliers) or "direction" in rule  # where the way back matters
    assert not told(monitor, "shift", "dull") or "direction" in rule


@WIDTHS
def test_a_counter_may_reset_wrap_and_miss_readings_but_not_burst(d):
    plant = Plant(d=d)
    rows = plant(2000)
    rows[1900, 1] += 25
    rows[:, 1] = np.cumsum(rows[:, 1] + 20) % 4096
    rows[1000:, 1] = (rows[1000:, 1] - rows[1000, 1]) % 4096
    rows[5::13, 1] = rows[1200:1220, 1] = np.nan
    flagged = Monitor(rules={1: {"counter": True}}).update_many(rows).outliers
    assert flagged[1900] and flagged.sum() <= 7 and not incidents(flagged)


@WIDTHS
@pytest.mark.parametrize(("speed", "rule"), [(0, "period"), (0.5, "period"), (-0.5, "period"), (20, "counter")])
def test_an_angle_may_pass_north_and_turn_full_circles(speed, rule, d):
    plant = Plant(d=d)
    rows = plant(3000)
    rows[2900, 1] += 120
    rows[:, 1] = (rows[:, 1] + speed * np.arange(3000)) % 360
    flagged = Monitor(rules={1: {rule: 360 if rule == "period" else True}}).update_many(rows).outliers
    assert flagged[2900] and flagged[800:2900].sum() <= 8 and not incidents(flagged[800:2900])


def test_a_name_overrides_a_pattern():
    plant, names = Plant(d=3), ["flow", "temp a", "temp b"]
    monitor = plant.monitor(channels=names, rules={"temp b": {"least": 1}, "temp*": {"least": 50}})
    assert not monitor.test_many(spiked(plant(20), 20)).outliers.any()
    assert monitor.test_many(spiked(plant(20), 20, 2)).outliers.all()
    assert monitor.detection_limits()[1] == 50 and is_sharp(monitor, plant(50), 70)


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"flwo": {"least": 1}}, "nearest is 'flow'"),
        ({"flow": {"lest": 1}}, "nearest is 'least'"),
        ({2: {"least": 1}}, "matches none"),
        ({"flow": 3}, "must be a mapping"),
        ({"flow": {"valid": (2, 1)}}, "lower first"),
        ({"flow": {"valid": (0, np.nan)}}, "two numbers"),
        ({"flow": {"least": -1}}, "least"),
        ({"flow": {"direction": "left"}}, "direction"),
        ({"flow": {"counter": "yes"}}, "true or false"),
        ({"*": {"counter": True}, "flow": {"period": 360}}, "takes no period"),
        ({"flow": {"period": 360, "least": 180}}, "half its period"),
    ],
)
def test_a_senseless_rule_is_refused(rules, words):
    with pytest.raises(InputError, match=words):
        Monitor(channels=["flow", "temp"], rules=rules)
