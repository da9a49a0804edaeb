from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpstream
from rpstream import InputError, Monitor
from rpstream.monitor.intake.times import DAY, HOUR, Times

NAIVE = pd.Timestamp("2026-01-12") + pd.to_timedelta(np.r_[0:100, 820:840], "min")
ZONED = NAIVE.tz_localize("Europe/Berlin")


def gaps(monitor):
    return [(notice.row, notice.details["seconds"]) for notice in monitor.notices() if notice.kind == "gap"]


@pytest.fixture
def frame(rng):
    return pd.DataFrame(rng.standard_normal((120, 3)), NAIVE, list("abc"))


@pytest.mark.parametrize(
    "times",
    [
        NAIVE,
        NAIVE.to_numpy(),
        list(NAIVE.to_numpy()),
        list(NAIVE.to_pydatetime()),
        ZONED,
        pd.Series(ZONED),
        pl.Series(list(ZONED.to_pydatetime())),
        [time.isoformat() for time in ZONED],
        np.array([time.timestamp() for time in NAIVE]),
    ],
)
def test_every_spelling_gives_the_clock_on_the_wall_and_the_gap(times, frame):
    read = Times.from_bytes(Times.of(times).to_bytes())
    assert read.calendar.all() and (read.local[[0, 60]] % DAY).tolist() == [0, HOUR]
    (monitor := Monitor()).update_many(frame.to_numpy(), times)
    assert gaps(monitor) == [(100, 721 * 60)]


def test_a_zone_is_kept_through_summer_time():
    noons = Times.of(pd.date_range("2026-03-28 12:00", periods=2, freq="D", tz="Europe/Berlin"))
    assert (noons.local % DAY / HOUR).tolist() == [12, 12] and (noons.seconds % DAY / HOUR).tolist() == [11, 10]


@given(st.lists(st.one_of(st.floats(), st.floats(1e8, 1e19))))
def test_an_array_of_numbers_is_read_as_its_entries_are(numbers):
    assert Times.of(np.array(numbers, float)).to_bytes() == Times.of(numbers).to_bytes()


def test_missing_times_are_none():
    for times in ([None, pd.NaT, np.datetime64("NaT"), ""], pd.DatetimeIndex([pd.NaT], tz="UTC")):
        assert not Times.of(times).kinds.any()


def test_frames_and_tables_bring_their_times_and_verdicts_keep_them(frame, tmp_path):
    frame.iloc[110, 1] += 50
    frame.rename_axis("time").to_csv(tmp_path / "rows.csv")
    polar = pl.DataFrame(
        {"when": NAIVE.to_numpy().astype("M8[us]"), **{name: frame[name].to_numpy() for name in "abc"}}
    )
    for rows in (frame, polar, rpstream.read(tmp_path / "rows.csv")):
        verdicts = (monitor := Monitor()).update_many(rows)
        assert gaps(monitor) == [(100, 721 * 60)] and monitor.channels == list("abc")
        found = verdicts[60:].to_frame()
        assert pd.to_datetime(found.index).tolist() == NAIVE[60:].tolist()
        assert found.channel.iloc[50] == "b" and found.deviation.iloc[50] > 20 and pd.isna(found.channel.iloc[0])


@pytest.mark.parametrize("row", [lambda frame, i: frame.iloc[i], lambda frame, i: frame.iloc[i : i + 1]])
def test_a_frame_equals_its_rows_through_a_snapshot(row, frame):
    monitor, scores = Monitor(), []
    for i in range(len(frame)):
        monitor = Monitor.from_bytes(monitor.to_bytes()) if i == 100 else monitor
        scores.append(monitor.update(row(frame, i)).score)
    assert gaps(monitor) == [(100, 721 * 60)]
    np.testing.assert_allclose(scores, Monitor().update_many(frame).scores, rtol=1e-4)


def test_times_that_do_not_fit_are_refused(frame):
    monitor = Monitor()
    for times, cause in ((NAIVE[:5], "5 times for 120 rows"), (datetime(2026, 1, 1), "one entry for each row")):
        with pytest.raises(InputError, match=cause):
            monitor.update_many(frame, times)
    with pytest.raises(InputError, match="frame of 120 rows"):
        monitor.update(frame)
    assert monitor.rows_seen == 0
