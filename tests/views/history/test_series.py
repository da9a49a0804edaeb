import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.views.history.ranking import DAY, ranking
from rpstream.views.history.readings import Cells
from rpstream.views.history.series import Series
from rpstream.views.story.channels import Channels


def poured(cells, buckets, batch, anchors=()):
    series = Series(cells.values.shape[1])
    for start in range(0, cells.end, batch):
        series.add(cells.between(start, min(start + batch, cells.end)), buckets, anchors)
        assert series.used <= len(series.rows) <= buckets
    return series


def plain_means(cells, first, last):
    """The kernel's slow twin: one bucket, from its rows."""
    values, expected, tolerance = (np.ma.masked_invalid(array[first : last + 1]) for array in cells[2:])
    residuals = values - expected + 0 * tolerance
    found = values.mean(0), values.min(0), values.max(0), values.mean(0) - residuals.mean(0)
    return [each.filled(np.nan) for each in (*found, (tolerance + 0 * residuals).mean(0))]


@given(st.integers(1, 400), st.integers(16, 48), st.integers(1, 200), st.lists(st.integers(0, 400), max_size=2))
def test_every_bucket_holds_what_its_rows_did(count, buckets, batch, anchors):
    rng = np.random.default_rng(count)
    arrays = np.where(rng.random((3, count, 2)) < 0.2, rng.choice([np.nan, np.inf]), rng.uniform(1, 9, (3, count, 2)))
    cells = Cells(0, np.arange(count) * 10.0, *arrays)
    series = poured(cells, buckets, batch, anchors)
    rows, means = series.rows[: series.used], np.array(series.means())
    assert [0, *(rows[:, 1] + 1)] == [*rows[:, 0], count]
    np.testing.assert_array_equal(series.seconds[: series.used], 10 * rows)
    for bucket in {0, series.used // 2, series.used - 1}:
        np.testing.assert_allclose(means[:, bucket], plain_means(cells, *rows[bucket]), rtol=1e-4, atol=1e-4)


def test_a_long_past_keeps_its_peak_and_its_detail_near_the_anchors(rng):
    values = 1e9 + rng.standard_normal((200_000, 1))
    values[12_345] += 1e6
    series = poured(Cells(0, np.arange(200_000.0), values, values, values), 256, 997, anchors=[100_000])
    rows, means = series.rows[: series.used], series.means()
    assert means.high.max() == pytest.approx(values.max())
    for row in (100_000, 199_999):
        at = rows[:, 0].tolist().index(row)
        assert rows[at, 1] == row and means.values[at] == values[row]  # with all its digits


def test_each_period_ranks_by_its_own_rows(rng):
    seconds = np.arange(0, 60 * DAY, 600.0)
    values, age = rng.normal(0, 0.1, (len(seconds), 4)), seconds[-1] - seconds
    values[age < DAY, 0] -= 3
    values[age < 7 * DAY, 1] += 2
    values[age < 30 * DAY, 2] += 1
    values[age > 40 * DAY, 3] += 50
    series = poured(Cells(0, seconds, values, 0 * values, 0 * values + 0.5), 128, 50)
    leaders = [ranking(series, Channels("abcd"), period)["channels"][0] for period in ("day", "week", "month")]
    assert [leader["label"] for leader in leaders] == ["a", "b", "c"]
    assert [leader["move"] for leader in leaders] == pytest.approx([-3, 2, 1], rel=0.1)
    assert [leader["size"] for leader in leaders] == pytest.approx([-6, 4, 2], rel=0.1)
