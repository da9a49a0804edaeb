"""How the residuals of good batches move together: a few principal components, and a ridge for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rpstream.monitor.arrays import F64, Bools

RIDGE = 0.03  # of a channel's variance
UNSEEN = 4.0  # over the square of the count of batches is added to it: a few have not shown every way to differ
MOST_COMPONENTS, MOST_ROWS = 32, 512
HIGHEST_PEAK = 3.5  # spreads; a channel whose peaks are higher in good batches gets a wider one, and dulls only itself
LEAST_SPREAD = 0.25  # of the median channel's, so that one which rests on its floor is not judged ever more finely


@dataclass(eq=False)
class Covariance:
    spread: F64  # of each channel
    loadings: F64  # channels by components, in units of `spread`
    own: F64  # the variance that each channel shares with no other

    @classmethod
    def of(cls, batches: Sequence[F64], least: F64) -> Self:
        residuals = np.concatenate(batches)
        peaks = np.quantile([np.abs(batch).max(axis=0) for batch in batches], 0.9, axis=0)
        spread = np.maximum(np.sqrt(np.mean(residuals**2, axis=0)), peaks / HIGHEST_PEAK)
        spread = np.maximum(spread, np.maximum(least, LEAST_SPREAD * np.median(spread)))
        rows = residuals[:: max(len(residuals) // max(MOST_ROWS, 2**18 // len(spread)), 1)] / spread
        rows = rows / np.sqrt(len(rows))
        wide = rows.shape[1] > len(rows)
        variances, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
        variances, vectors = np.maximum(variances[-MOST_COMPONENTS:], 0), vectors[:, -MOST_COMPONENTS:]
        loadings = rows.T @ vectors if wide else vectors * np.sqrt(variances)
        return cls(spread, loadings, np.maximum(1 - (loadings**2).sum(axis=1), 0) + RIDGE + UNSEEN / len(batches) ** 2)

    def completed(self, residuals: F64, missing: Bools) -> F64:
        """With what the other channels suggest in the `missing` cells."""
        known = self.loadings[~missing] / self.own[~missing, None]
        inner = np.eye(known.shape[1]) + known.T @ self.loadings[~missing]
        scores = np.linalg.solve(inner, (residuals / self.spread)[~missing] @ known)
        return np.where(missing, self.loadings @ scores * self.spread, residuals)

    def judge(self, residuals: F64) -> tuple[float, F64]:
        """The Mahalanobis distance a channel, and each channel's deviation from what the others suggest."""
        scaled = residuals / self.spread
        pull = scaled / self.own - self._shared @ (scaled @ self._shared)
        return float(np.sqrt(max(float(scaled @ pull), 0) / len(scaled))), pull / self._root_precision

    def unexplained(self, residuals: F64) -> F64:
        """The part of each residual that the others do not account for."""
        return self.judge(residuals)[1] / self._root_precision * self.spread

    @cached_property
    def _shared(self) -> F64:
        """By Woodbury's identity, the precision is 1 / own less this times its transpose."""
        weighted = self.loadings / self.own[:, None]
        inner = np.eye(weighted.shape[1]) + self.loadings.T @ weighted
        return np.linalg.solve(np.linalg.cholesky(inner), weighted.T).T

    @cached_property
    def _root_precision(self) -> F64:
        return np.sqrt(1 / self.own - (self._shared**2).sum(axis=1))
