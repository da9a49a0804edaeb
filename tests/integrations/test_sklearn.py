import numpy as np
import pandas as pd
import pytest
from chemotools.derivative import SavitzkyGolay
from chemotools.scatter import StandardNormalVariate
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from rpstream.integrations.sklearn import RandomProjectionOutlierDetector


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks():
    results = check_estimator(RandomProjectionOutlierDetector(contamination=0.1))
    assert sum(result["status"] == "passed" for result in results) > 40


def test_the_calibrated_threshold_holds_on_new_rows(rng):
    detector = RandomProjectionOutlierDetector(false_alarm_rate=0.02).fit(rng.standard_normal((1500, 20)))
    assert 0.003 < np.mean(detector.predict(rng.standard_normal((4000, 20))) == -1) < 0.03


def test_fit_predict_finds_planted_rows(rng):
    rows = rng.standard_normal((200, 100))
    rows[[3, 77], 5] += 25
    assert np.flatnonzero(RandomProjectionOutlierDetector().fit_predict(rows) == -1).tolist() == [3, 77]


def test_after_chemotools_in_a_pipeline(spectra, peak):
    pipeline = make_pipeline(StandardNormalVariate(), SavitzkyGolay(), RandomProjectionOutlierDetector())
    pipeline.fit(spectra(300))
    assert np.mean(pipeline.predict(1.5 * spectra(100)) == 1) > 0.97
    assert (pipeline.predict(spectra(20) + 60 * peak) == -1).all()


def test_a_row_that_cannot_be_tested_is_no_inlier(rng):
    detector = RandomProjectionOutlierDetector().fit(rng.standard_normal((30, 3)))
    assert detector.predict([[np.nan, np.nan, 0], [np.nan, 0, 0]]).tolist() == [-1, 1]


def test_grades_that_come_in_stretches_are_regimes_and_their_blend_is_an_outlier(rng):
    grades = 10 * rng.standard_normal((3, 40))
    rows = grades[np.repeat([0, 1, 0, 2, 0, 1, 2, 0], 60)] + rng.standard_normal((480, 40))
    detector, noise = RandomProjectionOutlierDetector().fit(rows), rng.standard_normal((90, 40))
    assert len(detector.monitor_.regimes()) == 3
    assert np.mean(detector.predict(np.tile(grades, (30, 1)) + noise) == 1) > 0.95
    assert (detector.predict(grades[:2].mean(axis=0) + noise) == -1).all()


def test_a_few_outliers_at_the_end_are_no_regime(rng):
    rows = np.r_[rng.standard_normal((300, 20)), 15 + rng.standard_normal((20, 20))]
    assert (RandomProjectionOutlierDetector().fit_predict(rows)[300:] == -1).all()


def test_rules_name_a_frames_columns(rng):
    frame = pd.DataFrame(rng.standard_normal((200, 3)), columns=["flow", "heat", "level"])
    detector = RandomProjectionOutlierDetector(rules={"flow": {"direction": "down"}}).fit(frame)
    assert detector.predict(pd.DataFrame([[30, 0, 0], [-30, 0, 0]], columns=frame.columns)).tolist() == [1, -1]
    with pytest.raises(ValueError, match="take its differences"):
        RandomProjectionOutlierDetector(rules={"flow": {"counter": True}}).fit(frame)
