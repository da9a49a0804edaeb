"""The detector's mechanisms that can be switched off, so that `scripts/ablation` can measure what each buys.

This is private. Nothing in the package changes it, and no snapshot holds it.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Switches:
    # The long memory's, and the other conditions of alarms.
    neighbours: bool = True  # the nearest old rows correct the regression
    residual_jump: bool = True  # this and the next three are the statistics of `expectation/residuals.py`
    reading_jump: bool = True
    residual_mean: bool = True
    reading_mean: bool = True
    persistent_mean: bool = True  # a mean that has long been high forgets more slowly
    multiplicity: bool = True  # limits grow with the number of channels
    moving_memory: bool = True  # when a step in a few channels is adopted, their old readings move by it
    off_delay: bool = True  # an alarm that has come back is slow to clear
    waits: bool = True  # an escalation waits longer for each one before it
    unfamiliar: bool = True  # a row is flagged for being far from every old one, or for starting an offset
    counters: bool = True  # a channel that only rises or only falls is left out
    outlier_runs: bool = True  # a strong run of flagged rows raises an alarm
    quiet: bool = True  # without it, only a channel that stands quite still is told of
    calendar: bool = True  # daily and weekly patterns
    # The rolling window's.
    sequential_check: bool = True  # the published test
    radius_check: bool = True  # the Mahalanobis norm, from all the directions
    channel_check: bool = True  # the largest residual
    band_check: bool = True  # the largest smoothed residual
    mode_check: bool = True  # the furthest principal component
    step_check: bool = True  # the largest move of a slow channel since the last row
    sustained_check: bool = True  # the largest EWMA of a residual
    scatter_check: bool = True  # the EWMA of the radius
    whitening: bool = True  # without it, each channel is only standardised
    full_covariance: bool = True  # without it, narrow rows get principal components too
    neighbour_regression: bool = True  # a residual is taken less what its two neighbours predict
    slow_channels: bool = True  # the variance of a channel that wanders is inflated, and it predicts no quick one
    channel_weights: bool = True  # a slow or heavy-tailed channel counts for less in the `channel` check
    despiking: bool = True  # cosmic rays are missing cells to every check but `channel`
    noise_floor: bool = True  # a channel that mostly holds its level has half its usual move as its least noise
    screening: bool = True  # the outliers of a first window are kept out of its fit
    tracking: bool = True  # the covariance is refitted early when the latest rows fit it worse
    tail_fit: bool = True  # without it, limits are the history's own quantiles
    censored_tail: bool = True  # a lone far exceedance of a heavy tail counts as one at the ceiling
    lognormal_limits: bool = True  # for a reference of a few dozen rows
    autocorrelation_margin: bool = True  # limits for rare rows are higher where each row resembles the last
    recurring_faults: bool = True  # near misses that keep coming, with no close calls between, teach nothing
    regimes: bool = True  # without it, a reference is not split and no regime is recognised again
    transitions: bool = True  # rows on the way between two routine regimes are not flagged
    likelier_regime: bool = True  # at each stop the stream may move to a likelier regime, though nothing was flagged


ON = Switches()
