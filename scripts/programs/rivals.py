"""Every detector in the detection benchmark, behind one interface: learn rows, or score them without learning."""

import numpy as np
import rcf3
from river import anomaly
from scipy.spatial.distance import cdist
from sklearn.ensemble import IsolationForest

from rpstream import Monitor


class Detector:
    """`frozen` asks for a model of the reference alone. A score above 1 is an alarm, where `has_limit`."""

    has_limit = False

    def __init__(self, reference: np.ndarray, window: int, rate: float, frozen: bool) -> None:
        self.window, self.rate, self.frozen = window, rate, frozen
        self.start(reference)

    def start(self, reference: np.ndarray) -> None:
        raise NotImplementedError

    def learn(self, rows: np.ndarray) -> None:
        raise NotImplementedError

    def score(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def run(self, rows: np.ndarray) -> np.ndarray:
        """Score a stream in order, learning as it goes unless frozen."""
        if self.frozen:
            return self.score(rows)
        scores = []
        for part in np.array_split(rows, -(-len(rows) // 32)):
            scores.append(self.score(part))
            self.learn(part)
        return np.concatenate(scores)


class Rpstream(Detector):
    has_limit, seed = True, 0

    def start(self, reference: np.ndarray) -> None:
        self.monitor = Monitor(self.window, self.rate, "frozen" if self.frozen else "adapt", self.seed)
        self.monitor.fit(reference) if self.frozen else self.learn(reference)

    def learn(self, rows: np.ndarray) -> None:
        self.monitor.update_many(rows)

    def score(self, rows: np.ndarray) -> np.ndarray:
        return self.monitor.test_many(rows).scores

    def run(self, rows: np.ndarray) -> np.ndarray:
        return self.monitor.update_many(rows).scores


class Published(Rpstream):
    run = Detector.run

    def start(self, reference: np.ndarray) -> None:
        self.monitor = Monitor.paper(self.window).fit(reference)


class Refitted(Detector):
    """A batch model, refitted on the rolling window every 32 rows, or every eighth of a long one."""

    def start(self, reference: np.ndarray) -> None:
        self.rows, self.age = reference[-self.window :], 0
        self.fit(self.rows)

    def fit(self, rows: np.ndarray) -> None:
        raise NotImplementedError

    def learn(self, rows: np.ndarray) -> None:
        self.rows, self.age = np.r_[self.rows, rows][-self.window :], self.age + len(rows)
        if self.age >= max(32, self.window // 8):
            self.start(self.rows)


class Pca(Refitted):
    """T2 and Q on autoscaled channels, each against its quantile in the window."""

    has_limit = True
    components = 10

    def fit(self, rows: np.ndarray) -> None:
        self.centre, self.scale = rows.mean(axis=0), np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1)
        scaled = (rows - self.centre) / self.scale
        self.loadings = np.linalg.svd(scaled, full_matrices=False)[2][: min(self.components, rows.shape[1] - 1)].T
        self.variances = (scaled @ self.loadings).var(axis=0) + 1e-12
        self.limits = np.quantile(self.t2_and_q(rows), 1 - self.rate / 2, axis=1, keepdims=True) + 1e-12

    def t2_and_q(self, rows: np.ndarray) -> np.ndarray:
        scaled = (rows - self.centre) / self.scale
        positions = scaled @ self.loadings
        left = scaled - positions @ self.loadings.T
        return np.array([positions**2 @ (1 / self.variances), np.einsum("ij,ij->i", left, left)])

    def score(self, rows: np.ndarray) -> np.ndarray:
        return (self.t2_and_q(rows) / self.limits).max(axis=0)


class Forest(Refitted):
    def fit(self, rows: np.ndarray) -> None:
        self.forest = IsolationForest(random_state=0).fit(rows)

    def score(self, rows: np.ndarray) -> np.ndarray:
        return -self.forest.score_samples(rows)


class Trees(Detector):
    """River's detectors get channels scaled to the reference's range, which HalfSpaceTrees expects."""

    def make(self, rows: int) -> anomaly.HalfSpaceTrees:
        return anomaly.HalfSpaceTrees(window_size=min(rows, 250), seed=0)

    def start(self, reference: np.ndarray) -> None:
        self.low, span = reference.min(axis=0), np.ptp(reference, axis=0)
        self.span, self.model = np.where(span > 0, span, 1), self.make(len(reference))
        self.learn(reference)

    def dicts(self, rows: np.ndarray) -> list[dict[int, float]]:
        return [dict(enumerate(row)) for row in ((rows - self.low) / self.span).tolist()]

    def learn(self, rows: np.ndarray) -> None:
        for x in self.dicts(rows):
            self.model.learn_one(x)

    def score(self, rows: np.ndarray) -> np.ndarray:
        return np.array([self.model.score_one(x) for x in self.dicts(rows)])


class Loda(Trees):
    def make(self, rows: int) -> anomaly.LODA:
        return anomaly.LODA(seed=0)


class CutForest(Trees):
    """A random cut forest with its library's defaults. It chooses channels by their range, so it gets them scaled."""

    def make(self, rows: int) -> rcf3.Forest:
        return rcf3.Forest(len(self.low), seed=0)

    def points(self, rows: np.ndarray) -> list[list[float]]:
        return ((rows - self.low) / self.span).tolist()

    def learn(self, rows: np.ndarray) -> None:
        for x in self.points(rows):
            self.model.update(x)

    def score(self, rows: np.ndarray) -> np.ndarray:
        return np.array([self.model.score(x) for x in self.points(rows)])


class NearestOldRows(Detector):
    """The mean distance, in standard deviations, to the three nearest of up to 2,048 rows that are at least 256 old."""

    def start(self, reference: np.ndarray) -> None:
        self.rows = reference

    def learn(self, rows: np.ndarray) -> None:
        self.rows = np.r_[self.rows, rows]

    def score(self, rows: np.ndarray) -> np.ndarray:
        count = max(len(self.rows) - 256, 64)
        old = self.rows[np.linspace(0, count - 1, min(count, 2048)).astype(int)]
        scale = np.where(np.ptp(old, axis=0) > 0, old.std(axis=0), 1)
        return np.partition(cdist(rows / scale, old / scale), 2, axis=1)[:, :3].mean(axis=1)


# A column is credited with the best of its variants.
DETECTORS: dict[str, list[type[Detector]]] = {
    "`Monitor()`": [Rpstream],
    "`Monitor.paper()`": [Published],
    "PCA": [type("Pca", (Pca,), {"components": count}) for count in (3, 10, 25)],
    "HalfSpaceTrees": [Trees],
    "LODA": [Loda],
    "Isolation forest": [Forest],
}
STREAM_RIVALS: dict[str, type[Detector]] = {
    "Nearest old rows": NearestOldRows,
    "HalfSpaceTrees": Trees,
    "LODA": Loda,
    "Random cut forest": CutForest,
}
