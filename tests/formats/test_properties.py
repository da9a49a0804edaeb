"""Any bytes give rows or one clear line, and any table comes back as it was written."""

import csv
import gzip
import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from rpstream import InputError, read
from rpstream.formats import Block, ReadOptions, Source
from rpstream.formats.bytes.byte_stream import ByteStream
from rpstream.formats.bytes.lines import read_chunks
from rpstream.formats.cells.numbers import NumberStyle
from rpstream.formats.cells.times import DIGITS, SPREADSHEET, WRITTEN, Clock

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CELLS = [
    "1",
    "2",
    "0",
    "-2.5",
    "1,5",
    "1e308",
    "-inf",
    "nan",
    "",
    " ",
    "x",
    "time",
    "nm",
    "dark",
    "Total",
    '"',
    "#",
    "é",
]
CELLS += ["2024-01-31", "10:00", "1/2/2024", "1700000000", "1.234", "[", "{}", "\0", "\n", "\r"]
OPTIONS = st.builds(
    ReadOptions,
    orient=st.sampled_from(["auto", "auto", "rows", "columns", "spectrum"]),
    header=st.sampled_from(["auto", "auto", "yes", "no"]),
    time_column=st.sampled_from([None, None, None, "1", "none"]),
    label_column=st.sampled_from([None, None, None, "2"]),
    columns=st.sampled_from([(), (), (), ("1",), ("2-3",)]),
)


def npy_bytes(save=np.save):
    save(buffer := io.BytesIO(), np.arange(12.0).reshape(4, 3) % 5)
    return buffer.getvalue()


SOUND_FILES = [
    b"time;a;b\n" + b"".join(b"31.01.2024 10:00:%02d;1,%d;2\n" % (i, i * 7 % 9) for i in range(9)),
    b"nm,dark,sample\n" + b"".join(b"%d,1,%d\n" % (400 + i, i * 7 % 9) for i in range(20)),
    b'{"t": 1700000000, "v": [1, 2], "o": {"a": 1}}\n' * 3,
    b"##TITLE=t\n##FIRSTX=1\n##LASTX=7\n##NPOINTS=7\n##XYDATA=(X++(Y..Y))\n1A0J0T%T\n5C0l0j5\n##END=\n",
    gzip.compress(b"1 2 3\n4 6 5\n" * 9, mtime=0),
    npy_bytes(),
    npy_bytes(np.savez),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


def check_rows_or_clear_error(path, content, options):
    path.write_bytes(content)
    try:
        source = Source(path, options)
        items = list(source)
    except InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
        return
    assert "\n" not in source.description
    for item in items:
        json.dumps(item.position)
        if isinstance(item, Block):
            assert item.values.dtype == np.float64 and item.values.flags.c_contiguous and item.values.size
            assert item.channels is None or len(item.channels) == item.values.shape[1]
            assert all(texts is None or len(texts) == len(item) for texts in (item.times, item.labels, item.lines))
    if items:
        assert not any(isinstance(item, Block) for item in Source(path, options, position=items[-1].position))


@given(st.binary(max_size=200), OPTIONS)
def test_any_bytes(path, content, options):
    check_rows_or_clear_error(path, content, options)


@settings(max_examples=300)
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=8), st.sampled_from(",;\t "), OPTIONS)
def test_any_jumble_of_cells(path, rows, delimiter, options):
    check_rows_or_clear_error(path, "\n".join(map(delimiter.join, rows)).encode(), options)


@settings(max_examples=300)
@given(st.sampled_from(SOUND_FILES), st.integers(0, 500), st.integers(0, 9), st.binary(max_size=3), OPTIONS)
def test_any_damage_to_a_sound_file(path, content, place, removed, added, options):
    place %= len(content)
    check_rows_or_clear_error(path, content[:place] + added + content[place + removed :], options)


@given(
    st.lists(
        st.recursive(
            st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(CELLS),
            lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["a", "t", "axis"]), inner),
            max_leaves=6,
        ),
        max_size=5,
    ),
    OPTIONS,
)
def test_any_json(path, records, options):
    check_rows_or_clear_error(path, "\n".join(map(json.dumps, records)).encode(), options)


@given(
    arrays(float, st.tuples(st.integers(1, 4), st.just(3)), elements=st.floats(-1e6, 1e6)),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (" ", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_table_comes_back(path, values, marks, line_end, encoding, quoting):
    delimiter, decimal = marks
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    writer.writerow(["lot", "a", "b, wet", "µ"])
    writer.writerows([f"L{i}.x, é", *(f"{v:.17e}".replace(".", decimal) for v in row)] for i, row in enumerate(values))
    path.write_bytes(text.getvalue().encode(encoding))
    table = read(path)
    assert_array_equal(table.values, values)
    assert (table.channels, table.labels[0]) == (["a", "b, wet", "µ"], "L0.x, é")


@given(
    st.text("a\r\n\u0a00\u0d0a", max_size=30), st.sampled_from(["utf-8", "utf-16-le", "utf-16-be"]), st.integers(1, 7)
)
def test_lines_do_not_depend_on_how_the_bytes_arrive(text, codec, size):
    class Trickle(ByteStream):
        def read(self, _=None):
            return super().read(size)

    chunks = read_chunks(Trickle(io.BytesIO(text.encode(codec))), codec, 0, 1)
    assert [line for chunk in chunks for line in chunk.lines] == text.splitlines()


@given(st.lists(st.text("0123456789.,-+eE_ ()'²n\n", max_size=8), max_size=3), st.sampled_from(".,"))
def test_cells_parse_alike_together_and_alone(cells, decimal):
    style = NumberStyle(decimal, "groups")
    assert repr(style.parse_all(cells)) == repr([style.parse(cell) for cell in cells])


@given(st.text("0123459-/.: TZ+PMJan", max_size=25), st.sampled_from([WRITTEN, SPREADSHEET, DIGITS, "epoch seconds"]))
def test_any_time_converts_or_stays_as_written(cell, kind):
    assert isinstance(Clock(kind).convert([cell])[0], str)
