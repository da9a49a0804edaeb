import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream import Monitor
from rpstream.monitor.intake.repeats import EXPECTED, FRESH, OVERDUE, Repeats
from tests.monitor.streams import Plant, is_sharp, spiked, told


def slow_kinds(rows):
    runs, lively = [0, 0, 0, 0], False
    for i, row in enumerate(rows):
        moved = np.sum(~np.isclose(row, rows[i - 1], 0, 0, equal_nan=True))
        if moved or not i:
            runs, lively = [*runs, 0], i and moved >= max(4, len(row) // 4)
        if moved or not lively:
            yield FRESH
        else:
            runs[-1] += 1
            habit = statistics.median(runs[-4:-1])
            yield EXPECTED if habit and runs[-1] <= 1.25 * habit + 1 else OVERDUE


@given(st.integers(0, 999), st.sampled_from([3, 5, 30]), st.integers(1, 9))
def test_the_kernel_equals_its_slow_twin_in_any_batches(seed, d, batches):
    rng, repeats, found = np.random.default_rng(seed), Repeats.of(d), []
    rows = np.repeat(rng.choice([0, 1, 2, np.nan], (30, d)), rng.choice([1, 4, 5, 12], 30), axis=0)
    for part in np.array_split(rows, batches):
        kinds = repeats.kinds(part)
        found += [FRESH] * len(part) if kinds is None else kinds.tolist()
    assert found == list(slow_kinds(rows))


@pytest.mark.parametrize("start", ["fit", "update_many"])
def test_repeated_rows_are_one_observation(start):
    plant, monitor = Plant(d=100, missing=0.01), Monitor()
    getattr(monitor, start)(np.repeat(plant(400), plant.rng.integers(4, 6, 400), axis=0))
    assert is_sharp(monitor, plant(200), 10)
    monitor.update_many(np.repeat(plant(10), 5, axis=0))
    verdicts = monitor.update_many(np.repeat(np.r_[spiked(plant(2), 20), plant(5)], 5, axis=0))
    assert verdicts.outliers[:10].all() and not verdicts.outliers[10:].any() and not told(monitor)


def test_a_stuck_instrument_is_told_and_leaves_no_scar():
    plant = Plant(d=100)
    monitor = plant.monitor()
    monitor.update_many(np.repeat(plant(1), 400, axis=0))
    assert [notice.kind for notice in told(monitor)] == ["flat"]
    assert monitor.update_many(plant(200)).outliers.sum() <= 2 and is_sharp(monitor, plant(100))
