import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rpstream import InputError
from rpstream.formats import Readings

TAGS = ["a", "b", "c"]
READING = st.tuples(st.integers(0, 200), st.sampled_from(TAGS), st.integers(0, 99), st.booleans())


def taken(readings, until):
    return [[time, *row] for times, rows in readings.take(until) for time, row in zip(times, rows, strict=True)]


def obvious_rows(readings, every, hold, until):
    rows = []
    for now in range(0, until + 1, every):
        last = {tag: (time, value, good) for time, tag, value, good in readings if time <= now}
        cells = [last.get(tag, (0, 0, False)) for tag in TAGS]
        row = [value if good and now - time <= hold else math.nan for time, value, good in cells]
        if not np.isnan(row).all():
            rows.append([now, *row])
    return rows


@given(st.lists(READING, max_size=30), st.integers(1, 20), st.sampled_from([0, 3, 25, math.inf]), st.booleans())
def test_rows_are_the_obvious_ones_live_in_bulk_and_across_restarts(some, every, hold, restarts):
    some.sort(key=lambda reading: reading[0])
    live, bulk, rows = Readings(every, hold, TAGS), Readings(every, hold, TAGS), []
    for time, tag, value, good in some:
        rows += taken(live, time - 0.5)
        live.put(time, tag, value, good=good)
        bulk.put_many([time], [bulk.column(tag)], [value if good else math.nan])
        if restarts:
            state, live = json.loads(json.dumps(live.state(), allow_nan=False)), Readings(every, hold)
            live.restore(state)
    assert_array_equal(rows + taken(live, 250), obvious_rows(some, every, hold, 250))
    assert_array_equal(taken(bulk, 250), obvious_rows(some, every, hold, 250))


def test_a_late_reading_counts_for_the_next_row_unless_it_is_outdated():
    readings = Readings(10, 100)
    readings.put(8, "a", 1)
    assert taken(readings, 10) == [[10, 1]]
    readings.put(5, "a", 2)
    readings.put(5, "b", 3)
    assert taken(readings, 20) == [[20, 1, 3]]


def test_nothing_stands_after_a_lost_connection():
    readings = Readings(1, math.inf)
    readings.put(0, "a", 1)
    assert len(taken(readings, 4)) == 5
    readings.forget()
    assert taken(readings, 1e12) == []


def test_readings_on_the_dot_of_a_fine_interval_keep_their_rows():
    readings, times = Readings(0.1, 0), 1_772_409_600 + np.arange(1000) / 10
    readings.put_many(times, np.full(1000, readings.column("a")), np.arange(1000))
    assert [row[1] for row in taken(readings, times[-1])] == list(range(1000))


@pytest.mark.parametrize(("every", "hold"), [(0, 1), (math.nan, 1), (math.inf, 1), (1, -1)])
def test_an_impossible_interval_is_refused(every, hold):
    with pytest.raises(InputError, match="every must be"):
        Readings(every, hold)
