import pytest
from numpy.testing import assert_array_equal

from rpstream import read


@pytest.mark.parametrize(
    ("spelling", "iso"),
    [
        ("2024-01-31 10:00:{:02}", "2024-01-31T10:00:01"),
        ("2024-01-31T10:00:{:02}.250Z", "2024-01-31T10:00:01.250Z"),
        ("2024/01/31 10:00:{:02} +0100", "2024-01-31T10:00:01+01:00"),
        ("31/01/2024 10:00:{:02}", "2024-01-31T10:00:01"),
        ("1/31/2024 1:00:{:02} PM", "2024-01-31T13:00:01"),
        ("1/31/2024 12:{:02} AM", "2024-01-31T00:01:00"),
        ("31.01.2024 10:00:{:02},5", "2024-01-31T10:00:01.500000"),
        ("31.01.2024;10:00:{:02}", "2024-01-31T10:00:01"),
        ("31-Jan-24 10:{:02}", "2024-01-31T10:01:00"),
        ("January 31, 2024 10:{:02}", "2024-01-31T10:01:00"),
        ("20240131T1000{:02}", "2024-01-31T10:00:01"),
        ("202401311000{:02}", "2024-01-31T10:00:01"),
        ("17066952{:02}", "2024-01-31T10:00:01+00:00"),
        ("17066952{:02}500", "2024-01-31T10:00:01.500000+00:00"),
        ("45322.{:02}125", "2024-01-31T00:16:12"),
        ("10:00:{:02}", "10:00:01"),
        ("0.{:02}", "0.01"),
    ],
)
def test_times_are_recognised_without_a_header(spelling, iso, write, noise, as_text):
    table = read(write(as_text(noise, ";", spelling.format)))
    assert_array_equal(table.values, noise)
    assert table.times[1] == iso


def test_day_and_month_are_not_guessed(write):
    path = write("when,a\n01/02/2024 10:00,1\n03/02/2024 10:00,2\n")
    assert read(path).times[0] == "01/02/2024 10:00"
    assert "'01/02/2024' has two readings, so times stay as written (--date-order)" in read(path).description
    assert read(path, date_order="dmy").times[0] == "2024-02-01T10:00:00"
    assert read(path, date_order="mdy").times[0] == "2024-01-02T10:00:00"


def test_a_date_far_down_the_file_settles_the_first(write):
    table = read(write("when,a\n" + f"01/02/2024,{'1' * 200}\n" * 6000 + "13/02/2024,2\n"))
    assert (table.times[0], table.times[-1], len(table.times)) == ("2024-02-01", "2024-02-13", 6001)
    assert "two readings" not in table.description


def test_large_measurements_are_not_epoch_times(write, rng, as_text):
    assert read(write(as_text(rng.normal(1.7e9, 1e6, size=(30, 3))))).values.shape == (30, 3)
