"""JSON Lines, arrays, Parquet and workbooks."""

import gzip
import json
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

from rpstream import InputError, read
from rpstream.formats import ReadOptions, read_table

TIMES = [datetime(2024, 5, 1, 10) + timedelta(minutes=minute) for minute in range(40)]


@pytest.mark.parametrize(
    ("record", "channels"),
    [
        (lambda row: row, None),
        (lambda row: dict(zip("abc", row, strict=True)), ["a", "b", "c"]),
        (lambda row: {"stream": "s", "values": dict(zip("abc", row, strict=True))}, ["a", "b", "c"]),
        (lambda row: {"values": row}, ["values[0]", "values[1]", "values[2]"]),
        (lambda row: {"wavelengths": [400, 410, 420], "counts": row}, ["400", "410", "420"]),
        (lambda row: {"pump": {"a": row[0], "b": str(row[1])}, "c": row[2]}, ["pump.a", "pump.b", "c"]),
    ],
)
def test_json_lines(record, channels, write, noise):
    table = read(write("".join(json.dumps(record(row)) + "\n" for row in noise.tolist())))
    assert_array_equal(table.values, noise)
    assert table.channels == channels


def test_json_keys_are_matched_by_name_and_bad_lines_are_skipped(write):
    lines = ['{"t": 1700000000, "a": 1, "b": 2}', '{"b": 4, "a": null, "t": 1700000060}', '{"a": 1,', "[1, 2]"]
    lines += ['{"t": 1700000120, "a": "hot", "b": 1}', '{"t": 1700000180, "a": 5}']
    table = read_table(write("\n".join(lines)), ReadOptions())
    assert_array_equal(table.values, [[1, 2], [np.nan, 4], [5, np.nan]])
    assert table.times[1] == "2023-11-14T22:14:20+00:00"
    assert [bad.line for bad in table.skipped] == [3, 4, 5]


def test_a_json_key_that_comes_late_is_mentioned(write):
    table = read(write('{"a": 1.5, "b": 2}\n' * 300 + '{"a": 1, "b": 2, "c": 3}\n'))
    assert "left out 'c', absent from the first lines" in table.description


@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, lambda a: a.astype(">f4"), lambda a: a.astype("i2")])
def test_npy(store, tmp_path, write, noise):
    np.save(tmp_path / "a.npy", stored := store(noise * 100))
    assert_array_equal(read(tmp_path / "a.npy").values, stored)
    assert read(tmp_path / "a.npy").values.flags.c_contiguous
    assert_array_equal(read(tmp_path / "a.npy", orient="columns").values, stored.T)
    assert_array_equal(read(write(gzip.compress((tmp_path / "a.npy").read_bytes()))).values, stored)


def test_npy_of_one_dimension_or_of_records(tmp_path, noise):
    np.save(path := tmp_path / "a.npy", noise[:, 0])
    assert (read(path).values.shape, read(path, orient="spectrum").values.shape) == ((40, 1), (1, 40))
    np.save(path, np.rec.fromarrays([np.array(TIMES, "M8[s]"), *noise.T], names="when,a,b,c"))
    assert_array_equal(read(path).values, noise)
    assert read(path).times[1] == "2024-05-01T10:01:00"


def test_npy_that_is_cut_short_gives_its_whole_rows(tmp_path, write, noise):
    np.save(tmp_path / "a.npy", noise)
    table = read_table(write((tmp_path / "a.npy").read_bytes()[:-30]), ReadOptions())
    assert_array_equal(table.values, noise[:38])
    assert table.skipped[0].cause == "it ends after 38 of its 40 rows"


@pytest.mark.parametrize(
    ("array", "cause"),
    [(np.array([{}]), "Python objects"), (np.ones((2, 2, 2)), "shape"), (np.ones((2, 2), complex), "complex")],
)
def test_arrays_that_are_not_tables_are_refused(array, cause, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.npy")


def test_npz(tmp_path, noise):
    np.savez_compressed(path := tmp_path / "a.npz", spectra=noise, nm=[400, 410, 420], y=np.ones(40))
    assert_array_equal(read(path).values, noise)
    assert read(path).channels == ["400", "410", "420"]
    np.savez(path, train=noise, test=-noise)
    with pytest.raises(InputError, match="choose among 'train', 'test' with --sheet"):
        read(path)
    assert_array_equal(read(path, sheet="test").values, -noise)


def test_parquet(tmp_path, noise):
    times = [moment.replace(tzinfo=UTC) for moment in TIMES]
    columns = {"when": times, "lot": ["x"] * 40, "a": [None, *noise[1:, 0]], "rest": noise[:, 1:].tolist()}
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "a.parquet", row_group_size=16)
    table, noise[0, 0] = read(tmp_path / "a.parquet"), np.nan
    assert_array_equal(table.values, noise)
    assert (table.channels, table.times[1], table.labels[0]) == (
        ["a", "rest[0]", "rest[1]"],
        "2024-05-01T10:01:00Z",
        "x",
    )


@pytest.fixture
def workbook(tmp_path, noise):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Run 1")
    for row in [["Pump test"], [], ["time", "a", 'b "wet"', "c"], [None, "l/s", "bar", "°C"]]:
        sheet.append(row)
    for moment, row in zip(TIMES, noise.tolist(), strict=True):
        sheet.append([moment, *row])
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def test_the_first_sheet_with_a_table_is_read(workbook, noise):
    table = read(workbook)
    assert_array_equal(table.values, noise)
    assert (table.channels, table.times[1]) == (["a", 'b "wet"', "c"], "2024-05-01T10:01:00")
    assert "sheet 'Run 1' of 2 (--sheet); header on line 3" in table.description
    with pytest.raises(InputError, match="no sheet is called 'Run 2'"):
        read(workbook, sheet="Run 2")


def test_a_sheet_with_a_cell_far_out_is_refused_before_it_is_loaded(workbook):
    book = openpyxl.load_workbook(workbook)
    book["Run 1"]["XFD1000000"] = 1
    book.save(workbook)
    with pytest.raises(InputError, match="over the limit"):
        read(workbook)


def test_a_missing_extra_says_what_to_install(workbook, write, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"pip install '\.\[excel\]'"):
        read(workbook)
    with pytest.raises(InputError, match=r"pip install '\.\[parquet\]'"):
        read(write(b"PAR1\x15\x00"))
