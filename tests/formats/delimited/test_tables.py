"""Delimited text with one observation a row."""

import gzip
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rpstream import InputError, read
from rpstream.formats import ReadOptions, Source, read_table
from rpstream.formats.bytes import lines, sizes

NAMES = ["flow", "température °C", "level"]


def european(text):
    return text.replace(",", ";").replace(".", ",")


SAVED_AGAIN = {
    "plain": lambda text: text,
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", " | "),
    "spaces": lambda text: text.replace(",", "   "),
    "decimal commas": european,
    "decimal commas and tabs": lambda text: european(text).replace(";", "\t"),
    "quoted decimal commas": lambda text: re.sub(r"[^;\n]+", r'"\g<0>"', european(text)).replace(";", ","),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "space after comma": lambda text: text.replace(",", ", "),
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.encode("cp1252"),
    "cr": lambda text: text.replace("\n", "\r"),
    "cr cr lf": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": lambda text: text.rstrip(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "title": lambda text: "Pump 3 export\nOperator,Ann\nGain,5\n\n" + text,
    "padded title": lambda text: "Pump 3 export,,\n,,\n" + text,
    "long preamble": lambda text: "".join(f"setting {chr(97 + i % 26)},on\n" for i in range(300)) + "\n" + text,
    "comments": lambda text: "# made by hand\n" + text.replace("\n", "\n# 1,2,3\n", 3),
    "excel's hint": lambda text: "sep=,\n" + text,
    "units": lambda text: text.replace("\n", "\n[l/s],[°C],[m]\n", 1),
    "dashes for units": lambda text: text.replace("\n", "\n-,-,-\n", 1),
    "groups": lambda text: "Inlet,,Tank\n" + text,
    "a name on two lines": lambda text: text.replace("température °C", '"température\n°C"'),
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n  \n", 5),
    "footer": lambda text: text + "\nEnd of export\nRows,40\n",
    "header again": lambda text: re.sub(r"\A(.*\n)((?:.*\n){9})", r"\1\2\1", text),
    "typographic minus": lambda text: text.replace("-", "\u2212"),
    "negatives in brackets": lambda text: re.sub(r"-([\d.]+)", r"(\1)", text),
}


@pytest.mark.parametrize("way", SAVED_AGAIN)
def test_a_table_saved_another_way_reads_the_same(way, write, noise, as_text):
    table = read(write(SAVED_AGAIN[way](",".join(NAMES) + "\n" + as_text(noise))))
    assert_array_equal(table.values, noise)
    assert (table.channels, table.times, table.labels, table.skipped) == (NAMES, None, None, [])


def test_the_description_says_what_was_found_and_left_out(write, noise, as_text):
    text = "time;record;site;a;b;c\n" + as_text(noise, ";", lambda i: f"2024-05-01 10:00:{i:02};{i + 7};Oslo")
    path = write(text.replace(".", ","))
    assert read(path).description == (
        f"{path}: 40 rows of 3 channels; semicolon-separated with decimal commas; header on line 1; "
        "times from 'time'; labels from 'record'; left out 'site'"
    )


@pytest.mark.parametrize("cell", ["", "NaN", '"NAN"', "NA", "n/a", "#N/A", "null", "None", "-", "#DIV/0!", "-1.#IND"])
def test_spellings_of_a_missing_value(cell, write):
    assert_array_equal(read(write(f"a,b\n1.5,{cell}\n2.5,4\n3.5,1\n")).values, [[1.5, np.nan], [2.5, 4], [3.5, 1]])


def test_empty_cells_are_missing_and_empty_labels_stay_empty(write):
    table = read(write("a,b,c,d,lot\n,1.5,,,x\n2.5,,,4,\n3.5,1,2,7,y\n1.5,1,0,3,z\n"))
    assert_array_equal(table.values[:2], [[np.nan, 1.5, np.nan, np.nan], [2.5, np.nan, np.nan, 4]])
    assert table.labels == ["x", "", "y", "z"]


def test_an_axis_that_comes_again_is_not_a_row(write, noise, as_text):
    assert_array_equal(read(write(("400,410,420\n" + as_text(noise)) * 2)).values, np.vstack([noise, noise]))


def test_more_spellings_of_a_missing_value_can_be_given(write):
    table = read(write("a,b\n1.5,-9999.0\nOVER,4\n3.5,1\n"), missing=[-9999, "OVER"])
    assert_array_equal(table.values, [[1.5, np.nan], [np.nan, 4], [3.5, 1]])


@pytest.mark.parametrize(
    "text", ['a,b\n"1,234.5",2.5\n"2,000",1\n', "a;b\n1.234,5;2,5\n2.000;1\n", "a;b\n1 234,5;2,5\n2'000;1\n"]
)
def test_digit_groups(text, write):
    assert read(write(text)).values.tolist() == [[1234.5, 2.5], [2000, 1]]


def test_a_comma_with_two_readings_is_refused_until_it_is_settled(write):
    path = write("a\tb\n1,234\t7\n987\t3\n")
    with pytest.raises(InputError, match=r"line 2: the comma in '1,234'.*--decimal"):
        read(path)
    assert read(path, decimal="point").values[0, 0] == 1234
    assert read(path, decimal="comma").values[0, 0] == 1.234


def test_decimal_commas_between_commas_are_refused(write):
    with pytest.raises(InputError, match="line 1: 3 names stand over rows of 6 cells"):
        read(write("a,b,c\n1,5,2,5,3,5\n4,1,2,7,3,9\n"))


def test_bad_lines_are_reported_in_their_places(write, noise, as_text):
    rows = as_text(noise).splitlines()
    rows[0], rows[7], rows[8], rows[20], rows[39] = "1,about 2,3", "1,2", "1,2,3,4", "restarting", "0.5"
    items = list(Source(write("\n".join(["a,b,c", *rows]))))
    assert [(item.line, item.cause) if hasattr(item, "cause") else len(item) for item in items] == [
        (2, "'about 2' in 'b' is not a number"),
        6,
        (9, "it has 2 cells, not 3"),
        (10, "it has 4 cells, not 3"),
        11,
        (22, "it has 1 cell, not 3"),
        18,
        (41, "it has 1 cell, not 3"),
    ]
    assert items[4].place(0)[1] == 11


def test_read_warns_of_what_it_skipped(write):
    with pytest.warns(UserWarning, match="1 skipped .* line 3: it has 1 cell"):
        assert read(write("a,b\n1,2\n3\n4,1\n")).values.tolist() == [[1, 2], [4, 1]]


def test_a_row_of_totals_is_no_observation(write, noise, as_text):
    table = read(write("lot,a,b,c\n" + as_text(noise, before=lambda i: f"L{i}") + "Total,9,9,9\n"))
    assert_array_equal(table.values, noise)
    assert "a footer of 1 line" in table.description


def test_a_second_header_may_reorder_the_columns(write, noise, as_text):
    path = write("a,b,c\n" + as_text(noise[:20]) + "c,a,b\n" + as_text(noise[20:, [2, 0, 1]]))
    assert_array_equal(read(path).values, noise)


@pytest.mark.parametrize(
    ("header", "first", "labels"),
    [
        ("sample,a,b,c\n", lambda i: str(i + 1), ["1", "2"]),
        (",a,b,c\n", lambda i: str(i), ["0", "1"]),
        ("a,b,c\n", lambda i: f'"{i + 1}"', ["1", "2"]),
        ("Nº,a,b,c\n", lambda i: str(30788 + i), ["30788", "30789"]),
        ("id,a,b,c\n", lambda i: f"{i * 7 % 40:03}", ["000", "007"]),
        ("", lambda i: f'"Lot {i}, top"', ["Lot 0, top", "Lot 1, top"]),
    ],
)
def test_labels_and_counters_are_not_channels(header, first, labels, write, noise, as_text):
    table = read(write(header + as_text(noise, before=first)))
    assert_array_equal(table.values, noise)
    assert table.labels[:2] == labels


def test_names_that_suggest_a_time_or_counter_do_not_outweigh_the_values(write, rng, as_text):
    assert read(write("time,T,n,Id\n" + as_text(rng.normal(size=(30, 4))))).channels == ["time", "T", "n", "Id"]


def test_options_override_the_guesses(write, noise, as_text):
    path = write("n,a,b,c\n" + as_text(noise, before=str))
    assert read(path, columns="n,c").channels == ["n", "c"]
    assert read(path, columns="2-3").channels == ["a", "b"]
    assert read(path, exclude=["B"]).channels == ["a", "c"]
    assert read(path, label_column="none").channels == ["n", "a", "b", "c"]
    assert read(path, label_column=4).labels[0] == str(noise[0, 2])
    assert read(path, time_column="n").times[:2] == ["0", "1"]
    assert read(path, header=False).channels is None
    assert read(path, skip_lines=1, header=True).channels == list(map(str, noise[0]))
    assert (
        read(write("Поток:b\n1:2\n5:3\n", encoding="cp1251"), delimiter=":", encoding="cp1251").channels[0] == "Поток"
    )
    with pytest.raises(InputError, match="--exclude 'z' matches no column; there are 'n', 'a', 'b', 'c'"):
        read(write("n,a,b,c\n" + as_text(noise, before=str)), exclude="z")


@pytest.mark.parametrize(
    "option", [{"orient": "up"}, {"delimiter": "ab"}, {"encoding": "nope"}, {"skip_lines": -1}, {"date_order": "ydm"}]
)
def test_impossible_options_are_named(option):
    with pytest.raises(InputError, match="--" + next(iter(option)).replace("_", "-")):
        ReadOptions(**option)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "it is empty"),
        ("a,b,c\n", "no rows"),
        ("Notes\nThe lamp was changed on day 3\nand the cell cleaned\n", "no table of numbers"),
        (bytes(range(256)) * 4, "binary file"),
        ('[\n{"a": 1}\n]', "one JSON document"),
    ],
)
def test_a_file_with_no_table_gets_one_line(content, cause, write):
    with pytest.raises(InputError, match=f"^[^\n]*data.csv[^\n]*{cause}[^\n]*$"):
        read(write(content))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: no such file"):
        read(tmp_path / "gone.csv")


def test_gzip_that_is_cut_short_gives_its_rows_and_says_so(write, rng, as_text):
    values = rng.normal(size=(900, 3))
    table = read_table(write(gzip.compress(as_text(values).encode())[:-2000]), ReadOptions())
    assert 700 < len(table.values) < 900
    assert_array_equal(table.values, values[: len(table.values)])
    assert "cut short" in table.skipped[0].cause


def test_a_line_over_the_limit_is_refused_at_the_top_and_skipped_further_down(write, noise, as_text, monkeypatch):
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 1000)
    monkeypatch.setattr("rpstream.formats.bytes.byte_stream.ByteStream.read.__defaults__", (300,))
    with pytest.raises(InputError, match="line 1: the line is over the limit"):
        read(write("1," * 5000))
    table = read_table(write(as_text(noise) + "1," * 5000 + "\r\n" + as_text(noise) + "1\n"), ReadOptions())
    assert_array_equal(table.values, np.vstack([noise, noise]))
    assert [bad.line for bad in table.skipped] == [41, 82]


def test_limits_on_channels_and_unpacking(write, monkeypatch):
    monkeypatch.setattr(sizes, "MAX_CHANNELS", 50)
    with pytest.raises(InputError, match="51 channels are over the limit of 50"):
        read(write("1," * 50 + "1\n"))
    monkeypatch.setattr(sizes, "UNPACKED_ALLOWANCE", 2**18)
    with pytest.raises(InputError, match="unpacks to over 500 times its size"):
        read(write(gzip.compress(b"0" * 2**23)))


def test_blocks_are_bounded_and_progress_rises(write):
    source = Source(write("a,b\n" + "1.25,2.5\n3.5,0.25\n" * 150_000))
    steps = [(len(block), source.progress) for block in source]
    assert sum(rows for rows, _ in steps) == 300_000
    assert max(rows for rows, _ in steps) < 120_000
    assert 0 < steps[0][1] < steps[1][1] < steps[-1][1] == 1
