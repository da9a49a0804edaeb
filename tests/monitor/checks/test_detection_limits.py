"""Detection limits against trying: a little over one is caught, and well under it is not."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rpstream import Monitor
from rpstream.monitor.checks import detection_limits

STREAMS = {
    "one sensor": lambda rng, n: rng.standard_normal((n, 1)),
    "units": lambda rng, n: rng.standard_normal((n, 12)) * np.logspace(-6, 5, 12),
    "tied sensors": lambda rng, n: 30 * rng.standard_normal((n, 1)) + rng.standard_normal((n, 5)),
    "heavy tails": lambda rng, n: rng.standard_t(4, (n, 40)),
    "wide": lambda rng, n: rng.standard_normal((n, 400)),
    "smoothed": lambda rng, n: lfilter(np.hanning(9), 1, rng.standard_normal((n, 220)))[:, 20:],
    "curves": lambda rng, n: rng.standard_normal((n, 150)).cumsum(axis=1),
    "rays": lambda rng, n: (
        rng.standard_normal((n, 200)) + rng.exponential(30, (n, 200)) * (rng.random((n, 200)) < 0.01)
    ),
}


@pytest.mark.parametrize("kind", STREAMS)
def test_a_detection_limit_is_true(kind, rng):
    rows, monitor = STREAMS[kind](rng, 1200), Monitor()
    monitor.update_many(rows[:1000])
    moves = np.diag(monitor.detection_limits())[rng.integers(rows.shape[1], size=200)] * rng.choice([-1, 1], (200, 1))
    caught = [monitor.test_many(rows[1000:] + times * moves).outliers.mean() for times in (0.5, 0.8, 1.25, 1.5)]
    assert caught[0] < 0.15 and caught[1] < 0.5 < caught[2] and caught[3] > 0.9


@pytest.mark.parametrize("policy", ["adapt", "frozen"])
@pytest.mark.parametrize(("taught", "noise"), [(12, 1), (30, 1), (30, 2), (200, 2)])
def test_it_is_true_for_a_second_instrument_that_was_taught(taught, noise, policy, spectra, rng):
    def second(count):
        return spectra(count) + 30 * np.sin(np.arange(300) / 25) + rng.normal(0, np.sqrt(noise**2 - 1), (count, 300))

    monitor = Monitor(on_shift=policy).fit(spectra(200))
    lesson = monitor.teach(second(taught))
    for _ in range(2):  # before the stream has been there, and while it is
        moves = np.diag(monitor.detection_limits())[rng.integers(300, size=100)]
        caught = [monitor.test_many(second(100) + times * moves).outliers.mean() for times in (0, 0.5, 1.5)]
        assert caught[0] < 0.05 and caught[1] < 0.15 and caught[2] > 0.9
        assert monitor.test_many(spectra(100) + 1.5 * moves).outliers.mean() > 0.9
        assert monitor.update_many(second(40)).outliers.sum() <= 1
    monitor.undo(lesson)
    assert [regime.standing for regime in monitor.regimes()] == ["routine", "new"]


def test_a_wandering_channel_has_the_limit_of_its_jumps(rng):
    rows, monitor = rng.standard_normal((1000, 6)), Monitor()
    rows[:, 2] = rows[:, 2].cumsum()
    monitor.update_many(rows)
    move = monitor.detection_limits()[2] * np.eye(6)[2]
    assert 3 < move[2] < 7
    assert monitor.test_many([rows[-1] + 0.8 * move, rows[-1] + 1.2 * move]).outliers.tolist() == [False, True]


def test_a_channel_that_is_not_tested_has_no_limit(rng):
    rows = rng.standard_normal((200, 6))
    rows[:, 4] = np.nan
    assert np.isinf(Monitor().fit(rows).detection_limits()).tolist() == [False] * 4 + [True, False]


@pytest.mark.parametrize("d", [1, 2, 9])
def test_the_response_of_a_full_shape_against_its_twin(d, rng):
    predictor, inv_scale = rng.standard_normal((d, d), np.float32), rng.random(d, np.float32)
    precision, found = np.diag(1 + rng.random(d)), np.zeros((6, d), np.float32)
    detection_limits._of_full(predictor, precision, inv_scale, found)
    sizes, padded = np.abs(predictor * inv_scale), np.pad(predictor, ((0, 0), (1, 1)))
    largest, beside = sizes.max(axis=1), (padded.diagonal(0) + padded.diagonal(2)) / 2
    smear = ((sizes**2).sum(axis=1) / largest**2 - 1) / d
    expected = [largest, smear, predictor.diagonal(), beside, np.sqrt(precision.diagonal()), np.zeros(d)]
    np.testing.assert_allclose(found, expected, atol=1e-5)
