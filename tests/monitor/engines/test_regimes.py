"""Streams that leave normal and come back, or that have several normals."""

import numpy as np
import pytest

from rpstream import Monitor
from tests.monitor.streams import Plant, by_the_window, incidents, is_sharp, spiked, standings, story, told


@pytest.fixture(params=[(1, 8, 0), (2, 70, 0.02)], ids=["narrow", "wide with gaps"])
def plant(request):
    return Plant(*request.param)


@pytest.mark.parametrize("length", [10, 100])
def test_a_glitch_leaves_no_scar(plant, length):
    monitor = plant.monitor()
    monitor.update_many(spiked(plant(length), 32767))
    assert monitor.update_many(plant(20)).outliers[2:].sum() == 0 and is_sharp(monitor, plant(100))


def test_a_long_fault_ranks_high_and_its_end_is_a_return(plant):
    monitor = plant.monitor(2000)
    usual, fault = monitor.update_many(plant(200)), monitor.update_many(spiked(plant(600), 20))
    assert fault.outliers[:8].all() and fault.outliers[20:].mean() < 0.02 and set(fault.regimes[8:]) == {2}
    assert np.mean(fault.scores > np.quantile(usual.scores, 0.95)) > 0.95
    assert not incidents(monitor.update_many(plant(100)).outliers)
    assert story(monitor) == [("shift", 2), ("returned", 1)] and standings(monitor) == ["routine", "new"]


def test_a_long_stay_makes_a_regime_routine(plant):
    monitor = plant.monitor()
    monitor.update_many(plant(1100, 1))
    assert story(monitor) == [("shift", 2), ("stay", 2)]


def test_grades_in_rotation_become_routine_and_stay_sharp(plant):
    monitor = Monitor()
    rounds = [len(incidents(by_the_window(monitor.update_many(plant.grades(range(5), 100))))) for _ in range(5)]
    assert rounds == [4, 4, 4, 0, 0] and standings(monitor) == ["routine"] * 5
    assert all(is_sharp(monitor, plant(100, grade), 15) for grade in range(5))


@pytest.mark.parametrize("first", ["on", "off"])
def test_a_pump_that_rests_at_zero_stops_raising_incidents(plant, first):
    monitor = Monitor()
    monitor.update_many(plant(100 * (first == "on"), 1))
    cycles = [monitor.update_many(np.r_[np.zeros((90, plant.d)), plant(60, 1)]).outliers for _ in range(9)]
    assert not incidents(np.concatenate(cycles[5:])) and is_sharp(monitor, plant(100, 1), 15)
    news = story(monitor)
    assert len(monitor.regimes()) == 2 and ("clipped", None) not in news
    assert set(news[-2:]) == {("returned", 1), ("returned", 2)} and news.count(("returned", 2)) >= 5


def test_a_noisier_regime_does_not_excuse_the_faults_of_a_calm_one(plant):
    monitor = plant.monitor()
    cycles = [by_the_window(monitor.update_many(np.r_[5 * plant(200), plant(200)])) for _ in range(5)]
    assert standings(monitor) == ["routine"] * 2 and not incidents(np.concatenate(cycles[3:]))
    assert is_sharp(monitor, plant(100))


@pytest.mark.parametrize("policy", ["hold", "frozen"])
def test_only_the_user_makes_a_regime_routine(plant, policy):
    monitor = plant.monitor(on_shift=policy)
    for stay in (100, 100, 100, 100, 1200):
        assert monitor.update_many(plant(60)).outliers.sum() <= 2 and monitor.update_many(plant(stay, 1)).outliers.all()
    assert standings(monitor) == ["routine", "new"]
    monitor.accept()
    assert not incidents(monitor.update_many(plant.grades([1, 0, 1], 60)).outliers)


@pytest.mark.parametrize("rows", [3, 6, 12])
@pytest.mark.parametrize("course", [lambda t: np.minimum(t, 1), lambda t: 1 - np.exp(-4 * t)], ids=["even", "settling"])
def test_the_way_between_routine_regimes_is_no_incident(plant, course, rows):
    monitor, there = plant.fitted(), course(np.arange(1, 61) / (rows + 1))
    shares = np.tile(np.r_[there, 1 - there], 2)
    assert not incidents(monitor.update_many(plant(240) + np.outer(shares, plant.levels[1])).outliers)
    assert story(monitor) == [("returned", 1), ("returned", 2)] * 2


@pytest.mark.parametrize("rows", [1, 4])
def test_a_lasting_blend_is_an_incident(plant, rows):
    shares = np.minimum(np.arange(1, 31) / rows, 1) / 2
    assert incidents(plant.fitted().update_many(plant(30) + np.outer(shares, plant.levels[1])).outliers)


def test_fit_finds_grades_and_not_scattered_outliers(plant):
    rows = plant.grades([0, 1, 0, 2, 0, 1, 2], 80)
    rows[5::40] = plant(14, 3)
    monitor = Monitor(600, on_shift="frozen").fit(rows)
    assert standings(monitor) == ["routine"] * 3 and all(is_sharp(monitor, plant(100, g), 15) for g in range(3))
    assert monitor.test_many(np.r_[plant(20, 3), plant(20) + plant.levels[1] / 2]).outliers.all()


def test_a_daily_cycle_is_normal(plant):
    cycle = np.outer(np.sin(np.arange(4320) * 2 * np.pi / 720), plant.levels[1])
    assert not incidents(Monitor().update_many(plant(4320) + cycle).outliers[1440:])


def test_the_start_of_a_recurring_batch_stops_being_a_shift():
    plant, monitor, t = Plant(1, 8), Monitor(), np.arange(400) / 400
    course = np.outer(2 * t**2, plant.levels[1]) + np.outer(np.sin(np.pi * t), plant.levels[2])
    starts = np.array([monitor.update_many(plant(400) + course).outliers[:8] for _ in range(12)])
    assert starts[1].all() and starts[6:].mean() < 0.4
    assert all(notice.row < 6 * 400 for notice in told(monitor, "shift"))


def test_a_short_fault_does_not_vouch_for_itself(plant):
    monitor = plant.monitor()
    for _ in range(8):
        assert monitor.update_many(np.r_[spiked(plant(5), 15), plant(400)]).outliers[:5].all()


def test_memory_is_bounded_and_new_regimes_are_forgotten_first():
    plant = Plant(0, 100)
    monitor, sizes = plant.fitted(), []
    for grade in range(2, 42):
        monitor.update_many(plant(80, grade))
        sizes.append(len(monitor.to_bytes()))
    assert max(sizes) < 4e6 and max(sizes[20:]) < 1.1 * max(sizes[:20])
    assert standings(monitor)[:2] == ["routine"] * 2 and len(monitor.regimes()) <= 16
    assert not incidents(monitor.update_many(plant.grades([0, 1], 60)).outliers)
