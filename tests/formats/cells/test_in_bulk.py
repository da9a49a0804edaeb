"""The quick ways with whole columns give what the slow ways give cell by cell."""

from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.formats.cells import in_bulk
from rpstream.formats.cells.numbers import NumberStyle
from rpstream.formats.cells.seconds import Timeline
from rpstream.formats.cells.times import Clock

MOMENTS = st.lists(st.datetimes(datetime(1971, 1, 1), datetime(2068, 1, 1)), min_size=1, max_size=8)


@given(
    st.lists(st.text("0123456789", max_size=20) | st.text("-0159.,e ", max_size=20), min_size=1), st.sampled_from(".,")
)
def test_plain_numbers_are_parsed_exactly(cells, decimal):
    numbers, is_plain = in_bulk.plain_numbers(in_bulk.as_bytes(cells), decimal)
    for cell, number, plain in zip(cells, numbers, is_plain, strict=True):
        assert number == NumberStyle(decimal).parse(cell) if plain else not (cell.isdigit() and len(cell) < 16)


@pytest.mark.parametrize("mixer", [in_bulk._MIXER, np.uint64(0)], ids=["usual", "hashes collide"])
@given(st.lists(st.sampled_from(["a", "b", "é", "", "a" * 9, "b" + "a" * 8]), min_size=1))
def test_distinct_cells(mixer, cells):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(in_bulk, "_MIXER", mixer)
        distinct, places = in_bulk.distinct_cells(in_bulk.as_bytes(cells))
    assert (in_bulk.texts_of(distinct), in_bulk.texts_of(distinct[places])) == (list(dict.fromkeys(cells)), cells)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S+05:30",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%Y %I:%M:%S %p",
        "%d-%b-%y %H:%M",
    ],
)
@given(MOMENTS)
def test_times_become_seconds(form, moments):
    cells, plain = [moment.strftime(form) for moment in moments], form.replace("+05:30", "%z")
    wanted = [datetime.strptime(cell, plain) for cell in cells]
    wanted = [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in wanted]
    found = Timeline(Clock(orders=("dmy",))).seconds([*cells, cells[0].replace(":", ":7", 1), "soon"])
    np.testing.assert_allclose(found, [*wanted, np.nan, np.nan], 0, 1e-6)
