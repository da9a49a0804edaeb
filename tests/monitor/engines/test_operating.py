"""Teaching, rejecting and undoing."""

import itertools

import numpy as np
import pytest

from rpstream import InputError, Monitor
from tests.monitor.streams import Plant, incidents, is_sharp, spiked, standings, story

POLICIES = pytest.mark.parametrize("policy", ["adapt", "hold", "frozen"])


def visit(monitor, plant, grade=1):
    """The share of a visit's rows that are flagged. The stream then goes back to grade 0."""
    return monitor.update_many(np.r_[plant(60, grade), plant(60)]).outliers[:60].mean()


@POLICIES
@pytest.mark.parametrize("length", [3, 30])
def test_a_taught_purge_excuses_only_its_like(policy, length):
    plant = Plant(missing=0.02)
    monitor, purge = plant.monitor(on_shift=policy), lambda size=15: spiked(plant(length), size, slice(2, 6))
    monitor.update_many(np.r_[(seen := purge()), plant(100)])
    lesson = monitor.teach(seen)
    for _ in range(4):
        assert monitor.update_many(np.r_[purge(), plant(100)]).outliers.sum() <= 2
    assert monitor.test_many(np.r_[purge(45), spiked(purge(), 20)]).outliers.all() and is_sharp(monitor, plant(100))
    monitor.undo(lesson)
    assert monitor.update_many(purge()).outliers[:8].all() and monitor.lessons() == []


@POLICIES
def test_teaching_the_present_ends_a_shift(policy):
    plant = Plant()
    monitor = plant.monitor(on_shift=policy)
    monitor.update_many(rows := plant(50, 1))
    monitor.teach(rows)
    assert not incidents(monitor.update_many(plant(300, 1)).outliers) and story(monitor) == [
        ("shift", 2),
        ("taught", 2),
    ]


@POLICIES
@pytest.mark.parametrize("present", [0, 1])
def test_a_rejected_regime_is_flagged_and_told_every_time(policy, present):
    plant = Plant()
    monitor = plant.fitted(on_shift=policy)
    monitor.update_many(plant(40, present))
    lesson = monitor.reject(1)
    monitor.update_many(plant(60))
    monitor.notices()
    assert [visit(monitor, plant) for _ in range(5)] == [1] * 5
    assert story(monitor) == [("shift", 1), ("returned", 2)] * 5
    monitor.undo(lesson)
    assert visit(monitor, plant) < 0.05


def test_rejecting_an_adopted_regime_flags_the_next_row():
    plant = Plant()
    monitor = plant.monitor()
    monitor.update_many(plant(100, 1))
    assert monitor.reject() == monitor.reject() and monitor.update_many(plant(1200, 1)).outliers.all()


@POLICIES
@pytest.mark.parametrize("order", list(itertools.permutations(["teach", "reject"])))
@pytest.mark.parametrize("undone", [(), (0,), (1,), (0, 1), (1, 0)], ids=str)
def test_the_last_lesson_that_stands_decides(policy, order, undone):
    plant = Plant(d=8)
    monitor = plant.monitor(300, on_shift=policy)
    visit(monitor, plant)
    lessons = [monitor.teach(plant(40, 1)) if kind == "teach" else monitor.reject(2) for kind in order]
    for place in undone:
        monitor = Monitor.from_bytes(monitor.to_bytes())
        monitor.undo(lessons[place])
    last = [None, *(kind for place, kind in enumerate(order) if place not in undone)][-1]
    assert standings(monitor) == ["routine", {None: "new", "teach": "routine", "reject": "rejected"}[last]]
    flagged = visit(monitor, plant)
    assert flagged < 0.05 if last == "teach" else flagged == 1 if last or policy != "adapt" else 0.1 < flagged < 0.3


def test_what_cannot_be_done_is_refused_and_changes_nothing():
    plant = Plant()
    monitor = plant.monitor()
    before = monitor.to_bytes()
    for act, words in [
        (monitor.reject, "only routine one"),
        (lambda: monitor.reject(7), "no regime 7"),
        (lambda: monitor.undo(1), "no lesson 1"),
        (lambda: monitor.teach(np.full((3, 20), np.nan)), "no usable row"),
        (lambda: Monitor().teach(plant(3)), "warm-up"),
    ]:
        with pytest.raises(InputError, match=words):
            act()
    assert monitor.to_bytes() == before


def test_undoing_the_only_routine_regime_is_refused():
    plant = Plant()
    monitor = plant.monitor()
    monitor.update_many(rows := plant(50, 1))
    taught, rejected = monitor.teach(rows), monitor.reject(1)
    with pytest.raises(InputError, match="only routine one"):
        monitor.undo(taught)
    monitor.undo(rejected)
    monitor.undo(taught)
    assert standings(monitor) == ["routine", "new"]


def test_lessons_are_bounded():
    plant = Plant(d=3)
    monitor = plant.monitor(100)
    assert [monitor.teach(plant(100)) for _ in range(64)][-1] == 64 and monitor.lessons()[0].rows == 64
    with pytest.raises(InputError, match="64 lessons"):
        monitor.teach(plant(1))
