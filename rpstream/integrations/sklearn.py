"""The monitor as a scikit-learn outlier detector. It needs the `sklearn` extra."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from rpstream.errors import InputError, between, missing_extra
from rpstream.integrations.features import warn_of_limits
from rpstream.monitor.arrays import F64
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.options import FEWEST_ROWS
from rpstream.monitor.regimes.library import MOST_REGIMES
from rpstream.monitor.regimes.segmentation import group_rows

try:
    from sklearn.base import BaseEstimator, OutlierMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(missing_extra("RandomProjectionOutlierDetector", "sklearn")) from error

__all__ = ["RandomProjectionOutlierDetector"]

_LONGEST_WINDOW = 4096  # further rows only inform the limits
_UNTESTABLE = 1e12
_SMALLEST_REGIME = 0.1  # of the rows; a smaller cluster is more likely outliers that were put at the end


class RandomProjectionOutlierDetector(OutlierMixin, BaseEstimator):
    """A frozen `Monitor` fitted on the training rows. NaN is a missing cell.

    The rows' order is used only to find regimes, such as grades: clusters that keep together in it, each with over a
    tenth of the rows, and over any `contamination`. A row between two of them is an outlier.

    There is no third label, so a row with over half its cells missing counts as an outlier, not as normal.

    `predict` gives -1 for an outlier and 1 otherwise. The threshold flags about `false_alarm_rate` of new normal rows,
    unless `contamination` sets it to flag that share of the training rows. Training rows look tamer than new ones, so
    to clean a sample `scan(rows, shaped=True)` is sharper than `fit_predict`.

    >>> rng = np.random.default_rng(0)
    >>> detector = RandomProjectionOutlierDetector(random_state=0).fit(rng.standard_normal((200, 30)))
    >>> detector.predict([np.zeros(30), np.full(30, 5)]).tolist()
    [1, -1]
    """

    rules: Mapping[Any, Mapping[str, Any]] | None = None  # for pickles that were made without it

    def __init__(
        self,
        *,
        false_alarm_rate: float = 1e-3,
        contamination: float | None = None,
        random_state: Any = 0,
        rules: Mapping[Any, Mapping[str, Any]] | None = None,
    ) -> None:
        self.false_alarm_rate = false_alarm_rate
        self.contamination = contamination
        self.random_state = random_state
        self.rules = rules

    def fit(self, X: Any, y: Any = None) -> Self:
        """`y` is ignored."""
        share = None if self.contamination is None else between("contamination", self.contamination, 0, 0.500001)
        rows = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", ensure_min_samples=FEWEST_ROWS)
        rng = check_random_state(self.random_state)
        window, seed = min(len(rows), _LONGEST_WINDOW), int(rng.randint(2**31 - 1))
        names = getattr(self, "feature_names_in_", None) if self.rules else None
        # Frozen only after the fit: a frozen fit takes the rows as vouched for, and these may hold outliers.
        monitor = Monitor(window, self.false_alarm_rate, "hold", seed, names, rules=self.rules)
        warn_of_limits(self.rules)
        if any(rule.get("counter") for rule in (self.rules or {}).values()):
            raise InputError(
                "a counter is tested by its steps, and these rows have no order; take its differences first"
            )
        self.monitor_ = monitor.fit(_shuffled_within_regimes(rows, max(share or 0, _SMALLEST_REGIME), rng))
        monitor.retune(on_shift="frozen")
        self.offset_ = -1.0 if share is None else float(np.quantile(self._score(rows), share))
        return self

    def score_samples(self, X: Any) -> F64:
        """The monitor's score, negated: the lower, the more abnormal."""
        check_is_fitted(self)
        return self._score(validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", reset=False))

    def decision_function(self, X: Any) -> F64:
        """Negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        return np.where(self.decision_function(X) < 0, -1, 1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _score(self, rows: F64) -> F64:
        # One at a time, since scikit-learn promises a score that does not depend on the batch, even in rounding.
        verdicts = [self.monitor_.test(row) for row in rows]
        return -np.array([_UNTESTABLE if verdict.status == "invalid" else verdict.score for verdict in verdicts])


def _shuffled_within_regimes(rows: F64, least_share: float, rng: Any) -> F64:
    """Sorted or drifting rows would mislead the checks that follow time order, and only regimes should keep theirs."""
    groups = sorted(group_rows(rows, MOST_REGIMES), key=len, reverse=True)
    regimes = [group for group in groups[1:] if len(group) > least_share * len(rows)]
    rest = np.sort(np.concatenate([groups[0], *groups[1 + len(regimes) :]]))
    return rows[np.concatenate([rng.permutation(group) for group in [*regimes, rest]])]
