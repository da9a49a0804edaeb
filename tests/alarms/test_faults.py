"""One fault is one alarm, which names the guilty channel."""

import copy

import numpy as np
import pytest

from rpstream import Monitor, Watcher
from tests.alarms.pages import alarms, blamed, flagged_when_probed, pages, raising, wandering
from tests.monitor.streams import Plant


def loaded(rng, n, d=8, noise=0.2):
    """What the channels of a machine under a changing load should read, and what they do."""
    true = 80 + np.outer(12 * wandering(rng, n), np.linspace(0.6, 1.4, d))
    return true, true + rng.normal(0, noise, true.shape)


@pytest.mark.parametrize("policy", ["adapt", "hold"])
def test_an_alarm_stands_while_its_fault_lasts(policy):
    rows = Plant()(3400)
    rows[2200:2900, 5] += 15
    raised, cleared = alarms(rows, on_shift=policy)
    assert (raised["state"], cleared["state"], cleared["cause"]) == ("raised", "cleared", "recovered")
    assert 2200 <= raised["row"] < 2208 and 2900 <= cleared["row"] < 3000 and blamed([raised]) == [5]


def test_a_change_that_stays_is_adopted_unless_the_policy_forbids_it():
    rows = Plant()(5500)
    rows[2000:, 5] += 15
    raised, cleared = alarms(rows)
    assert cleared["cause"] == "adopted" and cleared["row"] - raised["row"] >= 1000
    assert [event["state"] for event in alarms(rows, on_shift="hold")] == ["raised"]


def test_a_step_late_in_a_stream_is_one_alarm_and_its_return_none():
    rows = Plant()(30_000)
    rows[18_000:25_000, 5] += 15
    assert [(event["row"] // 1000, event.get("cause")) for event in alarms(rows)] == [(18, None), (19, "adopted")]


def test_a_gross_fault_pages_however_often_the_alarm_has_escalated():
    rows = Plant(d=12)(3200)
    for j, start in enumerate(range(2000, 3000, 200)):
        rows[start:, j] += 200 - 10 * j
    assert blamed(alarms(rows, on_shift="hold")) == [0, 1, 2, 3, 4]


def test_a_small_second_fault_pages_in_the_end():
    rows = Plant(d=12)(3000)
    rows[2000:, 0] += 30
    rows[2150:, 7] += 2
    assert blamed(alarms(rows, on_shift="hold")) == [0, 7]


def test_accepting_a_change_clears_its_alarm_for_good():
    rows, watcher = Plant()(3500), Watcher(Monitor(on_shift="hold"))
    rows[2000:, 5] += 15
    watcher.update(rows[:2200])
    watcher.monitor.accept()
    assert [e["cause"] for e in watcher.update(rows[2200:]) if e["kind"] == "alarm"] == ["accepted"]


def test_an_alarm_gives_the_reading_the_expected_value_and_the_start(rng):
    true, rows = loaded(rng, 3000)
    rows[2600:2800, 6] -= 4
    (page,) = pages(alarms(rows))
    worst = page["channels"][0]
    assert worst["channel"] == 6 and worst["deviation"] < -5 and abs(page["first_row"] - 2600) <= 4
    assert worst["expected"] - worst["value"] == pytest.approx(4, abs=1)
    assert worst["expected"] == pytest.approx(true[page["row"], 6], abs=3)


def test_a_creep_that_the_window_follows_pages_while_it_is_within_the_channel_s_range(rng):
    _, rows = loaded(rng, 6000)
    rows[4000:, 3] += np.arange(2000) / 1000
    first = pages(alarms(rows))[0]
    assert blamed([first]) == [3] and 4000 < first["row"] < 4700 and "offset" in first["reasons"]


def test_a_load_that_slowly_doubles_pages_though_the_channels_keep_their_relations(rng):
    load = 50 + 4 * wandering(rng, 5000, 0.9) + 50 * np.clip((np.arange(5000) - 4000) / 600, 0, 1)
    events = alarms(np.outer(load, [1, 0.8, 1.5, 0.3]) + rng.normal(0, 0.5, (5000, 4)))
    assert not pages(events, 1000, 4000) and pages(events, 4000, 4250)


def test_a_fault_pages_before_the_long_memory_has_limits():
    rows = Plant()(140)
    rows[100:, 3] += 40
    assert blamed(alarms(rows), 100, 108) == [3]


def test_a_probe_that_slowly_loses_its_gain_is_named(rng):
    hours = np.arange(24 * 6 * 26) / 6
    heat = 25 * np.clip(np.sin(2 * np.pi * hours / 24), 0, None) * np.clip(0.7 + 0.2 * wandering(rng, len(hours)), 0, 1)
    air = 12 + 3 * wandering(rng, len(hours), 0.997)
    rows = np.c_[heat, air, np.outer(air + heat, np.ones(4))] + rng.normal(0, 0.3, (len(hours), 6))
    rows[:, 4] -= heat * np.clip(hours / 24 - 21, 0, None) / 20
    events = alarms(rows)
    assert not pages(events, 6 * 24 * 8, 6 * 24 * 21) and blamed(events, 6 * 24 * 21)[0] == 4


@pytest.mark.parametrize("policy", ["adapt", "frozen"])
def test_the_sudden_end_of_a_slow_fault_does_not_page(policy, spectra, peak):
    rows, watcher = spectra(1000), Watcher(Monitor(on_shift=policy, channels=range(1000, 1300)).fit(spectra(2000)))
    rows[100:500] += np.outer(np.linspace(0, 60, 400), peak)
    events = [event for event in watcher.update(rows) if event["kind"] == "alarm"]
    assert not pages(events, 500) and events[-1]["cause"] == "recovered"
    assert any(band["first"] <= 1099 and band["last"] >= 1101 for band in events[0]["bands"])


def test_a_fault_that_flaps_is_one_alarm(rng):
    rows = Plant()(4500)
    for start in 2000 + np.cumsum(rng.integers(25, 55, 48)):
        rows[start : start + 5, 7] -= 14
    events = alarms(rows)
    assert 1 <= len(pages(events)) <= 3 and set(blamed(events)) == {7}


@pytest.mark.parametrize("policy", ["adapt", "hold", "frozen"])
@pytest.mark.parametrize("seed", range(3))
def test_a_second_fault_pages_during_the_first(policy, seed):
    rows = Plant(seed, 8)(1900)
    rows[1200:, 0] -= 25
    rows[1600:, 5] += 40
    events = alarms(rows, on_shift=policy)
    assert blamed(events, 1200, 1220) == [0] and blamed(events, 1600, 1620) == [5]


def test_the_fifth_coming_of_a_rare_fault_pages():
    rows, starts = Plant()(8400), range(2000, 8400, 1300)
    for start in starts:
        rows[start : start + 80, 9] += 16
    events = alarms(rows)
    assert [blamed(events, start, start + 80) for start in starts] == [[9]] * 5


def test_a_channel_pages_each_time_that_it_sticks(rng):
    rows = rng.standard_normal((2400, 5))
    for start in (500, 1100, 1700):
        rows[start : start + 150, 2] = rows[start, 2]
    found = [(page["reasons"], page["row"] // 100) for page in pages(alarms(rows))]
    assert found == [(["flat"], 5), (["flat"], 11), (["flat"], 17)]


def test_a_channel_that_goes_quiet_pages():
    rows = Plant()(2800)
    rows[2200:, 4] /= 25
    first = pages(alarms(rows))[0]
    assert blamed([first]) == [4] and "quiet" in first["reasons"] and first["row"] < 2400


def test_a_point_off_a_curved_characteristic_is_flagged(rng):
    speed = np.clip(9 + 3 * wandering(rng, 7000, 0.96), 0, None)
    power = np.clip(speed, 3, 12) ** 3
    rows = np.c_[speed, power, np.minimum(speed, 11), np.maximum(speed, 12)] + rng.normal(
        0, [0.1, 12, 0.1, 0.1], (7000, 4)
    )
    places = 5000 + np.flatnonzero(power[5000:] > 700)[::25]
    flags, caught = flagged_when_probed(Monitor(), rows, places, lambda row: row * [1, 0.6, 1, 1])
    assert caught > 0.7 and flags[4000:].mean() < 0.005


def test_skewed_channels_do_not_hide_a_spike_in_another(rng):
    rows = np.c_[Plant(d=8)(5000), rng.lognormal(1, 1, (5000, 4))]
    flags, caught = flagged_when_probed(Monitor(), rows, range(2000, 5000, 100), raising(2, 10))
    assert caught >= 0.9 and flags[2000:].mean() < 0.004


def test_valves_do_not_hide_a_trip_bit(rng):
    valves = np.cumsum(rng.random((2000, 5)) < 0.05, axis=0) % 2
    rows = np.c_[Plant(d=8)(2000), valves, np.zeros(2000)]
    assert flagged_when_probed(Monitor(), rows, range(1000, 2000, 50), raising(13, 1))[1] >= 0.95


def test_a_higher_sensitivity_loses_no_fault(rng):
    _, rows = loaded(rng, 3400)
    sizes, caught = np.geomspace(0.05, 1.5, 14), []
    for word in ("lowest", "low", "normal", "high", "highest"):
        watcher = Watcher(Monitor(sensitivity=word))
        watcher.update(rows[:3000])
        faults = [rows[3000:] + size * np.eye(8)[2] for size in sizes]
        caught.append([bool(pages(copy.deepcopy(watcher).update(fault))) for fault in faults])
    assert (np.diff(np.array(caught, int), axis=0) >= 0).all() and 0 < sum(caught[0]) < sum(caught[-1]) < len(sizes)


def test_a_fault_that_was_held_is_adopted_at_once_when_the_monitor_is_told_to_adapt(rng):
    rows = rng.standard_normal((9000, 2)) @ rng.standard_normal((2, 8)) + 0.1 * rng.standard_normal((9000, 8))
    rows[3000:, 4] += 3
    monitor = Monitor(on_shift="hold")
    monitor.update_many(rows[:8000])
    assert [n.details["state"] for n in monitor.notices() if n.kind == "alarm"] == ["raised"]
    monitor.retune(on_shift="adapt")
    monitor.update_many(rows[8000:8200])
    assert [n.details["cause"] for n in monitor.notices() if n.kind == "alarm"] == ["adopted"]


def test_an_alarm_that_stands_at_the_end_is_told_at_its_peak_so_far(rng):
    rows = rng.standard_normal((3500, 2)) @ rng.standard_normal((2, 8)) + 0.1 * rng.standard_normal((3500, 8))
    rows[3000:, 4] += np.linspace(3, 4.5, 500)
    watcher = Watcher(Monitor())
    watcher.update(rows)
    [worst] = [event["channels"][0] for event in watcher.finish() if event["kind"] == "alarm"]
    assert worst["channel"] == 4 and worst["value"] - worst["expected"] == pytest.approx(4.5, abs=0.2)
