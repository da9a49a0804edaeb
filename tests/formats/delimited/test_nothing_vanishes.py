"""Every line is used, or accounted for."""

import numpy as np
import pytest

from rpstream import InputError, read
from rpstream.formats import BadLine, Block, ReadOptions, Source, read_table


def stamp(row):
    return np.datetime64("2026-03-02T00:00:00") + np.timedelta64(row, "m")


def table(names, rows, start=0):
    cells = ",".join(["{0}.5"] * names.count(","))
    return f"{names}\n" + "".join(f"{stamp(row)},{cells.format(row * 7 % 11)}\n" for row in range(start, start + rows))


@pytest.mark.parametrize("idle", [3, 80, 400])
@pytest.mark.parametrize("first", [stamp, str])
def test_first_rows_with_no_reading_are_rows(first, idle, write):
    lines = (f"{first(row)},{',,idle' if row < idle else f'{row % 7}.5,{row % 5}.5,running'}\n" for row in range(500))
    found = read(write("index,a,b,mode\n" + "".join(lines)))
    assert (found.channels, len(found.values), np.isnan(found.values).sum()) == (["a", "b"], 500, 2 * idle)


@pytest.mark.parametrize("between", ["", "\n", "\nSecond run\n"])
@pytest.mark.parametrize("second", ["time,c,d", "time,a,b,c,d,e", "time,a"])
@pytest.mark.parametrize(("upper", "lower"), [(60, 80), (10, 600), (600, 10)])
def test_a_second_table_is_refused_by_its_line(upper, lower, second, between, write):
    line = upper + 2 + between.count("\n")
    with pytest.raises(InputError, match=f"line {line}: a second table"):
        read(write(table("time,a,b", upper) + between + table(second, lower, upper)))


def test_two_tables_with_the_same_names_are_one(write):
    assert len(read(write(table("time,a,b", 60) + "\n" + table("time,a,b", 80, 60))).values) == 140


def test_a_followed_log_does_not_take_another_tables_rows(write, poll):
    text = table("time,a,b", 30)
    source, items = Source(write(text), follow=True), []
    for line in ["", *table("time,c,d", 4, 30).splitlines(keepends=True)]:
        write(text := text + line)
        items += poll(source)
    assert sum(len(item) for item in items if isinstance(item, Block)) == 30
    assert [item.cause[:23] for item in items if isinstance(item, BadLine)] == ["line 32: a second table"]


def test_a_line_of_words_amid_the_rows_is_only_a_bad_line(write):
    found = read_table(
        write(table("time,a,b", 30) + table("not,any,row", 30, 30).replace("not,any", "no,such")), ReadOptions()
    )
    assert (len(found.values), [bad.line for bad in found.skipped]) == (60, [32])


def test_a_reading_that_passes_over_most_numbers_warns(write):
    settings = "".join(f"gain {row},{row}.5\n" for row in range(150))
    with pytest.warns(UserWarning, match="150 numbers above or below the table were passed over, and 120 read"):
        read(write(settings + table("time,a,b,c,d", 30)))


@pytest.mark.parametrize("names", ["Coupler Attached (S/N: 1),Stopped", "Lid,Jam"])
@pytest.mark.parametrize("when", [0, 400])
def test_event_columns_are_no_channels(names, when, write):
    events = ("Logged," if row == when else "," if row != 450 else ",Logged" for row in range(500))
    lines = (f"{stamp(row)},{row % 7}.5,{row % 3 if row > 300 else ''},{cells}\n" for row, cells in enumerate(events))
    path = write(f"time,a,late,{names}\n" + "".join(lines))
    found = read(path)
    assert found.channels == ["a", "late"] and "500 rows of 2 channels" in found.description
    assert next(Source(path, channels=found.channels)).channels == ["a", "late"]


def test_a_binary_file_with_a_text_footer_is_not_read_as_text(write):
    with pytest.raises(InputError, match="binary file"):
        read(write((b"\x01\x00\x00" + bytes(200)) * 20 + b"\n" + b"1.5,2.5,3.5\n" * 30))


def test_a_summary_under_its_own_names_is_a_footer(write):
    found = read(write(table("time,a,b,c", 30) + "\nStatistic,a,b,c\nLowest,1,2,3\nHighest,4,5,6\nSpread,3,3,3\n"))
    assert len(found.values) == 30 and "a footer of 4 lines" in found.description
