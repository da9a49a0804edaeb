"""Commands, stops, codes, the clock, and tags that change."""

import numpy as np
import pytest

from rpstream import Monitor, Watcher
from tests.alarms.pages import alarms, blamed, flagged_when_probed, pages, raising, wandering
from tests.monitor.streams import Plant

INPUT = {0: {"input": True}}


def fan(rng, speeds):
    speed = np.repeat(speeds, rng.integers(40, 80, len(speeds)))
    return np.c_[speed, 3 * speed, speed**2 / 50, speed**3 / 5e3] + rng.normal(0, [0, 1, 0.5, 0.5], (len(speed), 4))


def test_an_input_explains_the_others_and_is_never_blamed(rng):
    rows = fan(rng, rng.uniform(25, 95, 80))
    rows[3800:4000, 1] *= 0.8
    events = alarms(rows, rules=INPUT)
    assert not pages(events, 1500, 3800) and blamed(events, 3800, 3900)[0] == 1
    assert all(part["channel"] != 0 for event in events for part in event["channels"])


def test_an_input_that_goes_where_it_has_never_been_does_not_page(rng):
    rows = fan(rng, np.r_[rng.uniform(25, 70, 60), 95, 100, 50, 60])
    assert not pages(alarms(rows, rules=INPUT), 1500)


def test_a_stopped_machine_is_neither_judged_nor_learned(rng):
    rows, stopped = np.c_[np.full(5000, 1450.0), Plant(d=8)(5000)], np.arange(5000) % 1000 >= 700
    rows[stopped] = np.c_[np.zeros(1500), rng.normal(0, 40, (1500, 8))]
    rules = {0: {"running": (100, np.inf)}}
    assert not pages(alarms(rows, rules=rules))
    assert ((np.array(Monitor(rules=rules).update_many(rows).statuses) == "idle") == stopped).all()
    assert flagged_when_probed(Monitor(rules=rules), rows, range(1000, 5000, 1000), raising(3, 12))[1] == 1


def test_a_code_that_was_never_seen_pages_though_it_lies_between_known_ones(rng):
    rows = np.c_[np.repeat(rng.choice([0, 100, 7], 200), 12), Plant(d=8)(2400)]
    rows[2000:2005, 0] = 8
    (page,) = pages(alarms(rows, rules={0: {"states": True}}))
    assert (page["row"], page["reasons"], page["channels"][0]["value"]) == (2000, ["state"], 8)


def test_a_counter_that_reads_zero_once_has_not_been_reset(rng):
    rows, dips = np.c_[9000 + np.cumsum(rng.normal(3, 0.3, 2000)), Plant(d=6)(2000)], np.arange(800, 2000, 150)
    rows[dips, 0] = 0
    assert not Monitor(rules={0: {"counter": True}}).update_many(rows).outliers[dips + 1].any()


def with_job(hours_of_day, first_day="2026-01-05", days=34):
    """Ten-minute rows, in which a job runs for an hour from each of `hours_of_day(day)`."""
    rows, steps = Plant(d=8)(144 * days), np.arange(144 * days)
    for day in range(days):
        for hour in hours_of_day(day):
            rows[144 * day + 6 * hour :][:6, :3] += 14
    return rows, np.datetime64(first_day, "s").astype(float) + 600.0 * steps


@pytest.mark.parametrize(("hours", "at"), [([], 3), ([3, 15], 15)], ids=["fails to come", "comes at the wrong hour"])
def test_a_job_pages_when_it(hours, at):
    rows, times = with_job(lambda day: hours if day == 32 else [3])
    (page,) = pages(alarms(rows, times), 144 * 16)
    assert 0 <= page["row"] - (144 * 32 + 6 * at) < 6 and "schedule" in page["reasons"] and blamed([page])[0] < 3
    assert not pages(alarms(rows), 144 * 16)  # the same rows without their times


def test_summer_time_does_not_page():
    assert not pages(alarms(*with_job(lambda day: [3 if day < 28 else 2], "2026-03-01")), 144 * 16)


def test_a_weekly_job_pages_when_it_fails_to_come():
    rows, times = with_job(lambda day: range(6, 18) if day % 7 == 2 and day < 84 else [], days=88)
    assert [page["row"] // 144 for page in pages(alarms(rows, times), 144 * 60)] == [86]


def test_a_new_tag_is_tested_in_time_and_the_others_throughout():
    rows, monitor = Plant(d=8)(2400), Monitor(channels=list("abcdefg"))
    monitor.update_many(rows[:1500, :7])
    monitor.add_channels(["h"])
    assert monitor.test(raising(1, 15)(rows[1500])).outlier
    flags, caught = flagged_when_probed(monitor, rows[1500:], range(400, 900, 25), raising(7, 15))
    assert flags.mean() < 0.01 and caught >= 0.9


def test_a_new_tag_pages_nobody_and_gets_an_expected_value(rng):
    load = 10 * wandering(rng, 6000)
    rows, watcher = np.outer(load, [1, 2, 3, 4, 5]) + rng.normal(0, 0.3, (6000, 5)), Watcher()
    watcher.update(rows[:2000, :4])
    watcher.monitor.add_channels([4])
    events = [event for event in watcher.update(rows[2000:5999]) if event["kind"] == "alarm"]
    assert not pages(events) and watcher.monitor.expected(rows[-1] * [1, 1, 1, 1, 0])[4] == pytest.approx(
        5 * load[-1], abs=3
    )


def test_a_renamed_tag_keeps_its_rule_and_its_model():
    rows = Plant(d=4)(1100)
    renamed, plain = (Monitor(channels=["T1", "T2", "P", "F"], rules={"T*": {"least": 50}}) for _ in range(2))
    renamed.update_many(rows[:1000]), plain.update_many(rows[:1000])
    renamed.rename({"T1": "inlet"})
    rows[1050, 0] += 30
    assert renamed.channels[0] == "inlet" and list(renamed.update_many(rows[1000:])) == list(
        plain.update_many(rows[1000:])
    )


def test_a_replaced_sensor_is_relearned_with_no_page_and_then_tested():
    rows, watcher = Plant(d=8)(3400), Watcher()
    rows[2000:, 2] += 30
    rows[3200:, 2] += 15
    watcher.update(rows[:2000])
    watcher.monitor.relearn([2])
    (page,) = pages([event for event in watcher.update(rows[2000:]) if event["kind"] == "alarm"])
    assert blamed([page], 3200, 3210) == [2]
