import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor.memory.old_rows import COORDINATES, PARTS, OldRows, scratch, search
from rpstream.monitor.memory.strangeness import CLIP, CLOSE_CALL, SMOOTHING, Strangeness
from rpstream.monitor.verdict import Outcome


def remembered(rows):
    old = OldRows.of(rows, np.ones(len(rows), np.int64))
    old.renew(len(rows), [1], np.zeros(rows.shape[1], bool), 0, False)
    return old


def slow_point(frame, row):
    scaled = np.nan_to_num((row - frame.centre) * frame.gain)
    return np.bincount(np.arange(len(row)) % COORDINATES, scaled) @ frame.whitener


def slow_unexplained(frame, row):
    point, parts = slow_point(frame, row), np.split(frame.points.T, PARTS)
    return point - np.mean([part[np.linalg.norm(part - point, axis=1).argmin()] for part in parts], axis=0)


@given(st.integers(0, 999), st.sampled_from([1, 7, 64, 150]))
def test_the_frame_and_the_search_equal_their_slow_twins(seed, d):
    rng = np.random.default_rng(seed)
    rows = rng.normal(50, rng.uniform(1, 9, d), (101, d))
    rows[1:][rng.random((100, d)) < 0.02] = np.nan
    old, work, nearest = remembered(rows[:100]), scratch(), np.zeros(PARTS, np.int32)
    frame, kept = old.frame, rows[old.kept.numbers[old.frame.slots]]
    np.testing.assert_allclose([frame.centre, 1 / abs(frame.gain)], [np.nanmean(kept, 0), np.nanstd(kept, 0)], 1e-4)
    np.testing.assert_allclose(frame.points.T, [slow_point(frame, row) for row in kept], atol=1e-3)
    assert search(frame, rows[100], work, nearest) == np.isnan(rows[100]).sum()
    found = np.linalg.norm(frame.points.T - slow_point(frame, rows[100]), axis=1)
    np.testing.assert_allclose(found[nearest], found.reshape(PARTS, -1).min(axis=1), 1e-3, 1e-4)


def test_strangeness_equals_its_slow_twin(rng):
    old, rows, outcome = (
        remembered(rng.standard_normal((100, 9))),
        rng.normal(1, 2, (50, 9)),
        Outcome.untested(0, 50, 9),
    )
    outcome.scores[:] = scores = rng.random(50)
    Strangeness.of(9).judge(old, rows, outcome, 100, True)
    average = np.zeros(9)
    for row, score, found in zip(rows, scores, outcome.scores, strict=True):
        left = slow_unexplained(old.frame, row)
        average += SMOOTHING * (np.clip(left, -CLIP, CLIP) - average)
        strangeness = (np.mean(left**2) * np.mean(average**2) * (2 - SMOOTHING) / SMOOTHING) ** 0.25
        assert found == pytest.approx(max(strangeness / (1 + strangeness), 1 - CLOSE_CALL * (1 - score)), rel=1e-3)


def test_the_sample_spans_the_stream_and_only_old_rows_are_witnesses():
    old = remembered(np.arange(8000.0)[:, None])
    assert (np.histogram(old.kept.numbers, 4, (0, 8000))[0] > 90).all()
    rows, numbers = old.witnesses(np.array([7999.0]))
    assert rows[:, 0].tolist() == numbers.tolist() and 6500 < numbers.min() <= numbers.max() < 7000
    old.forget(1)
    assert not len(old.witnesses(np.array([7999.0]))[1])
