"""What is flagged, and how often a clean row is."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rpstream import Monitor, read

CLEAN = {
    "one channel": lambda rng, n: rng.standard_normal((n, 1)),
    "narrow": lambda rng, n: rng.standard_normal((n, 4)),
    "wide": lambda rng, n: rng.standard_normal((n, 400)),
    "smooth": lambda rng, n: rng.standard_normal((n, 150)).cumsum(axis=1),
    "heavy tails": lambda rng, n: rng.standard_t(4, (n, 40)),
    "counts": lambda rng, n: rng.poisson(np.geomspace(0.05, 30, 25), (n, 25)).astype(float),
    "drifting": lambda rng, n: rng.standard_normal((n, 50)) + np.outer(np.linspace(0, 25, n), rng.standard_normal(50)),
    "autocorrelated": lambda rng, n: lfilter([1], [1, -0.9], rng.standard_normal((n, 10)), axis=0),
    "random walks": lambda rng, n: rng.standard_normal((n, 6)).cumsum(axis=0),
    "wide random walks": lambda rng, n: rng.standard_normal((n, 120)).cumsum(axis=0),
}


@pytest.mark.parametrize("kind", CLEAN)
def test_false_alarms_come_at_the_rate_asked(kind, rng):
    flagged = Monitor(false_alarm_rate=0.01).update_many(CLEAN[kind](rng, 10_000)).outliers
    assert 0.004 < flagged[500:].mean() < 0.02


@pytest.mark.parametrize("policy", ["adapt", "hold", "frozen"])
def test_a_low_rate_is_honoured_under_every_policy(policy, rng):
    rates = [
        Monitor(on_shift=policy, seed=seed).update_many(rng.standard_normal((6000, 20))).outliers.mean()
        for seed in range(6)
    ]
    assert 0.0001 < np.mean(rates) < 0.002


def test_the_flagged_share_follows_the_data(warm, noise, rng):
    rows, faulty = noise(2500), rng.random(2500) < 0.04
    rows[faulty] *= 3.5
    flagged = warm().update_many(rows).outliers
    assert flagged[faulty].all()
    assert flagged[~faulty].mean() < 0.004


def test_a_small_peak_is_seen_under_large_compounds(spectra, peak):
    reference, faulty = spectra(600), spectra(200) + 5 * peak
    monitor = Monitor()
    monitor.update_many(reference)
    verdicts = monitor.test_many(faulty)
    assert np.mean(["band" in verdict.reasons for verdict in verdicts]) > 0.95
    assert Monitor.paper().fit(reference).test_many(faulty).outliers.mean() < 0.1


def test_a_spike_is_seen_in_smoothed_noise(rng):
    rows = lfilter(np.hanning(15), 1, rng.standard_normal((700, 400)))[:, 20:] + 0.02 * rng.standard_normal((700, 380))
    monitor = Monitor().fit(rows[:600])
    rows[600:, 77] += 1.5  # under the channel's own spread
    assert monitor.test_many(rows[600:]).outliers.all()


def test_too_much_of_a_usual_compound_is_seen(spectra):
    rows = spectra(300)
    verdict = Monitor().fit(rows).test(rows.mean(axis=0) * 2.2 + np.random.default_rng(1).standard_normal(300))
    assert "mode" in verdict.reasons


def test_a_broken_relation_is_seen_though_each_channel_is_in_range(rng):
    flow = rng.standard_normal(300)
    monitor = Monitor().fit(np.c_[flow, 2 * flow + 0.01 * rng.standard_normal(300), rng.standard_normal(300)])
    assert monitor.test_many([[1, 2, 0], [1, 1.8, 0]]).outliers.tolist() == [False, True]


def test_cosmic_rays_do_not_hide_a_peak(spectra, peak, rng):
    rows, monitor = spectra(1000), Monitor()
    struck = np.flatnonzero(rng.random(1000) < 0.3)
    rows[struck, rng.integers(300, size=len(struck))] += rng.uniform(30, 500, len(struck))
    monitor.update_many(rows)
    assert monitor.test_many(spectra(100) + 5 * peak).outliers.mean() > 0.95


@pytest.mark.parametrize("policy", ["adapt", "hold", "frozen"])
def test_a_small_lasting_fault_adds_up_and_is_let_go(policy, warm, noise):
    monitor, rows = warm(on_shift=policy), noise(200)
    rows[:60, 20] += 2.2
    assert monitor.test_many(rows[:60]).outliers.mean() < 0.1
    verdicts = monitor.update_many(rows)
    assert any("sustained" in verdict.reasons for verdict in verdicts[:35])
    assert verdicts.outliers[75:].sum() <= 1


def test_slightly_more_noise_adds_up(warm, noise):
    verdicts = warm(on_shift="frozen").update_many(1.35 * noise(100))
    assert np.mean(["scatter" in verdict.reasons for verdict in verdicts[40:]]) > 0.8


@pytest.mark.parametrize("policy", ["adapt", "hold", "frozen"])
def test_a_large_fault_is_let_go_at_once_when_it_was_short(policy, warm, noise):
    rows = noise(40)
    rows[:5] += 20
    assert np.flatnonzero(warm(on_shift=policy).update_many(rows).outliers).tolist() == [0, 1, 2, 3, 4]


def test_clean_rows_between_spikes_stay_clean(warm, noise):
    rows = 0.8 * noise(40)
    rows[::2, 5] += 30
    assert warm().update_many(rows).outliers.tolist() == [True, False] * 20


@pytest.mark.parametrize("policy", ["adapt", "frozen"])
def test_a_wandering_channel_may_wander_but_not_jump(policy, rng):
    rows = rng.standard_normal((1500, 5))
    rows[:, 2] = rows[:, 2].cumsum()
    rows[[900, 902], 2] += 12
    verdicts = Monitor(on_shift=policy).update_many(rows)
    assert verdicts.outliers[899:904].tolist() == [False, True, False, True, False]
    assert "step" in verdicts[900].reasons and abs(verdicts.deviations[900]).argmax() == 2
    assert verdicts.outliers.mean() < 0.01


def test_explain_names_the_guilty_channels_with_signs(warm, noise):
    row = noise(1)[0]
    row[[3, 30]] = 14, -20
    first, second, third = warm(channels=[f"t{j}" for j in range(48)]).explain(row)[:3]
    assert (first.channel, second.channel) == ("t30", "t3")
    assert (first.deviation, second.deviation) == pytest.approx((-20, 14), rel=0.25)
    assert abs(third.deviation) < 7


def test_the_end_of_the_real_fermentation_is_flagged(public_data):
    flagged = Monitor().update_many(read(public_data / "fermentation_ftir.csv.gz")).outliers
    assert flagged[-3:].all()
    assert flagged.sum() < 30
