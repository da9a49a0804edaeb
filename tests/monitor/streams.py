"""Simulated streams, and what the monitor's tests read off them."""

import numpy as np

from rpstream import Monitor


class Plant:
    """Channels with a few common causes over unit noise. Each grade is a level of its own."""

    def __init__(self, seed=0, d=20, missing=0.0):
        self.rng, self.d, self.missing = np.random.default_rng(seed), d, missing
        self.causes = self.rng.standard_normal((min(d // 4, 3), d))
        self.levels = 12 * self.rng.standard_normal((64, d)) + 20 * np.arange(64)[:, None] * np.eye(d)[0]
        self.levels[0] = 0

    def __call__(self, count, grade=0):
        rows = self.rng.standard_normal((count, len(self.causes))) @ self.causes
        rows += self.rng.standard_normal((count, self.d)) + self.levels[grade]
        rows[self.rng.random(rows.shape) < self.missing * (np.arange(self.d) > 1)] = np.nan
        return rows

    def grades(self, order, count):
        return np.concatenate([self(count, grade) for grade in order])

    def monitor(self, rows=700, **options):
        """One that has seen grade 0, and has no notices pending."""
        monitor = Monitor(**options)
        monitor.update_many(self(rows))
        monitor.notices()
        return monitor

    def fitted(self, grades=(0, 1), **options):
        """One that knows these grades as routine, and is in the first."""
        monitor = Monitor(**options).fit(self.grades([*grades[1:], grades[0]], 256))
        monitor.update_many(self(40, grades[0]))
        monitor.notices()
        return monitor


def spiked(rows, size=12, channel=1):
    rows = rows.copy()
    rows[:, channel] += size
    return rows


def is_sharp(monitor, rows, size=12):
    """Whether these normal rows pass, and do not with a spike."""
    return (
        monitor.test_many(rows).outliers.mean() < 0.04 and monitor.test_many(spiked(rows, size)).outliers.mean() > 0.9
    )


def incidents(flagged):
    """The rows at which 3 of the last 8 are flagged, after 16 that were not."""
    rows, opened = np.flatnonzero(flagged), []
    for burst in np.split(rows, np.flatnonzero(np.diff(rows) > 16) + 1):
        opened += burst[2:][burst[2:] - burst[:-2] < 8][:1].tolist()
    return opened


def by_the_window(verdicts):
    """Which rows one of the window's checks flagged."""
    return np.array([verdict.outlier and verdict.reasons != ("unfamiliar",) for verdict in verdicts])


def told(monitor, *kinds):
    """The pending notices of these kinds, or of all that are news of the window."""
    return [n for n in monitor.notices() if (n.kind in kinds if kinds else n.kind not in ("recalibrated", "alarm"))]


def story(monitor):
    return [(n.details.get("cause", n.kind), n.details.get("regime")) for n in told(monitor) if n.kind != "drift"]


def standings(monitor):
    return [regime.standing for regime in monitor.regimes()]
