import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from river import anomaly, checks, datasets, linear_model, preprocessing

from rpstream import InputError, Monitor, RandomProjectionDetector, RandomProjectionFilter


def as_dicts(rows, names="abcde"):
    return [dict(zip(names, row, strict=False)) for row in rows.tolist()]


def taught(model, rows):
    for x in rows:
        model.learn_one(x)
    return model


@pytest.mark.parametrize("kind", [RandomProjectionDetector, RandomProjectionFilter])
def test_rivers_own_checks(kind, monkeypatch):
    monkeypatch.setattr(datasets, "CreditCard", datasets.Shuttle)  # bundled, where the other is a download
    checks.check_estimator(kind())


def test_scores_are_the_monitors(rng):
    rows, detector, found = rng.standard_normal((400, 5)), RandomProjectionDetector(window=100, seed=4), []
    for x in as_dicts(rows):
        found.append(detector.score_one(dict(reversed(x.items()))))
        detector.learn_one(x)
    np.testing.assert_allclose(found, Monitor(window=100, seed=4).update_many(rows).scores, rtol=1e-3)


def test_scoring_changes_nothing_and_a_reused_dict_is_read_again(rng):
    rows = as_dicts(rng.standard_normal((200, 5)))
    plain, scored, x = taught(RandomProjectionDetector(), rows), RandomProjectionDetector(), {}
    for row in rows:
        scored.score_one(x)
        x.update(row)
        scored.learn_one(x)
    scored.score_one(x)
    assert scored.monitor.to_bytes() == plain.monitor.to_bytes()
    assert pickle.loads(pickle.dumps(scored)).score_one(x) == plain.score_one(x)


def test_after_a_scaler(rng):
    rows = as_dicts(rng.normal(1000, 50, (600, 5)))
    pipeline = taught(preprocessing.StandardScaler() | RandomProjectionDetector(), rows)
    assert pipeline.score_one(rows[0]) < 1 < pipeline.score_one(rows[0] | {"c": 2000.0})


@pytest.mark.parametrize(
    "wrap",
    [
        lambda d: anomaly.QuantileFilter(d, 0.99, protect_anomaly_detector=False),
        lambda d: anomaly.ThresholdFilter(d, 1),
    ],
)
def test_inside_rivers_filters(wrap, rng):
    step = taught(wrap(RandomProjectionDetector()), as_dicts(rng.standard_normal((400, 5))))
    assert [step.classify(step.score_one(dict.fromkeys("abcde", level))) for level in (0.1, 9.0)] == [False, True]


def test_the_filter_keeps_outliers_from_the_next_step(rng):
    pipeline = RandomProjectionFilter() | linear_model.LinearRegression()
    for number, x in enumerate(as_dicts(rng.standard_normal((900, 5)))):
        pipeline.learn_one(x | {"a": 1e6} if number % 50 == 49 and number > 100 else x, 3 * x["a"])
    assert pipeline.predict_one(dict.fromkeys("abcde", 0.0) | {"a": 1.0}) == pytest.approx(3, abs=0.1)


def test_the_filter_recovers_after_a_shift(rng):
    step, flagged = RandomProjectionFilter(), []
    for x in as_dicts(rng.standard_normal((1200, 5)) + 10 * (np.arange(1200) >= 500)[:, None]):
        flagged.append(step.classify(step.score_one(x)))
        step.learn_one(x)
    assert all(flagged[500:508]) and sum(flagged[:500]) + sum(flagged[800:]) <= 5


def test_a_late_feature_is_ignored_until_it_has_a_warm_ups_worth(rng):
    detector = taught(RandomProjectionDetector(), as_dicts(rng.standard_normal((400, 4))))
    later, odd = as_dicts(rng.standard_normal((400, 5)) + np.array([0, 0, 0, 0, 70])), dict.fromkeys("abcde", 0.0)
    assert taught(detector, later[:63]).score_one(odd) < 1
    assert taught(detector, later[63:64]).score_one(odd) > 1
    assert detector.monitor.explain(odd)[0].channel == "e"
    assert sum(detector.score_one(x) > 1 for x in later[64:]) <= 3


def test_a_late_feature_costs_no_lesson(rng):
    detector = taught(RandomProjectionDetector(), as_dicts(rng.standard_normal((400, 4))))
    detector.monitor.teach(rng.standard_normal((8, 4)) + 20)
    taught(detector, as_dicts(rng.standard_normal((400, 5))))
    assert len(detector.monitor.lessons()) == 1 and detector.score_one(dict.fromkeys("abcd", 0.0) | {"e": 30.0}) > 1


def test_limits_are_said_to_change_no_score():
    with pytest.warns(UserWarning, match="Watcher"):
        RandomProjectionDetector(rules={"a": {"limits": (0, 1)}})


def test_features_that_vanish_for_good_do_not_silence_it(rng):
    detector = taught(RandomProjectionDetector(window=100), as_dicts(rng.standard_normal((200, 5))))
    assert detector.score_one({"a": 50.0, "b": 0.0, "c": 0.0}) > 1
    taught(detector, as_dicts(rng.standard_normal((150, 2))))
    assert detector.score_one({"a": 0.0, "b": 0.0}) < 1 < detector.score_one({"a": 50.0, "b": 0.0})


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_equal_their_rows(frame, rng):
    rows, probes = as_dicts(rng.standard_normal((300, 5))), as_dicts(4 * rng.standard_normal((9, 5)), "edcba")
    many, one = RandomProjectionDetector(), taught(RandomProjectionDetector(), rows)
    assert list(many.score_many(frame(probes))) == [0] * 9
    many.learn_many(frame(rows))
    np.testing.assert_allclose(many.score_many(frame(probes)), [one.score_one(x) for x in probes], rtol=1e-3)


def test_a_feature_that_is_no_number_is_named():
    with pytest.raises(InputError, match="feature 'shift' is 'night'"):
        RandomProjectionDetector().learn_one({"flow": 1.0, "shift": "night"})


def test_an_excluded_feature_may_be_text(rng):
    rows = [x | {"shift": "night"} for x in as_dicts(rng.standard_normal((200, 2)))]
    assert taught(RandomProjectionDetector(exclude=["shift"]), rows).score_one(rows[0] | {"a": 20.0}) > 1


@pytest.mark.parametrize(
    "make", [RandomProjectionFilter, lambda: anomaly.QuantileFilter(RandomProjectionDetector(), 0.5, False)]
)
def test_a_filter_in_a_pipeline_judges_a_row_as_it_was_before_learning(make, rng):
    rows, step, scores = rng.standard_normal((600, 5)), make(), []
    rows[100::20, 2] += 6
    step.classify = lambda score: scores.append(score)
    pipeline = step | linear_model.LinearRegression()
    for x in as_dicts(rows):
        pipeline.learn_one(x, 0.0)
    assert scores == [verdict.score for verdict in map(Monitor().update, rows)]


@pytest.mark.parametrize("kind", [np.array, pd.Index, iter, set])
def test_any_collection_can_be_excluded(kind, rng):
    detector = taught(RandomProjectionDetector(exclude=kind(["a", "b"])), as_dicts(rng.standard_normal((99, 5))))
    assert detector.monitor.reference().channels == ["c", "d", "e"]


def test_rules_and_a_retune_outlast_a_change_of_features_and_reach_a_clone(rng):
    detector = RandomProjectionDetector(rules={"a": {"direction": "down"}})
    taught(detector, as_dicts(rng.standard_normal((200, 4)))).retune(exclude=np.array(["b"]), false_alarm_rate=1e-4)
    for model in (detector, detector.clone()):
        taught(model, as_dicts(rng.standard_normal((200, 5))))
        moves = [{"a": 30.0}, {"a": -30.0}, {"b": 30.0}, {"e": 30.0}]
        assert [model.score_one(dict.fromkeys("abcde", 0.0) | move) > 1 for move in moves] == [False, True, False, True]


def test_a_rule_for_no_feature_is_warned_of():
    with pytest.warns(UserWarning, match="'flwo'; the nearest is 'flow'"):
        RandomProjectionDetector(rules={"flwo": {"least": 1}}).learn_one({"flow": 1.0, "heat": 2.0})


def test_a_routine_regime_passes_the_filter_and_a_taught_row_does_too(rng):
    running = np.arange(2000) % 200 >= 120
    step = taught(RandomProjectionFilter(), as_dicts(30 * running[:, None] + rng.standard_normal((2000, 5))))
    rest, run, between = (dict.fromkeys("abcde", level) for level in (0.0, 30.0, 15.0))
    assert [step.classify(step.score_one(x)) for x in (rest, run, between)] == [False, False, True]
    step.learn_one(between)
    step.monitor.teach([between])
    assert not step.classify(step.score_one(between))


def test_a_pickle_with_no_rules_in_it_goes_on(rng):
    step = taught(RandomProjectionFilter(), as_dicts(rng.standard_normal((200, 4))))
    del step.rules, step._features.judged, step._features._options["rules"]
    step = taught(pickle.loads(pickle.dumps(step)), as_dicts(rng.standard_normal((100, 5))))
    assert step.score_one(dict.fromkeys("abcde", 0.0) | {"e": 30.0}) > 1 and step.clone().rules is None
