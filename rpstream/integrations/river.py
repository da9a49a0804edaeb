"""The monitor as a river anomaly detector and filter."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from river import base

from rpstream.integrations.features import FeatureMonitor


class _Step(base.Estimator):
    """What the detector and the filter share: `Monitor`'s options, each kept as given, since `clone` reads them."""

    rules: Mapping[Any, Mapping[str, Any]] | None = None  # for pickles that were made without it
    sensitivity = "normal"

    def __init__(
        self,
        window: int = 256,
        false_alarm_rate: float = 1e-3,
        on_shift: str = "adapt",
        seed: int = 0,
        channels: Iterable[Any] | None = None,
        *,
        resolution: float | Mapping[Any, float] | None = None,
        exclude: Iterable[Any] | None = None,
        channel_range: tuple[float, float] | Iterable[tuple[float, float]] | None = None,
        snv: bool = False,
        derivative: int = 0,
        calibration: str | os.PathLike[str] | None = None,
        rules: Mapping[Any, Mapping[str, Any]] | None = None,
        sensitivity: str = "normal",
    ) -> None:
        self.sensitivity = sensitivity
        self.window = window
        self.false_alarm_rate = false_alarm_rate
        self.on_shift = on_shift
        self.seed = seed
        self.channels = channels
        self.resolution = resolution
        self.exclude = exclude
        self.channel_range = channel_range
        self.snv = snv
        self.derivative = derivative
        self.calibration = calibration
        self.rules = rules
        self._features = FeatureMonitor({name: value for name, value in vars(self).items() if name[0] != "_"})

    @property
    def monitor(self) -> Any:
        """The `Monitor` underneath, for `explain`, `notices`, `regimes` and `teach`. New features replace it."""
        self._features.judged = None  # the caller may change what the monitor thinks of the last row
        return self._features.monitor

    def retune(
        self,
        *,
        false_alarm_rate: float | None = None,
        on_shift: str | None = None,
        exclude: Iterable[Any] | None = None,
        rules: Mapping[Any, Mapping[str, Any]] | None = None,
        sensitivity: str | None = None,
    ) -> None:
        """As `Monitor.retune`. The new options also outlast a change of features, and reach a `clone`."""
        given = {"false_alarm_rate": false_alarm_rate, "on_shift": on_shift, "exclude": exclude, "rules": rules}
        given["sensitivity"] = sensitivity
        vars(self).update(self._features.retune({name: value for name, value in given.items() if value is not None}))

    def learn_one(self, x: Mapping[Any, Any], **_: Any) -> None:
        self._features.learn(x)

    def score_one(self, x: Mapping[Any, Any], **_: Any) -> float:
        """Above 1 is an outlier. It is 0 during the warm-up, and for a row that lacks over half the features.

        The row that was learned last keeps the score that it had before it was learned.
        """
        return self._features.score(x)

    def learn_many(self, X: Any, **_: Any) -> None:
        """Learn a data frame's rows in order."""
        self._features.learn_frame(X)

    def score_many(self, X: Any) -> Any:
        """Score each row of a data frame as if it were the next, in a series of the frame's own library."""
        scores = self._features.score_frame(X)
        if hasattr(X, "iloc"):
            return X.iloc[:, :0].assign(score=scores)["score"]
        return type(X)({"score": scores})["score"]


class RandomProjectionDetector(_Step, base.AnomalyDetector):
    """Scores rows by sequential random projections against a rolling window. It takes `Monitor`'s options.

    Features must be numbers, in any units. One that is absent counts as missing. One that appears late is ignored until
    it has 64 values, and one that stays away for a whole window is dropped. Features with no natural order lose only
    the band check.

    >>> import random
    >>> rng = random.Random(0)
    >>> detector = RandomProjectionDetector()
    >>> for _ in range(300):
    ...     detector.learn_one({"flow": rng.gauss(30, 1), "pressure": rng.gauss(2, 0.1)})
    >>> detector.score_one({"flow": 30.5, "pressure": 2.0}) > 1, detector.score_one({"flow": 30.5, "pressure": 3.0}) > 1
    (False, True)
    """


class RandomProjectionFilter(_Step, base.AnomalyFilter):
    """A river filter whose `classify` is the monitor's own decision. It takes `Monitor`'s options.

    The monitor sees every row and guards its own learning, so the filter does not lock up after a level shift.

    >>> import random
    >>> rng = random.Random(0)
    >>> step = RandomProjectionFilter()
    >>> for _ in range(300):
    ...     step.learn_one({"flow": rng.gauss(30, 1), "pressure": rng.gauss(2, 0.1)})
    >>> step.classify(step.score_one({"flow": 45.0, "pressure": 2.0}))
    True
    """

    protect_anomaly_detector = False

    @property
    def anomaly_detector(self) -> RandomProjectionDetector:  # type: ignore[override]
        """A detector that shares this filter's state, which is what river expects a filter to wrap."""
        detector = RandomProjectionDetector.__new__(RandomProjectionDetector)
        detector.__dict__ = self.__dict__
        return detector

    def classify(self, score: float) -> bool:
        return bool(score > 1)
