"""How far along a batch is: a hidden Markov model whose states are the stages of the good batches' mean trajectory."""

from dataclasses import dataclass

import numpy as np

from rpstream.monitor.arrays import F64, I64

MOVES = np.log([0.14, 0.74, 0.10, 0.02])  # the chances of going on by 0 to 3 stages in a step
LEAP = -10.0  # the log chance of any one later stage, as when a hold is cut short
LATE_START = 0.02  # of the stages: how far in a batch's record usually begins, at most
FREEDOM = 4.0  # of Student's law, whose long tails keep one faulty channel from choosing the stage
TRUST = 0.5  # a batch's residuals repeat themselves from step to step, so each counts for less


@dataclass(eq=False)
class Aligner:
    """The stages, as seen in the few features that tell them apart."""

    channels: I64  # those that the features are made of
    centre: F64
    unit: F64
    projection: F64  # orthonormal, from those channels to the features; empty where they are the features
    mean: F64  # stages by features
    spread: F64

    def features(self, steps: F64) -> F64:
        scaled = (steps[..., self.channels] - self.centre) / self.unit
        if not self.projection.size:
            return scaled
        return np.apply_along_axis(self._from_known, -1, scaled) if np.isnan(scaled).any() else scaled @ self.projection

    def evidence(self, features: F64) -> F64:
        """The log likelihood of one step at each stage."""
        squares = ((features - self.mean) / self.spread) ** 2
        costs = (FREEDOM + 1) / 2 * np.log1p(squares / FREEDOM) + np.log(self.spread)
        return -TRUST * costs[:, ~np.isnan(features)].sum(axis=1)

    def advance(self, belief: F64 | None, step: F64) -> F64:
        """The log chance of each stage, given the last step's `belief` and this step."""
        prior = self._start() if belief is None else np.logaddexp.reduce(_arrivals(belief, np.logaddexp))
        belief = prior + self.evidence(self.features(step))
        return belief - belief.max()

    def path(self, steps: F64) -> I64:
        """The likeliest stage of each step of a whole batch, with hindsight (Viterbi's algorithm)."""
        best: list[F64] = []
        for features in self.features(steps):
            prior = _arrivals(best[-1], np.maximum).max(axis=0) if best else self._start()
            best.append(prior + self.evidence(features))
        stages = [int((best[-1] + self._start()[::-1]).argmax())]
        for earlier in best[-2::-1]:
            moves = np.full(stages[-1] + 1, LEAP)
            moves[: len(MOVES)] = MOVES[: len(moves)]
            stages.append(int((earlier[: len(moves)] + moves[::-1]).argmax()))
        return np.array(stages[::-1])

    def _start(self) -> F64:
        stages = len(self.mean)
        return np.maximum(-np.arange(stages) / max(LATE_START * stages, 0.5), LEAP)

    def _from_known(self, scaled: F64) -> F64:
        """The features that best explain the cells that are there."""
        known = ~np.isnan(scaled)
        if 2 * known.sum() < len(known):
            return np.full(self.projection.shape[1], np.nan)
        return np.linalg.lstsq(self.projection[known], scaled[known])[0].astype(np.float64)


def _arrivals(belief: F64, either: np.ufunc) -> F64:
    """The log chance of coming to each stage by each kind of move. The last stage is never left."""
    ways = np.full((len(MOVES) + 1, len(belief)), -np.inf)
    for move, chance in enumerate(MOVES[: len(belief)]):
        ways[move, move:] = belief[: len(belief) - move] + chance
    ways[-1, 1:] = either.accumulate(belief[:-1]) + LEAP
    ways[0, -1] = belief[-1] + MOVES[1]
    return ways
