import numpy as np

from rpstream import Monitor


def unfamiliar(verdicts):
    return [row for row, verdict in enumerate(verdicts) if "unfamiliar" in verdict.reasons]


def test_a_creep_that_the_window_follows_is_flagged_for_one_incident(rng):
    rows = rng.standard_normal((5000, 6))
    rows[4000:, 2] += np.linspace(0, 6, 1000)
    verdicts = Monitor().update_many(rows)
    found = unfamiliar(verdicts)
    assert 3 <= len(found) <= 12 and found[0] > 4000
    assert np.abs(verdicts.deviations[found[0]]).argmax() == 2


def test_a_noisy_routine_regime_is_not_held_to_a_calm_one_s_limit(rng):
    running = (np.arange(12_000) % 160 >= 130)[:, None]
    rows = running * np.linspace(30, 80, 12) + rng.standard_normal((12_000, 12)) * (0.3 + 0.7 * running)
    assert len(unfamiliar(Monitor().update_many(rows))) <= 3
