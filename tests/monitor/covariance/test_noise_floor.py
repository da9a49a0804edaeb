import numpy as np
import pytest

from rpstream.monitor.covariance.noise_floor import noise_floor

CHANNELS = {
    "noise": (lambda rng: rng.standard_normal(256), 0),
    "a set point that was changed": (lambda rng: np.repeat([3.0, 9.0], 128), 0),
    "three blips": (lambda rng: 6.0 * (np.arange(256) % 90 == 9), 0),
    "blips that recur": (lambda rng: 6.0 * (np.arange(256) % 30 == 9), 3),
    "overflows that recur": (lambda rng: 9.9e37 * (np.arange(256) % 30 == 9), 0),
    "a deadband": (lambda rng: np.repeat(np.cumsum(rng.choice([-2.0, 2, 2], 16)), 16), 1),
    "two levels with jitter": (lambda rng: (rng.random(256) < 0.15) + 0.02 * rng.choice([-1, 0, 0, 1], 256), 0.5),
}


@pytest.mark.parametrize("kind", CHANNELS)
def test_the_least_noise_is_half_a_move_that_recurs(kind, rng):
    make, expected = CHANNELS[kind]
    assert noise_floor(make(rng)[:, None], np.zeros(1), np.zeros(1)) == pytest.approx([expected], abs=0.02)


def test_it_lasts_while_a_channel_holds_and_yields_to_the_users(rng):
    rows = np.c_[np.ones((256, 2)), rng.standard_normal(256)]
    assert noise_floor(rows, np.array([0, 0.1, 0]), np.full(3, 4.0)).tolist() == [4, 0.1, 0]
