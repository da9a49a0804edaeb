import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream import InputError, Monitor
from rpstream.monitor.expectation.block_maxima import BLOCKS, LONGEST, BlockMaxima
from rpstream.monitor.expectation.sample import DELAY, NORMAL, Sample
from tests.monitor.streams import Plant


def test_the_sample_spans_the_stream_and_holds_only_old_rows():
    sample = Sample.of(np.arange(64, dtype=np.float32)[:, None])
    for seen in range(64, 12_000, 500):
        sample.advance(seen, seen + 500)
        new = slice(sample.queue.cursor.item(), None)
        sample.queue.rows[new, 0], sample.queue.standing[new] = sample.queue.numbers[new], NORMAL
    assert sample.rows.max() < seen - DELAY and (np.histogram(sample.rows, 4, (0, seen - DELAY))[0] > 95).all()


@pytest.mark.parametrize(("comings", "usual"), [(5, 1), (6, 50)])
def test_what_comes_in_six_blocks_is_usual(comings, usual):
    maxima = BlockMaxima.of(1, 1)
    for block in range(100):
        maxima.present[:] = 50 if block >= 100 - comings else 1
        maxima.close_block()
    assert [figure.item() for figure in maxima.usual()] == [usual, BLOCKS * LONGEST]


@given(st.integers(0, 999), st.integers(1, BLOCKS - 1))
def test_the_usual_maxima_equal_their_slow_twin(seed, blocks):
    maxima, rng = BlockMaxima.of(2, 5), np.random.default_rng(seed)
    maxima.past = np.where(rng.random((blocks, 2, 5)) < 0.3, -1, rng.random((blocks, 2, 5))).astype(np.float32)
    for column, usual, rows in zip(maxima.past.reshape(blocks, -1).T, *maxima.usual().reshape(2, -1), strict=True):
        measured = sorted(column[column >= 0], reverse=True)
        assert usual == (measured[min((len(measured) - 1) // 2, 5)] if measured else 0) and rows == 32 * len(measured)
        assert BlockMaxima(column.reshape(-1, 1, 1), np.zeros((1, 1))).usual_of_one() == (usual, rows)


def curved(rng, n):
    load = rng.uniform(-1, 1, (n, 1))
    true = np.c_[load, 2 * load, np.abs(load), load**2, np.sin(2 * load)]
    return true, true + rng.normal(0, 0.01, true.shape)


def test_expected_values_follow_curves_and_one_bad_channel_spoils_none(rng):
    (true, rows), monitor = curved(rng, 3050), Monitor()
    monitor.update_many(rows[:3000])
    for bad, most in ((0, 0.03), (5, 0.1), (np.nan, 0.1)):  # a straight line is off by 0.25
        expected = [monitor.expected(row + np.where(np.arange(5) == 3, bad, 0)) for row in rows[3000:]]
        assert np.median(np.abs(expected - true[3000:]), axis=0).max() < most


def test_a_fault_under_an_alarm_does_not_get_into_the_memory():
    plant, monitor = Plant(d=8), Monitor()
    rows = plant(6000)
    rows[2000:2900, 3] += 20
    monitor.update_many(rows)
    assert abs(monitor.expected(rows[2500])[3] - (rows[2500, 3] - 20)) < 4


def test_there_is_no_expected_value_during_the_warm_up():
    with pytest.raises(InputError, match="warm-up"):
        Monitor().expected([1, 2, 3])


@pytest.mark.parametrize("scale", [1e90, 1e-90])
def test_the_scale_of_a_stream_changes_nothing(scale):
    rows = Plant(d=6)(1500)
    rows[1400:, 2] += 20
    monitor = Monitor()
    assert monitor.update_many(rows * scale).outliers[1400] and monitor.notices()
    assert monitor.expected(rows[-1] * scale)[2] / scale == pytest.approx(rows[-1, 2] - 20, abs=4)


def test_a_snapshot_of_100_channels_stays_under_4_mb():
    monitor = Monitor()
    monitor.update_many(rows := Plant(d=100).grades([0, 1, 2] * 6, 1000), 1.8e9 + 60 * np.arange(len(rows)))
    assert len(monitor.to_bytes()) < 4e6


def test_the_expected_value_of_a_verdict_does_not_follow_the_readings_own_noise(rng):
    rows = rng.normal([80, 3, 12], [0.5, 0.1, 0.2], (3000, 3))
    expected = Monitor().update_many(rows).expected[1000:]
    assert max(np.corrcoef(rows[1000:, j], expected[:, j])[0, 1] for j in range(3)) < 0.3
