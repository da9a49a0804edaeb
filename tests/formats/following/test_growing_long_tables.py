import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rpstream import InputError, read
from rpstream.formats import BadLine, Block, ReadOptions, Source

HEADER = "time,tag,value,quality\n"


def line(second, tag, value):
    return f"{datetime(2026, 3, 14) + timedelta(seconds=second):%Y-%m-%d %H:%M:%S},{tag},{value}.5,Good\n"


def rounds(start, stop, spread=0, tags="abc"):
    """A reading of each tag every 10 s, the tags `spread` seconds apart."""
    return "".join(line(10 * row + spread * at, tag, row) for row in range(start, stop) for at, tag in enumerate(tags))


def rows_of(items):
    return [int(value) for item in items if isinstance(item, Block) for value in item.values[:, 0]]


def causes_of(items):
    return [item.cause for item in items if isinstance(item, BadLine)]


def saved(items):
    return json.loads(json.dumps(items[-1].position, allow_nan=False))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=30)
@given(st.lists(st.tuples(st.integers(1, 400), st.booleans()), max_size=10), st.sampled_from([0, 1]))
def test_however_it_grows_and_is_resumed_the_rows_are_the_same(write, poll, steps, spread):
    text = HEADER + rounds(0, 40, spread)
    whole, length, items = read(write(text)), 0, []
    source = Source(path := write(""), follow=True)
    for step, restarts in steps:
        write(text[: (length := length + step)])
        if restarts and items:
            source = Source(path, follow=True, position=saved(items), channels=whole.channels)
        items += poll(source)
    items += Source(write(text), position=saved(items) if items else None)
    assert_array_equal(np.vstack([item.values for item in items]), whole.values)
    assert [time for item in items for time in item.times] == whole.times


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("block_bytes", [1, 2**20])
def test_resuming_after_any_item_gives_exactly_the_rest(spread, block_bytes, write, monkeypatch):
    monkeypatch.setattr("rpstream.formats.bytes.byte_stream.ByteStream.read.__defaults__", (400,))
    monkeypatch.setattr("rpstream.formats.bytes.sizes.BLOCK_BYTES", block_bytes)
    monkeypatch.setattr("rpstream.formats.reshaping.pivot._MOST_BLOCK_BYTES", block_bytes)
    path = write(HEADER + rounds(0, 15, spread) + "2026,oops\n" + rounds(15, 30, spread))
    items = list(Source(path))
    assert rows_of(items) == list(range(30))
    for count in range(1, len(items) + 1):
        rest = list(Source(path, position=saved(items[:count])))
        assert (rows_of(rest), causes_of(rest)) == (rows_of(items[count:]), causes_of(items[count:]))


def test_a_row_comes_as_soon_as_every_tag_has(write, poll):
    source = Source(write(HEADER + rounds(0, 8) + line(80, "a", 8)), follow=True)
    assert rows_of(poll(source)) == list(range(8))
    write(HEADER + rounds(0, 9))
    assert rows_of(poll(source)) == [8]


def test_a_tag_that_comes_later_is_reported_once(write, poll):
    source = Source(write(text := HEADER + rounds(0, 8)), follow=True)
    items = poll(source)
    for row in range(8, 12):
        write(text := text + rounds(row, row + 1, tags="abcd"))
        items += poll(source)
    assert rows_of(items) == list(range(12)) and [cause[:14] for cause in causes_of(items)] == ["'d' came after"]


def test_a_stray_time_in_the_future_does_not_stop_it_for_good(write, poll):
    source = Source(write(text := HEADER + rounds(0, 8)), follow=True)
    items = poll(source)
    for more in [rounds(10**7, 10**7 + 1), *(rounds(row, row + 1) for row in range(8, 20))]:
        write(text := text + more)
        items += poll(source)
    assert rows_of(items)[-9:] == list(range(11, 20)) and "too late" in causes_of(items)[0]


def test_files_of_a_folder_may_lack_tags_or_order_them_otherwise(write, tmp_path, poll):
    write(HEADER + rounds(0, 10, 1), "day1.csv")
    source = Source(tmp_path, follow=True)
    items = poll(source)
    write(HEADER + rounds(10, 20, 1, tags="ca"), "day2.csv")
    items += poll(source, (0, 5, 10))
    items += Source(tmp_path, position=saved(items), channels=["a", "b", "c"])
    assert rows_of(items) == list(range(20)) and np.isnan(items[-1].values[-1, 1])


def test_a_rotated_table_gives_its_last_row(write, poll):
    source = Source(path := write(HEADER + rounds(0, 10, 1)), follow=True)
    items = poll(source)
    path.rename(path.with_suffix(".csv.1"))
    write(HEADER + rounds(10, 21, 1))
    assert rows_of(items + poll(source)) == list(range(20))


def test_dates_with_two_readings_are_not_followed_on_a_guess(write, poll):
    path = write(HEADER + rounds(0, 10).replace("2026-03-14", "03/04/2026"))
    with pytest.raises(InputError, match="say --date-order"):
        poll(Source(path, follow=True))
    assert len(rows_of(poll(Source(path, ReadOptions(date_order="dmy"), follow=True)))) == 10


def test_stored_positions_in_a_long_table_still_resume(write):
    """The first release read one as a single channel, and a state that it made goes on that way."""
    positions = json.loads(Path(__file__).with_name("positions_in_a_long_table.json").read_text())
    path = write(HEADER + rounds(0, 12, 1))
    assert rows_of(Source(path, position=positions["1"], channels=["value"])) == [10, 10, 10, 11, 11, 11]
    assert rows_of(Source(path, position=positions["2"], channels=["a", "b", "c"])) == [9, 10, 11]
    assert rows_of(Source(path, position=positions["3"], channels=["a", "b", "c"])) == [9, 10, 11]


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("ahead", [7200, 86400, 36 * 365 * 86400])
@pytest.mark.parametrize("way", ["whole", "followed", "restarted", "there from the start"])
def test_one_line_from_the_future_costs_only_itself(write, poll, spread, ahead, way):
    start, rest = HEADER + rounds(0, 10, spread), rounds(10, 20, spread).splitlines(keepends=True)
    clean = read(write(start + "".join(rest)))
    rest.insert(4, line(ahead, "b", 77))
    first = {"whole": len(rest), "there from the start": 12}.get(way, 0)
    source = Source(path := write(start + "".join(rest[:first])), follow=True)
    items = poll(source)
    for count in range(first, len(rest) + 1):
        write(start + "".join(rest[:count]))
        items += poll(Source(path, follow=True, position=saved(items)) if way == "restarted" else source)
    items += Source(path, position=saved(items))
    assert_array_equal(np.vstack([item.values for item in items if isinstance(item, Block)]), clean.values)
    (cause,) = causes_of(items)
    assert cause.startswith("left out 1 reading at 20")


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("lines_at_once", [1, 1000])
def test_rows_go_on_after_a_clock_that_was_wrong_for_a_while(write, poll, spread, lines_at_once):
    start = HEADER + rounds(0, 10, spread)
    rest = (rounds(10**8, 10**8 + 4, spread) + rounds(14, 30, spread)).splitlines(keepends=True)
    source = Source(write(start), follow=True)
    items = poll(source)
    for count in range(0, len(rest) + lines_at_once, lines_at_once):
        write(start + "".join(rest[:count]))
        items += poll(source)
    values = np.vstack([item.values for item in items if isinstance(item, Block)])
    assert values[values[:, 0] < 29][-10:].tolist() == [[row + 0.5] * 3 for row in range(19, 29)]
