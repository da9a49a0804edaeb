import json
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor.intake.gaps import Gaps
from rpstream.monitor.intake.times import Times


def stamps(seconds, start="2026-01-12T00:00:00"):
    return [(datetime.fromisoformat(start) + timedelta(seconds=float(s))).isoformat() for s in seconds]


def told(times):
    return [(gap.at, gap.seconds) for gap in Gaps().find(Times.of(times)) if gap.news]


@pytest.mark.parametrize(
    "spell",
    [
        stamps,
        lambda seconds: stamps(seconds, "2026-01-12T00:00:00+02:00"),
        lambda seconds: (1.8e9 + seconds).tolist(),
        lambda seconds: (1000 * (1.8e9 + seconds)).tolist(),
        lambda seconds: [f"{s},0" for s in seconds],
    ],
)
def test_a_hole_and_a_step_back_are_each_told_once(spell):
    assert told(spell(60 * np.r_[0:100, 820:900, 870:990])) == [(100, 43_260), (180, -1740)]


@pytest.mark.parametrize(
    "steps",
    [
        lambda rng: rng.normal(60, 25, 5000),  # now and then out of order
        lambda rng: rng.exponential(60, 5000),
        lambda rng: np.tile([0] * 599 + [60], 9),  # stamps that are coarser than the rows
        lambda rng: np.tile([1, 1, 1, 1, 3], 200) * 86_400,  # working days
        lambda rng: np.where(rng.random(5000) < 0.01, 0.4, 0.001),  # a busy computer
        lambda rng: np.full(500, -60),  # the newest row first
    ],
)
def test_jitter_is_no_gap(steps, rng):
    assert told(stamps(np.cumsum(steps(rng)))) == []


@pytest.mark.parametrize("pace", [1, 60, 300, 900])
@pytest.mark.parametrize(("night", "jump"), [("2026-03-29", 3600), ("2026-10-25", -3600), ("2026-11-01", -3600)])
def test_summer_time_is_no_gap(pace, night, jump):
    seconds = np.arange(7, 5 * 3600, pace)
    assert told(stamps(seconds + jump * (seconds >= 7200), night)) == []


def test_an_hour_lost_at_another_time_or_with_a_zone_is_a_gap():
    seconds = 60 * np.r_[0:120, 180:300]
    for start in ("2026-03-29T12:00:00", "2026-01-11T00:00:00", "2026-03-29T00:00:00Z"):
        assert told(stamps(seconds, start)) == [(120, 3660)]
    moments = [datetime(2026, 3, 29, tzinfo=UTC) + timedelta(minutes=m) for m in range(120)]
    assert told([t.astimezone(timezone(timedelta(hours=1 + t.hour))).isoformat() for t in moments]) == []


def test_a_new_pace_or_one_wrong_stamp_is_told_once_and_later_holes_still_are():
    assert told(stamps(np.cumsum([1] * 50 + [600] * 200 + [86_400]))) == [(50, 600), (250, 86_400)]
    times = stamps([*range(0, 6000, 60), 50_000])
    times[40] = "1970-01-01T00:00:00"
    assert [at for at, _ in told(times)] == [40, 100]


def test_bursts_stop_being_news_but_still_break_the_order():
    gaps = Gaps().find(Times.of(stamps(np.cumsum(np.tile([1] * 49 + [3600], 20)))))
    assert [gap.news for gap in gaps] == [True] * 3 + [False] * 17


def test_midnight_and_rows_without_a_time_are_no_gap():
    times = stamps(range(80_000, 90_000, 60))
    assert told([time[11:] for time in times]) == told([*times[:50], *[""] * 50, *times[100:]]) == []


@given(
    st.lists(st.one_of(st.floats(), st.integers(), st.text(max_size=12), st.datetimes().map(str))), st.integers(1, 5)
)
def test_any_times_give_the_same_gaps_in_any_batches_and_can_be_stored(times, size):
    gaps, found = Gaps(), []
    for start in range(0, len(times), size):
        found += [gap._replace(at=gap.at + start) for gap in gaps.find(Times.of(times[start : start + size]))]
        gaps = Gaps(**json.loads(json.dumps(vars(gaps), allow_nan=False)))
    assert found == Gaps().find(Times.of(times))


def test_a_steady_pace_is_followed_alike_in_long_batches_and_row_by_row():
    times = Times.of(1.8e9 + np.cumsum([60] * 300 + [7200] + [60] * 99 + [30] * 2000 + [900] + [30] * 99))
    followers = {1: Gaps(), 50: Gaps()}
    for size, gaps in followers.items():
        parts = {at: times.part(slice(at, at + size)) for at in range(0, 2500, size)}
        assert [at + gap.at for at, part in parts.items() for gap in gaps.find(part)] == [300, 2400]
    assert followers[1] == followers[50]
