"""How strange rows are beside the nearest old ones.

It is the score of a row that is not flagged, since a window that has crept along with a fault no longer sees it. When
the latest rows have been far stranger than this stream's usually are, a few are flagged as `unfamiliar`: enough for one
incident. That needs old rows of the regime, so it is done in well-known ones only, and it is blind to a fault in one of
very many channels.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from rpstream.monitor.arrays import F32, F64, I64
from rpstream.monitor.jit import Direct, inner_kernel, lean_kernel
from rpstream.monitor.memory.old_rows import COORDINATES, PARTS, WELL_KNOWN, Frame, Kept, OldRows, keep, scratch, search
from rpstream.monitor.verdict import ADOPTED, CODE, EXCUSED, MARKS, REGIME, UNFAMILIAR, Outcome

SMOOTHING, CLIP = 0.12, 3.0  # of the running average of what the nearest rows leave unexplained
AVERAGED = SMOOTHING / (2 - SMOOTHING)  # the share of their variance that independent rows keep in it
NOT_ROUTINE = 2.0  # times stranger; a steady regime's own rows stay under this
CLOSE_CALL = 8.0  # a row's own score counts from an eighth under the limit, where it starts to mean something
HISTORY, EVERY, FEWEST = 1024, 4, 24  # values that are kept, the rows between them, and the fewest that give a limit
OVER_SHARE, MOST_OVER = 5.0, 0.01  # times the rate, and in all, of rows over the limit; few of those are flagged
LEAST_RISE = 1.5  # times the usual strangeness; in a wide stream it hardly varies
PATIENCE, FLAGGED = 2, 3  # rows over the limit that pass, and the next that are flagged
ONCE_BEGUN = 0.7  # of the limit is enough after the first of those, so that they come together
CALM = 48  # rows in a row under the limit that end an excursion
SPENT = PATIENCE + FLAGGED


class Lately(NamedTuple):
    average: F32
    history: F32  # of the strangeness
    judges: I64  # the regime of each entry in that
    regimes: I64  # in which rows may be flagged
    limits: F64  # one for each of those, since a noisy regime is always stranger than a calm one
    rows: I64  # one number
    over: I64  # one number: the rows of this excursion, up to SPENT, and past that the calm ones since


@dataclass(eq=False)
class Strangeness:
    lately: Lately

    @classmethod
    def of(cls, d: int) -> Self:
        sizes = np.zeros(min(d, COORDINATES), np.float32), np.zeros(HISTORY, np.float32), np.zeros(HISTORY, np.int64)
        rows, over = np.zeros((2, 1), np.int64)
        return cls(Lately(*sizes, np.zeros(WELL_KNOWN, np.int64), np.full(WELL_KNOWN, np.inf), rows, over))

    def refit(self, well_known: list[int], rate: float) -> None:
        """By a log-normal law through the median and the 0.9 quantile."""
        lately, power = self.lately, special.ndtri(min(OVER_SHARE * rate, MOST_OVER)) / special.ndtri(0.1)
        lately.regimes[:], lately.limits[:] = 0, np.inf
        for place, regime in enumerate(well_known):
            lately.regimes[place], own = regime, np.sort(lately.history[lately.judges == regime])
            if len(own) >= FEWEST:
                usual, high = max(own[len(own) // 2], 1e-3), max(own[int(0.9 * len(own))], 1e-3)
                lately.limits[place] = usual * max((high / usual) ** power, LEAST_RISE)

    def break_order(self) -> None:
        self.lately.average[:], self.lately.over[0] = 0, 0

    def judge(self, old: OldRows, rows: F64, outcome: Outcome, start: int, learn: bool) -> None:
        """Change the scores in place. With `learn` the rows are in order, and `old` samples them."""
        _JUDGE.call(old.kept, old.frame, self.lately, np.ascontiguousarray(rows), *outcome, start, learn, scratch())


@inner_kernel
def _ranked(score: float, strangeness: float, adopted: bool) -> float:
    strangeness = NOT_ROUTINE * strangeness if adopted else strangeness
    return max(strangeness / (1 + strangeness), 1 - CLOSE_CALL * (1 - score))


@inner_kernel
def _counted(over: int, above: bool) -> int:
    if above:
        return min(over + 1, SPENT)
    return over + 1 if PATIENCE < over < SPENT + CALM else 0


@inner_kernel
def _blame(kept: Kept, frame: Frame, average: F32, row: F64, nearest: np.ndarray, deviations: F32) -> None:
    """By the running average, with its triangular whitening undone. Folded channels have only this row to go by."""
    for j in range(len(row) if len(row) == len(average) else 0):
        left = average[j]
        for earlier in range(j):
            left -= deviations[earlier] * frame.whitener[earlier, j]
        deviations[j] = left / frame.whitener[j, j]
    for j in range(len(row) if len(row) > len(average) else 0):
        expected = kept.origin[j]
        for part in range(PARTS):
            expected += kept.rows[frame.slots[nearest[part]], j] / PARTS
        deviation = (row[j] - expected) * abs(frame.gain[j])
        deviations[j] = deviation if abs(deviation) < 1e12 else 0.0


@lean_kernel
def _judge(
    kept: Kept,
    frame: Frame,
    lately: Lately,
    rows: F64,
    scores: F64,
    codes: I64,
    deviations: F32,
    start: int,
    learn: bool,
    work: F32,
) -> None:
    k, left, nearest = len(lately.average), work[1], work[0, COORDINATES : COORDINATES + PARTS].view(np.int32)
    for i in range(len(rows)):
        if codes[i, CODE]:
            continue
        strangeness, adopted, learns = 1.0, codes[i, MARKS] & ADOPTED > 0, learn and not codes[i, MARKS] & EXCUSED
        if len(frame.slots):
            missing, now, size = search(frame, rows[i], work, nearest), 0.0, 0.0
            for c in range(k):
                average = lately.average[c] + SMOOTHING * (min(max(left[c], -CLIP), CLIP) - lately.average[c])
                now, size = now + np.float64(left[c]) ** 2, size + average**2
                if learns:
                    lately.average[c] = average
            size = np.sqrt(size / (k * AVERAGED))
            strangeness, over = np.sqrt(np.sqrt(now / k) * size), lately.over[0]
            limit = 0.0
            for place in range(WELL_KNOWN):
                limit = lately.limits[place] if lately.regimes[place] == codes[i, REGIME] else limit
            if missing or codes[i, MARKS] or not limit:
                over = SPENT
            else:
                if lately.judges[(lately.rows[0] - 1) // EVERY % HISTORY] != codes[i, REGIME]:
                    over = SPENT  # the average is still the last regime's
                limit *= ONCE_BEGUN if PATIENCE < over < SPENT else 1.0
                if strangeness > limit and PATIENCE <= over < SPENT:
                    scores[i], codes[i, CODE] = strangeness / limit, UNFAMILIAR
                    _blame(kept, frame, lately.average, rows[i], nearest, deviations[i])
                over = _counted(over, strangeness > limit)
                if learn:
                    slot = lately.rows[0] // EVERY % HISTORY
                    lately.history[slot], lately.judges[slot] = strangeness, codes[i, REGIME]
                    lately.rows[0] += 1
            if learn:
                lately.over[0] = over
        if codes[i, CODE] == 0:
            scores[i] = _ranked(scores[i], strangeness, adopted)
            if learns:
                keep(kept, rows[i], start + i, codes[i, REGIME])


_JUDGE = Direct(_judge)
