import json
import random

import pytest

from rpstream import InputError
from rpstream.service.config.settings import Limits
from rpstream.service.inputs.mqtt.cells import epoch_seconds
from rpstream.service.inputs.mqtt.sampling import Sampler
from rpstream.service.inputs.rows import Row

LIMITS = Limits(channels=4, name_length=32)


def sample(sampler, readings, until):
    """`readings` are (now, tag, value), and perhaps its own time. Gives the rows by the second at which they stand."""
    rows = []
    for now, tag, value, *own in readings:
        sampler.put(Row((tag,), [value], *own), now, LIMITS)
        rows += sampler.take(now)
    return {epoch_seconds(row.time): list(row.values) for row in rows + sampler.take(until)}


def test_a_reading_stands_for_a_while_and_no_row_is_made_of_old_ones_alone():
    readings = [(1, "a", 1), (12, "b", 2), (25, "a", 3), (61, "a", 4)]
    rows = sample(Sampler(10, 30, None, 0), readings, 500)
    assert rows == {20: [1, 2], 30: [3, 2], 70: [4]}


def test_a_restart_keeps_the_readings_and_rebuilds_rows_from_those_that_waited():
    before = Sampler(10, 100, None, 0)
    assert sample(before, [(1, "a", 1), (2, "b", 2)], 22) == {10: [1, 2]}
    after = Sampler(10, 100, json.loads(json.dumps(before.state())), 70)
    waited = [(70.1, "a", 3, 35), (70.2, "a", 4, 45), (70.3, "a", 5, 1e9), (75, "b", 6, 5)]
    assert sample(after, waited, 81) == {40: [3, 2], 50: [4, 2], 80: [5, 6]}


def test_a_restart_forgets_topics_that_have_gone():
    before = Sampler(1, 5, None, 0)
    sample(before, [*((0, tag, 1) for tag in "abcd"), (3, "d", 2), (20, "d", 3)], 21)
    assert sample(Sampler(1, 5, before.state(), 22), [(23.5, "e", 4)], 24) == {24: [3, 4]}


def test_rows_go_on_when_the_clock_is_set_back():
    sampler = Sampler(10, None, None, 9000)
    assert sample(sampler, [(9001, "a", 1)], 9030) == {9010: [1]}
    assert sample(sampler, [(101, "a", 2), (111, "a", 3)], 120).items() >= {120: [3]}.items()


def test_topics_past_the_limit_are_refused():
    with pytest.raises(InputError, match=r"limits\.channels"):
        sample(Sampler(1, None, None, 0), [(0, tag, 1) for tag in "abcde"], 9)


def test_topics_that_have_gone_make_room_for_others():
    rows = sample(Sampler(1, 2, None, 0), [(now, f"job-{now // 5}", now) for now in range(100)], 200)
    assert rows[99] == [99]


def test_a_flood_of_new_topics_does_not_put_off_the_first_row():
    sampler, limits = Sampler(1, None, None, 0), Limits()
    for tenth in range(35):
        sampler.put(Row((f"job-{tenth}",), [1]), now := tenth / 10 + 0.05, limits)
    assert len(sampler.take(now)) == 2


def run_for(seconds, sources):
    """Each source is the seconds between its flushes, and its clock's error. It reads the true time each second."""
    sampler, rows, start = Sampler(1, None, None, 1.7e9), {}, 1.7e9
    for tenth in range(1, 10 * seconds):
        for name, (flush, error) in sources.items():
            if tenth % (10 * flush) == 3:
                for second in range(tenth // 10 - flush + 1, tenth // 10 + 1):
                    own = None if error is None else start + second + error
                    sampler.put(Row((name,), [second], own), start + tenth / 10, LIMITS)
        for row in sampler.take(start + tenth / 10):
            rows[epoch_seconds(row.time) - start] = dict(zip(row.names, row.values, strict=True))
    return rows


@pytest.mark.parametrize("flush", [2, 10, 30])
@pytest.mark.parametrize("others", [{}, {"live": (1, None)}, {"second": (7, 0)}], ids=["alone", "live", "two"])
def test_a_source_that_saves_readings_up_gives_every_row(flush, others):
    rows = run_for(200, {"a": (flush, 0), **others})
    settled = range(1 if flush <= 10 else 70, 170)
    assert [rows[second]["a"] for second in settled] == list(settled)
    assert all(0 <= second - value <= 1 for second in settled for value in rows[second].values())


@pytest.mark.parametrize("error", [-3600, -20, 20, 3600])
@pytest.mark.parametrize("flush", [1, 10])
def test_a_wrong_clock_neither_loses_rows_nor_shifts_its_channel(flush, error):
    rows = run_for(150, {"a": (flush, error), "live": (1, None)})
    assert all(rows[second]["a"] == rows[second]["live"] == second - 1 for second in range(50, 130))


@pytest.mark.parametrize("pace", [2, 10], ids=lambda tenths: f"each {tenths} tenths")
@pytest.mark.parametrize(
    "stamp",
    [
        lambda now: 1.7e9,
        lambda now: now // 7 * 7,
        lambda now: 1000 * (now - 1.7e9),
        lambda now: 1.7e9 + (now - 1.7e9) / 3,
        lambda now: 3.4e9 - now,
        lambda now: now - 3600 * (now > 1.7e9 + 40),
        lambda now: now + random.Random(now).uniform(-100, 100),
    ],
    ids=["stuck", "of the last change", "uptime", "slow", "backwards", "set back", "random"],
)
def test_no_clock_stops_the_rows_of_another_channel(stamp, pace):
    sampler, given = Sampler(1, None, None, 1.7e9), {}
    for tenth in range(3000):
        now = 1.7e9 + tenth / 10 + 0.05
        if tenth % pace == 0:
            sampler.put(Row(("odd",), [1], stamp(now)), now, LIMITS)
        if tenth % 10 == 0:
            sampler.put(Row(("live",), [tenth]), now, LIMITS)
        given |= {epoch_seconds(row.time): now for row in sampler.take(now)}
    assert len(given) > 250 and max(at - moment for moment, at in given.items()) < 45


def test_a_retained_value_stands_until_the_next_reading_and_makes_no_row():
    sampler = Sampler(1, 2, None, 0)
    sampler.retain(Row(("b",), [7]), LIMITS)
    assert sampler.take(50) == []
    readings = [(now, "b" if now == 70 else "a", now) for now in (60, 65, 70, 75)]
    assert sample(sampler, readings, 80) == {60: [60, 7], 65: [65, 7], 70: [70], 75: [75]}
