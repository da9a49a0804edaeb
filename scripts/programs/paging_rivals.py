"""Other ways to page, each with a watcher's `update`. Their limits were set so that their pages are near rpstream's."""

import numpy as np
from river import anomaly
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

BLOCK, DELAY, HISTORY, SAMPLE, CALM = 128, 1024, 16_384, 1024, 32  # rows


class Rival:
    """Each block of rows is judged by a model of old rows, and by limits from the statistics that those had when new.

    A statistic over `multiple` times its 99th percentile raises an alarm, which clears after `CALM` rows under that.
    """

    multiple: float
    history, names_channels = HISTORY, True

    def __init__(self) -> None:
        self.rows, self.statistics, self.limits, self.over_at = [], [], None, None
        self.seen, self.fitted = 0, False

    def fit(self, scaled: np.ndarray) -> None:
        raise NotImplementedError

    def measure(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Rows by statistics; and each channel's part in them, or None where the statistics cycle through channels."""
        raise NotImplementedError

    def update(self, rows: np.ndarray, times: np.ndarray | None = None) -> list[dict]:
        events = []
        for block in np.split(rows, range(BLOCK - self.seen % BLOCK, len(rows), BLOCK)):
            if self.fitted:
                statistics, parts = self.measure(np.nan_to_num((block - self.centre) / self.unit))
                self.statistics.append(statistics)
                events += [] if self.limits is None else self._alarms(statistics / self.limits, parts)
            self.rows.append(block)
            self.seen += len(block)
            if self.seen % (BLOCK if self.seen < 4 * DELAY else 4 * BLOCK) == 0:
                self._renew()
        return events

    def _renew(self) -> None:
        def old_part(blocks: list[np.ndarray]) -> np.ndarray:
            blocks[:] = [np.vstack(blocks)[-HISTORY:]]
            return blocks[0][: max(len(blocks[0]) - DELAY, len(blocks[0]) // 2)]

        old = old_part(self.rows)
        old = np.ma.masked_invalid(old[:: -(-len(old) // SAMPLE)])
        self.centre, spread = old.mean(axis=0).filled(0), old.std(axis=0).filled(0)
        self.unit, self.fitted = np.where(spread > 1e-9 * np.abs(self.centre), spread, np.inf), True
        self.fit(((old - self.centre) / self.unit).filled(0))
        if self.statistics:
            self.limits = self.multiple * np.quantile(old_part(self.statistics)[-self.history :], 0.99, axis=0) + 1e-9

    def _alarms(self, ratios: np.ndarray, parts: np.ndarray | None) -> list[dict]:
        events, d = [], len(self.unit)
        for i, ratio in enumerate(ratios.max(axis=1).tolist()):
            row = self.seen + i
            if ratio > 1 and self.over_at is None:
                guilt = ratios[i].reshape(-1, d).max(axis=0) if parts is None else parts[i]
                channels = [{"channel": j} for j in np.argsort(-guilt)[:2].tolist() if self.names_channels]
                events.append({"kind": "alarm", "state": "raised", "row": row, "channels": channels})
            if ratio > 1:
                self.over_at = row
            elif self.over_at == row - CALM:
                events.append({"kind": "alarm", "state": "cleared", "row": row})
                self.over_at = None
        return events


class Ewma:
    def __init__(self, span: int) -> None:
        self.keep, self.last = 1 - 1 / span, None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        start = np.zeros_like(values[:1]) if self.last is None else self.last
        smooth, self.last = lfilter([1 - self.keep], [1, -self.keep], values, axis=0, zi=start)
        return smooth


class ExpectedValues(Rival):
    """A model of normal behaviour: the mean of the nearest old rows, then a ridge regression on the other channels."""

    multiple = 2.0

    def __init__(self) -> None:
        super().__init__()
        self.short, self.long = Ewma(3), Ewma(48)

    def fit(self, scaled: np.ndarray) -> None:
        self.old = scaled
        gaps = self._gaps(scaled, slice(1, 9))
        inverse = np.linalg.inv(gaps.T @ gaps / len(gaps) + np.eye(gaps.shape[1]) / 100)
        self.regression = inverse / inverse.diagonal()

    def measure(self, scaled: np.ndarray) -> tuple[np.ndarray, None]:
        residuals = self._gaps(scaled, slice(8)) @ self.regression
        return np.abs(np.hstack([self.short(residuals), self.long(residuals)])), None

    def _gaps(self, scaled: np.ndarray, ranks: slice) -> np.ndarray:
        nearest = np.argpartition(cdist(scaled, self.old, "sqeuclidean"), (0, 8), axis=1)[:, ranks]
        return scaled - self.old[nearest].mean(axis=1)


class Pca(Rival):
    """Hotelling's T2 and Q, with the components that hold 90% of the variance. Contributions name the channel."""

    multiple = 2.0

    def __init__(self) -> None:
        super().__init__()
        self.smooth = Ewma(3)

    def fit(self, scaled: np.ndarray) -> None:
        _, singular, axes = np.linalg.svd(scaled, full_matrices=False)
        count = min(np.searchsorted(np.cumsum(singular**2), 0.9 * (singular**2).sum()) + 1, len(axes) - 1)
        self.axes, self.spreads = axes[:count], singular[:count] / np.sqrt(len(scaled)) + 1e-9

    def measure(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = scaled @ self.axes.T
        parts = np.stack([(scores / self.spreads) @ self.axes, scaled - scores @ self.axes]) ** 2
        statistics = self.smooth(parts.sum(axis=2).T)
        worse = (statistics / (1 if self.limits is None else self.limits)).argmax(axis=1)
        return statistics, parts[worse, np.arange(len(scaled))]


class Loda(Rival):
    """River's LODA, which ranks these rows best of its detectors. It names no channel, so any page is a catch."""

    multiple, history, names_channels = 1.25, 2048, False  # its scores fall as its histograms fill

    def __init__(self) -> None:
        super().__init__()
        self.model, self.smooth, self.frame = anomaly.LODA(seed=0), Ewma(3), None

    def fit(self, scaled: np.ndarray) -> None:
        """Its histograms need the scale to stay."""
        self.centre, self.unit = self.frame = self.frame or (self.centre, self.unit)

    def measure(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = []
        for row in scaled.tolist():
            scores.append([self.model.score_one(x := dict(enumerate(row)))])
            self.model.learn_one(x)
        return self.smooth(np.array(scores)), scaled


RIVALS = {"Nearest rows and ridge": ExpectedValues, "PCA, T² and Q": Pca, "river's LODA": Loda}
