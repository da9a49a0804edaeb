from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rpstream import InputError, read
from rpstream.formats import ReadOptions, read_table

VALUES = [10, 20, 30, 30, 30, 0, -15]


def block(table, points=7, title="t", last=106):
    records = f"##TITLE={title}\n##JCAMP-DX=4.24 $$ note\n##XUNITS=1/CM\n##FIRSTX=100\n##LASTX={last}\n##YFACTOR=0.5\n"
    return f"{records}##NPOINTS={points}\n##XYDATA=(X++(Y..Y))\n{table}\n##END=\n"


@pytest.mark.parametrize(
    "table",
    [
        "100 10 20 30 30\n104 3.0E+01, 0, -1.5E1",
        "100+10+20+30+30\n104+30+0-15",
        "100A0B0C0C0C0@a5",
        "100A0B0C0U@a5",
        "100A0J0T%T\n104C0l0j5\n106a5",
    ],
    ids=["plain", "packed", "squeezed", "duplicates", "differences"],
)
def test_each_form_gives_the_same_spectrum(table, write):
    found = read(write(block(table)))
    assert_array_equal(found.values, [np.array(VALUES) / 2])
    assert (found.channels[::6], found.axis_name, found.labels) == (["100", "106"], "1/CM", ["t"])


def letter(number, positive, negative):
    digits = str(abs(number))
    return (negative if number < 0 else positive)[int(digits[0])] + digits[1:]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("jcamp") / "spectrum.dx"


@given(st.lists(st.integers(-3, 3) | st.integers(-(10**9), 10**9), min_size=2, max_size=40), st.integers(1, 12))
def test_any_values_survive_compression(path, values, per_line):
    lines = []
    for start in range(0, len(values), per_line):
        line = f"{start} " + letter(values[start], "@ABCDEFGHI", " abcdefghi")
        for step, run in groupby(np.diff(values[start : start + per_line + 1]).tolist()):
            count = len(list(run))
            line += letter(step, "%JKLMNOPQR", " jklmnopqr") + (letter(count, " STUVWXYZs", "") if count > 1 else "")
        lines.append(line)
    path.write_text(block("\n".join(lines), len(values)))
    assert_array_equal(read(path).values[0] * 2, values)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("100A0J0T%T\n104C1l0j5", "line 10: the line starts from 31, but the one before ends at 30"),
        ("100 10 20", "2 points, and ##NPOINTS says 7"),
        ("100A0s99999999", "over the limit"),
    ],
)
def test_a_damaged_table_is_never_read_as_a_shorter_one(table, cause, write):
    with pytest.raises(InputError, match=cause):
        read(write(block(table)))


def test_each_block_of_a_compound_file_is_a_row(write):
    blocks = [block("100A0B0C0U@a5", title="a"), block("100 1 *", title="b"), block("100 1 2 3 4 5 6 7", title="c")]
    table = read_table(write("##TITLE=all\n##BLOCKS=3\n" + "".join(blocks) + "##END="), ReadOptions())
    assert (table.labels, table.values[:, 0].tolist(), len(table.skipped)) == (["a", "c"], [5, 0.5], 1)


def test_points_given_in_pairs(write):
    table = read(write("##TITLE=t\n##XFACTOR=10\n##XYPOINTS=(XY..XY)\n1,5; 2,?\n4,7.5\n##END="))
    assert_array_equal(table.values, [[5, np.nan, 7.5]])
    assert table.channels == ["10", "20", "40"]


def test_ntuples_give_the_real_part(write):
    table = read(
        write(
            "##TITLE=t\n##NTUPLES=NMR SPECTRUM\n##SYMBOL=X,R,I,N\n##VAR_DIM=3,3,3,2\n##UNITS=HZ,,,\n##FIRST=8,0,0,1\n"
            "##LAST=4,0,0,2\n##FACTOR=1,2,3,1\n##PAGE=N=1\n##DATA TABLE=(X++(R..R)), XYDATA\n8ABC\n"
            "##PAGE=N=2\n##DATA TABLE=(X++(I..I)), XYDATA\n8abc\n##END NTUPLES=NMR SPECTRUM\n##END="
        )
    )
    assert (table.values.tolist(), table.channels) == ([[2, 4, 6]], ["8", "6", "4"])
    assert "imaginary part left out" in table.description


def ntuples(factors, *pages):
    head = f"##TITLE=t\n##NTUPLES=MS\n##SYMBOL=X,\nY,N\n##VAR_DIM=3,3,1\n##FIRST=1,,\n##LAST=3,,\n##FACTOR={factors}\n"
    return head + "".join(f"##PAGE=N=1\n{page}\n" for page in pages) + "##END NTUPLES=MS\n##END=\n"


@pytest.mark.parametrize("factors", ["0.5,10,1", "0.5,\n 10, $$ note\n1", "\n0.5,10,1"])
@pytest.mark.parametrize("page", ["(XY..XY), PEAKS\n2,4; 4,5; 6,6", "( X++(Y..Y) ), XYDATA\n2 4 5 6"])
def test_a_page_is_scaled_by_its_variables_factors(factors, page, write):
    table = read(write(ntuples(factors, f"##DATA TABLE={page}")))
    assert (table.values.tolist(), table.channels) == ([[40, 50, 60]], ["1", "2", "3"])


def test_a_page_may_give_its_own_length(write):
    assert read(write(ntuples("1,1,1", "##NPOINTS=2\n##DATA TABLE=(XY..XY)\n2,4; 4,5"))).values.tolist() == [[4, 5]]


@pytest.mark.parametrize(
    "whole", [block("100 10 20 30 30\n104 30 0 -1500"), "##TITLE=t\n##XYPOINTS=(XY..XY)\n1,50\n2,60\n3,700\n##END=\n"]
)
def test_a_file_cut_anywhere_is_read_right_or_refused(whole, write):
    right, refusals = read(write(whole)).values, 0
    for length in range(len(whole)):
        try:
            assert_array_equal(read_table(write(whole[:length]), ReadOptions()).values, right)
        except InputError:
            refusals += 1
    assert refusals >= whole.index("##END") - 1


def test_a_compound_file_cut_between_its_blocks_says_so(write):
    table = read_table(write("##TITLE=all\n##BLOCKS=2\n" + block("100A0B0C0U@a5") + "##TITLE=b\n"), ReadOptions())
    assert len(table.values) == 1 and "no ##END" in table.skipped[0].cause
