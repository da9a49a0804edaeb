"""Status words, split times, and numbers whose style shows late."""

import json

import numpy as np
import pytest

from rpstream import InputError, read
from rpstream.formats import ReadOptions, read_table


@pytest.fixture
def table(rng):
    """Text with the given cells of each row, then two channels of noise."""

    def table(names, cells, rows=400):
        values = rng.normal(size=(rows, 2))
        return f"{names},a,b\n" + "".join(f"{cells(row)},{a:.3f},{b:.3f}\n" for row, (a, b) in enumerate(values))

    return table


def down_for(rows, word="Bad"):
    return lambda row: word if row < rows else row * 7 % 11 + 0.5


@pytest.mark.parametrize(("word", "rows"), [("Bad", 201), ("<0.05", 150), ("I/O Timeout", 40)])
def test_status_words_are_missing_cells(word, rows, table, write):
    found = read(write(table("c", down_for(rows, word))))
    assert found.channels == ["c", "a", "b"] and np.isnan(found.values).sum() == rows
    assert f"words in 'c' ({word!r}) taken as missing" in found.description


@pytest.mark.parametrize(("names", "line"), [("time,c", "10:{0:02},{1}"), ("c", "{1}"), ("c,a", "{1},0.{0}")])
def test_status_words_at_the_top_of_a_narrow_table_are_not_its_header(names, line, write):
    found = read(write(names + "\n" + "".join(line.format(row, down_for(20)(row)) + "\n" for row in range(60))))
    assert (found.channels[0], len(found.values), np.isnan(found.values).sum()) == ("c", 60, 20)


def test_status_words_in_json_lines(write):
    found = read(write("".join(json.dumps({"a": row * 3 % 7, "c": down_for(30)(row)}) + "\n" for row in range(40))))
    assert found.values.shape == (40, 2) and np.isnan(found.values).sum() == 30


def test_a_sensor_that_is_down_throughout_the_first_lines(table, write, tmp_path):
    path = write(table("c", down_for(300)), "day2.csv")
    assert "'c' holds numbers further down" in read(path).description
    assert np.isnan(read(path, columns="a,b,c").values).sum() == 300
    write(table("c", down_for(0)), "day1.csv")
    assert read(tmp_path).values.shape == (800, 3)


def test_labels_and_codes_stay_labels(table, write):
    assert read(write(table("state", lambda row: "OK" if row % 9 else 404))).channels == ["a", "b"]
    with pytest.raises(InputError, match="no numbers in the first 40 rows"):
        read(write(table("c", lambda row: f"tube {row}", 40)), columns="a,c")


@pytest.mark.parametrize(
    ("names", "cells", "last"),
    [
        ("Year,DOY,HHMM", lambda row: f"2024,{100 + row // 24},{row % 24 * 100 + 30}", "2024-04-10T15:30:00"),
        ("Year,Month,Day,Hour", lambda row: f"2024,3,{1 + row // 24},{row % 24}", "2024-03-02T15:00:00"),
        ("YY,MM,DD,hh,mm", lambda row: f"24,3,1,0,{row}", "2024-03-01T00:39:00"),
        ("Day,Month,Year,Time", lambda row: f"1,3,2024,10:{row:02}", "2024-03-01T10:39:00"),
        ("Date,Time,Millitm", lambda row: f"2024-03-01,10:00:{row:02},{row * 7}", "2024-03-01T10:00:39"),
    ],
)
def test_the_parts_of_a_time_are_not_channels(names, cells, last, table, write):
    found = read(write(table(names, cells, 40)))
    assert (found.channels, found.times[-1]) == (["a", "b"], last)


def test_measurements_named_like_parts_of_a_time_are_channels(table, write):
    found = read(write(table("time,min,max,ms", lambda row: f"10:{row:02},{row % 3},{row % 4},{row * 7 % 9}", 40)))
    assert found.channels == ["min", "max", "ms", "a", "b"]


@pytest.mark.parametrize("stamp", ["2024-03-01 10:{:02}:00", "01/03/2024 10:{:02}", "17000000{:02}"])
def test_times_that_run_backwards_are_pointed_out(stamp, table, write):
    assert "run backwards" in read(write(table("time", lambda row: stamp.format(50 - row), 40))).description
    assert "run backwards" not in read(write(table("time", stamp.format, 40))).description


@pytest.mark.parametrize(
    ("mark", "early", "late", "value"),
    [(";", 0, ["19,523"], 19.523), ("\t", 19, ["19,523", "19,5"], 19.523), ("\t", 920, ["1,018", "1,018.5"], 1018)],
)
def test_a_comma_that_comes_late_is_read_where_it_has_one_reading(mark, early, late, value, write):
    cells = [early] * 300 + late
    found = read(write(f"a{mark}b\n" + "".join(f"{row * 7 % 5}{mark}{cell}\n" for row, cell in enumerate(cells))))
    assert found.values[300, 1] == value


def test_a_late_comma_with_two_readings_names_the_option(write):
    path = write("a\tb\n" + "".join(f"{row * 7 % 5}\t920\n" for row in range(300)) + "1\t1,018\n")
    assert "--decimal" in read_table(path, ReadOptions()).skipped[0].cause
    assert read(path, decimal="point").values[-1, 1] == 1018
