"""The statistics of each channel's residual, row by row, and the loop that follows them until one needs attention.

There are two series, the residual and the reading, and two spans:

| | Jump of the median of 3 rows | EWMA over 64 rows |
|---|---|---|
| Residual against the others | `RESIDUAL_JUMP` | `RESIDUAL_MEAN` |
| Reading | `READING_JUMP` | `READING_MEAN`, of the gap to the nearest old rows |

The residual sees a channel that leaves the others, and the reading a plant that moves as a whole. The medians pass over
a lone wild cell, which pages nobody. A whole row has its *novelty* too: its distance to the nearest old row, over
what that has been lately and is usually.
"""

from typing import Any, NamedTuple

import numpy as np

from rpstream.monitor.arrays import F32, F64, I64, Bools
from rpstream.monitor.expectation.own_say import remove_own_say
from rpstream.monitor.expectation.prediction import NOVELTY, RESIDUAL, VARIANCE, WIDE, Masking, Work, predict
from rpstream.monitor.expectation.regression import Regression
from rpstream.monitor.expectation.sample import NORMAL, WITHHELD, Queue
from rpstream.monitor.jit import Direct, inner_kernel, long_lean_kernel
from rpstream.monitor.jit.lanes import LANES, count, root, span, where

RESIDUAL_JUMP, READING_JUMP, RESIDUAL_MEAN, READING_MEAN = range(STATISTICS := 4)
SPAN, SHORT_SPAN, LONG_SPAN = 64, 8, 1024  # rows: of the means, of what is reported, and of what is usual
HYSTERESIS = 0.75  # of its limit, over which a statistic keeps an alarm standing
WIND_UP = 1.1  # times its limit, at which a mean is held so that it falls back soon after a fault's end
LOCAL = 0.7  # the share of a residual's variance that is taken from its neighbours' disagreement
ONSET = 0.3  # of its limit; a mean that has stayed over this is part of the fault
PERSISTENT, MOST_HELD = 256, 0.25  # rows over that from which the mean leaks less, and by what share at most
SIZE_TO_SPREAD, STEP_TO_SPREAD = 1.2533, 0.8862  # from a Gaussian's mean size, and its mean step, to its deviation
KEPT, KEPT_EVERY = 64, 4  # rows of an excursion that stand for it if it is adopted, and their spacing after the first
HOLD = 32  # rows of calm that end an excursion
REVIEW_EVERY, WIDE_REVIEW_EVERY = 16, 128  # rows, while excursions stand; only a jump is attended to sooner
LARGEST = 1e15  # in a channel's own unit, which keeps squares within float32

# The rows of `Tracks.series`. Each series has its last two values, and then their last median.
LAST_RESIDUALS, LAST_READINGS = 0, 3
READING, ERROR, USUAL_VARIANCE, USUAL_ERROR, USUAL_STEP, MOVES, FALLS, AGE = range(6, SERIES := 14)
# The rows of `Tracks.excursions`, for a channel under an alarm. The kernel keeps those of the second line.
ROLE, KIND, BEGAN, FOUND, DUE, SIZE, NEXT_SIZE, BASE, JUMP = range(9)
LAST_HIGH, PEAK_AT, PEAK_READING, PEAK_ERROR, UNHELD = range(9, 14)
WORST, EXCURSION = UNHELD + 2, UNHELD + 4  # `UNHELD` and `WORST` have a row for each mean


class Tracks(NamedTuple):
    """One column a channel."""

    statistics: F32
    series: F32
    limits: F32
    alarmed: Bools
    excursions: F64
    recent: F32  # a ring of rows since the first of the standing excursions began
    since: I64  # one number: that row
    gap: F32  # the EWMA of the gap to the neighbours, in the coordinates of the search
    novelty: F32  # the EWMA of the squared distance to the nearest old row, the limit, and that distance's median


class Frame(NamedTuple):
    """What turns readings into float32, and which channels are inputs. It follows from a stream's first rows."""

    origin: F64
    unit: F64
    inputs: I64
    most_held: float  # `MOST_HELD`, unless that is switched off


class Foreseen(NamedTuple):
    """One entry a row."""

    expected: F32  # in the units of the frame
    summary: F64  # its columns are below

    def since(self, row: int) -> "Foreseen":
        return Foreseen(self.expected[row:], self.summary[row:]) if row else self


# The novelty over its limit, with the likeliest channel and its deviation where that is over 1; and, in a stream with
# inputs, the largest residual over the limit of its jumps.
STRANGENESS, EXCESS, CHANNEL, DEVIATION, UNEXPLAINED = range(SUMMARY := 5)


@long_lean_kernel
def _follow(
    rows: F64,
    fit: Regression,
    old: F32,
    frame: Frame,
    tracks: Tracks,
    scratch: Any,
    learning: Any,
    seen: int,
    shown: bool,
    out: Any,
) -> tuple[int, bool]:
    """Take rows in turn until one needs attention. With a `seen` under 0, take each as the next and change nothing.

    Expected values that are to be `shown` to a person take more care than the tests need.
    """
    plain, masked, work, arrays, nothing, places = scratch
    queue, maxima, most_novel = learning
    row, error, masking, standing = arrays[0], arrays[2], plain, 0
    for start in range(0, len(row), LANES):
        j = span(start, len(row))
        for channel in range(start, min(start + LANES, len(row)) if count(tracks.alarmed[j], j) else 0):
            places[standing], standing = channel, standing + tracks.alarmed[channel]
    for i in range(len(rows)):
        for start in range(0, len(row), LANES):
            j = span(start, len(row))
            row[j] = min(max((rows[i][j] - frame.origin[j]) / frame.unit[j], -LARGEST), LARGEST)
        # A channel under an alarm is tested as its limits were set, with nothing masked. The others do without it.
        # In a wide row one pass serves both, unless so much is masked that the rest says nothing of it.
        for second in range(1 + ((standing > 0) & (len(row) <= WIDE))):
            masks = second > 0 or (len(row) > WIDE and 0 < 8 * standing < len(row))
            masking = masked if masks else plain
            predict(fit, old, row, tracks.alarmed if masks else nothing, masking, work)
            _standardise(fit, frame, tracks, masking, work, arrays, second)
            if not second:
                _weigh_gap(fit, tracks, row, work, out.summary[i], most_novel, seen >= 0)
        _summarise(fit, frame, tracks, arrays, out.expected[i], out.summary[i])
        if shown:
            remove_own_say(fit, masking, work, out.expected[i])
        if seen >= 0:
            _learn_what_is_usual(tracks, row, error, work.channels[VARIANCE], seen + i)
            _measure(tracks, arrays, frame.most_held)
            changed = _follow_excursions(tracks, places[:standing], row, seen + i) if standing else False
            review = standing == 0 or (seen + i + 1) % (REVIEW_EVERY if len(row) <= WIDE else WIDE_REVIEW_EVERY) == 0
            _keep(queue, row, seen + i, standing == 0)
            if _any_over(tracks, maxima, review) | (changed & review):
                return i + 1, True
    return len(rows), False


@inner_kernel
def _standardise(
    fit: Regression, frame: Frame, tracks: Tracks, masking: Masking, work: Work, arrays: F32, second: int
) -> None:
    """A residual counts for less where the neighbours disagree, a predictor is lost, or an input is out of range.

    Beyond an input's range a channel may do anything up to following its cube, as a fan's power follows its speed.
    """
    row, tested, error, novelty = arrays[0], arrays[1], arrays[2], arrays[3]
    residual, variance, usual = work.channels[RESIDUAL], work.channels[VARIANCE], tracks.series[USUAL_VARIANCE]
    beyond, low, high = np.float32(0), fit.span[0], fit.span[1]
    for k in frame.inputs:
        outside = max(low[k] - row[k], row[k] - high[k]) / (high[k] - low[k])
        beyond = outside if outside > beyond else beyond
    reach = (1 + min(beyond, np.float32(1e3))) ** 3 - 1
    for start in range(0, len(row), LANES):
        j = span(start, len(row))
        local = where(usual[j] > 0, (1 - LOCAL) + LOCAL * variance[j] / usual[j], 1)
        value = residual[j] * root(min(masking.freedom[j] / fit.freedom[j], 1) / local)
        if beyond > 0:
            allowed = (high[j] - low[j]) * reach
            value -= min(max(value, -allowed), allowed)
        error[j], gap = residual[j], work.channels[NOVELTY][j]
        if second:
            value, gap = where(tracks.alarmed[j], tested[j], value), where(tracks.alarmed[j], novelty[j], gap)
        tested[j], novelty[j] = value, gap


@inner_kernel
def _summarise(fit: Regression, frame: Frame, tracks: Tracks, arrays: F32, expected: F32, summary: F64) -> None:
    row, tested, error, best = arrays[0], arrays[1], arrays[2], 0.0
    for start in range(0, len(row), LANES):
        some = span(start, len(row))
        expected[some] = where(error[some] == error[some], row[some] - error[some], tracks.series[READING][some])
    for j in range(len(row) if summary[EXCESS] > 1 else 0):
        size = np.float64(abs(error[j]) * fit.gain[j] * np.sqrt(fit.freedom[j]))
        if size > best:
            best, summary[CHANNEL] = size, j
            summary[DEVIATION] = error[j] / max(SIZE_TO_SPREAD * tracks.series[USUAL_ERROR, j], 1e-9)
    summary[EXCESS], summary[UNEXPLAINED] = summary[EXCESS] * (summary[EXCESS] <= 1 or best > 0), 0
    for j in range(len(row) if len(frame.inputs) else 0):
        ratio = abs(tested[j]) / tracks.limits[RESIDUAL_JUMP, j]
        summary[UNEXPLAINED] = ratio if ratio > summary[UNEXPLAINED] else summary[UNEXPLAINED]


@inner_kernel
def _weigh_gap(
    fit: Regression, tracks: Tracks, row: F32, work: Work, summary: F64, most_novel: F32, learn: bool
) -> None:
    """The strangeness is the geometric mean of the gap and of its EWMA, each about 1 for unrelated rows."""
    gap, average, axes, now, lately = work.scores[2], tracks.gap, len(fit.metric), 0.0, 0.0
    for c in range(axes):
        mean = average[c] + (min(max(gap[c], -3.0), 3.0) - average[c]) / SHORT_SPAN
        now, lately = now + np.float64(gap[c]) ** 2, lately + mean * mean * (2 * SHORT_SPAN - 1)
        if learn:
            average[c] = mean
    nearest, recent, limit, usual = np.float32(np.inf), tracks.novelty[0], tracks.novelty[1], tracks.novelty[2]
    for place in work.nearest[0]:
        nearest = min(nearest, work.distances[place])
    outside = 0  # a channel well beyond its usual range is for the window to judge
    for start in range(0, len(row), LANES):
        j = span(start, len(row))
        outside += count((row[j] < fit.span[0][j] - fit.spread[j]) | (row[j] > fit.span[1][j] + fit.spread[j]), j)
    novelty = 0.0 if outside else np.sqrt(nearest / (recent + usual + 1e-9))
    summary[STRANGENESS], summary[EXCESS] = np.sqrt(np.sqrt(now * lately) / axes), novelty / limit
    if learn:
        tracks.novelty[0] += (min(nearest, 100 * (recent + 1)) - recent) / SHORT_SPAN
        tracks.novelty[2] = usual * (1.01 if nearest > usual else 1 / 1.01) if usual > 1e-9 else nearest  # a median
        most_novel[0, 0] = max(most_novel[0, 0], min(novelty, 2 * limit))


@inner_kernel
def _learn_what_is_usual(tracks: Tracks, row: F32, error: F32, variance: F32, seen: int) -> None:
    series, rate = tracks.series, 1 / min(seen // 8 + 1, LONG_SPAN)
    for start in range(0, len(row), LANES):
        j = span(start, len(row))
        step, free = row[j] - series[LAST_READINGS][j], ~tracks.alarmed[j]
        series[MOVES][j] += abs(step) > 0
        series[FALLS][j] += step < 0
        series[USUAL_VARIANCE][j] = _smoothed(series[USUAL_VARIANCE][j], variance[j], rate)
        series[USUAL_ERROR][j] = _tracked(series[USUAL_ERROR][j], abs(error[j]), free, rate)
        series[USUAL_STEP][j] = _tracked(series[USUAL_STEP][j], abs(step), free, rate)
        series[READING][j] = _smoothed(series[READING][j], row[j], 1 / SHORT_SPAN)
        series[ERROR][j] = _smoothed(series[ERROR][j], error[j], 1 / SHORT_SPAN)


@inner_kernel
def _tracked(usual: Any, size: Any, free: Any, rate: float) -> Any:
    """A mean of sizes in which none counts for over eight times the usual."""
    return where((size == size) & free, where(usual > 0, usual + rate * (min(size, 8 * usual) - usual), size), usual)


@inner_kernel
def _smoothed(average: Any, value: Any, rate: float) -> Any:
    return where(value == value, average + rate * (value - average), average)


@inner_kernel
def _measure(tracks: Tracks, arrays: F32, most_held: float) -> None:
    statistics, series, limits, row = tracks.statistics, tracks.series, tracks.limits, arrays[0]
    for start in range(0, len(row), LANES):
        j = span(start, len(row))
        residual, statistics[RESIDUAL_JUMP][j] = _median_and_jump(series, LAST_RESIDUALS, j, arrays[1][j])
        reading, statistics[READING_JUMP][j] = _median_and_jump(series, LAST_READINGS, j, row[j])
        of_residual = _smoothed(statistics[RESIDUAL_MEAN][j], residual, 1 / SPAN)
        of_gap = _smoothed(statistics[READING_MEAN][j], reading + (arrays[3][j] - row[j]), 1 / SPAN)
        high = (abs(of_residual) > ONSET * limits[RESIDUAL_MEAN][j]) | (abs(of_gap) > ONSET * limits[READING_MEAN][j])
        series[AGE][j] = age = where(high, series[AGE][j] + 1, 0)
        # A mean that has long stayed high forgets more slowly, as a CUSUM would, and so a creep adds up.
        held = min(max(age - PERSISTENT, 0) / (LONG_SPAN / 2), most_held)
        statistics[RESIDUAL_MEAN][j], statistics[READING_MEAN][j] = of_residual * (1 + held / SPAN), of_gap


@inner_kernel
def _median_and_jump(series: F32, first: int, j: Any, a: Any) -> tuple[Any, Any]:
    """With fewer than three values in a row there is no jump, and the value stands for the median."""
    b, c, before = series[first][j], series[first + 1][j], series[first + 2][j]
    median = where((a == a) & (b == b) & (c == c), min(max(c, min(a, b)), max(a, b)), np.nan)
    series[first][j], series[first + 1][j], series[first + 2][j] = a, b, median
    return where(median == median, median, a), median - before


@inner_kernel
def _any_over(tracks: Tracks, maxima: F32, means: bool) -> bool:
    """Whether a channel under no alarm is over the limit of a jump or of the `means`. The block's maxima learn too."""
    over, d = 0, len(tracks.alarmed)
    for statistic in range(STATISTICS):
        values, limit, top = tracks.statistics[statistic], tracks.limits[statistic], maxima[statistic]
        found, jump = 0, statistic < RESIDUAL_MEAN
        for start in range(0, d, LANES):
            j = span(start, d)
            size, free = abs(values[j]), ~tracks.alarmed[j]
            found += count((size > limit[j]) & free, j)
            # Each jump counts in full, so that what keeps coming becomes routine. A lasting fault is one coming.
            top[j] = max(top[j], size if jump else where(free, min(size, limit[j]), np.nan))
        over += found * (jump | means)
    return over > 0


@inner_kernel
def _follow_excursions(tracks: Tracks, channels: I64, row: F32, seen: int) -> bool:
    """Whether a channel under an alarm has been calm for long enough, has grown much worse, or is due for a look."""
    statistics, limits, table, age = tracks.statistics, tracks.limits, tracks.excursions, seen - tracks.since[0]
    changed = False
    for j in channels:
        for statistic in range(STATISTICS):
            if abs(statistics[statistic, j]) > HYSTERESIS * limits[statistic, j]:
                table[LAST_HIGH, j] = seen
        for kind in range(2):
            mean, bound = statistics[RESIDUAL_MEAN + kind, j], WIND_UP * limits[RESIDUAL_MEAN + kind, j]
            statistics[RESIDUAL_MEAN + kind, j] = held = min(max(mean, -bound), bound)
            table[UNHELD + kind, j] += mean - held - table[UNHELD + kind, j] / SPAN
            table[WORST + kind, j] = max(table[WORST + kind, j], abs(held + table[UNHELD + kind, j]))
            changed |= table[WORST + kind, j] > table[NEXT_SIZE, j] * limits[RESIDUAL_MEAN + kind, j]
        changed |= (seen - table[LAST_HIGH, j] >= HOLD) | (seen >= table[DUE, j])
        error = tracks.series[ERROR, j]
        if abs(error) > abs(table[PEAK_ERROR, j]):
            table[PEAK_AT, j], table[PEAK_READING, j], table[PEAK_ERROR, j] = seen, tracks.series[READING, j], error
    kept = tracks.recent[age if age < KEPT else age // KEPT_EVERY % KEPT]
    for j in range(len(row) if age < KEPT or age % KEPT_EVERY == 0 else 0):
        kept[j] = row[j]
    return changed


@inner_kernel
def _keep(queue: Queue, row: F32, number: int, normal: bool) -> None:
    place = queue.cursor[0]
    if place < len(queue.numbers) and queue.numbers[place] == number:
        queue.standing[place], queue.cursor[0] = NORMAL if normal else WITHHELD, place + 1
        for j in range(len(row)):
            queue.rows[place, j] = row[j]


FOLLOW = Direct(_follow)
