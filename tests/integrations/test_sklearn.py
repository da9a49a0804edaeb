import numpy as np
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
    assert 0.005 < np.mean(detector.predict(rng.standard_normal((4000, 20))) == -1) < 0.03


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
