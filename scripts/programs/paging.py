"""How often a detector pages on real streams, and which faults its pages tell.

A detector is anything that can be deep-copied and has a watcher's `update(rows, times)`.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from real_streams import Stream

Make = Callable[[], Any]
AFTERMATH = 32  # rows after a labelled fault in which a page still tells it
SPACING = 1500  # rows between the places at which faults are added
# An added fault's course in units of its size, and the rows over which residuals are averaged to set that size.
ADDED = {
    "burst": (np.arange(12) < 4, 1),
    "offset": (np.ones(256), 64),
    "creep": ((np.arange(1000) / 500).clip(max=1.5), 64),
}


class Ordinary(NamedTuple):
    pages: float  # in 10,000 rows
    in_alarm: float
    burst: float
    offset: float
    creep: float


class Labelled(NamedTuple):
    false_pages: float  # in 10,000 calm rows
    in_alarm: float
    told: float


def pages_of(events: list[dict]) -> list[dict]:
    return [event for event in events if event["kind"] == "alarm" and event["state"] in ("raised", "escalated")]


def rows_in_alarm(events: list[dict], n: int) -> np.ndarray:
    standing = np.zeros(n, int)
    for event in events:
        if event["kind"] == "alarm" and event["state"] in ("raised", "cleared"):
            standing[event["row"] :] += 1 if event["state"] == "raised" else -1
    return standing > 0


def fault_sizes(rows: np.ndarray) -> dict[int, dict[int, float]]:
    """For the better predicted half of the analogue channels, and each span: twice their residuals in hindsight."""
    gaps = np.isnan(rows)
    rows = np.where(gaps, np.nanmean(rows, axis=0), rows)
    unit = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1)
    scaled = (rows - rows.mean(axis=0)) / unit
    inverse = np.linalg.inv(np.cov(scaled.T, bias=True) + np.eye(len(unit)) / 100)
    sums = np.cumsum(scaled @ (inverse / inverse.diagonal()), axis=0)
    sizes = {span: 2 * np.quantile(np.abs(sums[span:] - sums[:-span]) / span, 0.999, axis=0) for span in (1, 64)}
    analogue = [
        j
        for j, column in enumerate(rows.T)
        if len(set(column)) > 100 and (np.diff(column) < 0).mean() > 0.05 and gaps[:, j].mean() < 0.2
    ]
    ranked = sorted((j for j in analogue if sizes[64][j] < 3), key=sizes[64].item)
    return {j: {span: size[j] * unit[j] for span, size in sizes.items()} for j in ranked[: max(len(ranked) // 2, 3)]}


def on_ordinary(make: Make, stream: Stream, rng: np.random.Generator | None) -> Ordinary:
    """With `rng`, faults are added to copies of the detector. A page must name their channel first or second."""
    detector, sizes, n = make(), fault_sizes(stream.rows), len(stream.rows)

    def feed(target: Any, start: int, stop: int, added: Any = 0.0) -> list[dict]:
        times = None if stream.times is None else stream.times[start:stop]
        return target.update(stream.rows[start:stop] + added, times)

    def names(page: dict, j: int) -> bool:
        return not page["channels"] or any(part["channel"] == j for part in page["channels"][:2])

    events, caught, done = [], [], 0
    for place in range(stream.lead, n - 1200, SPACING) if rng else ():
        place += int(rng.integers(200))
        events, done = events + feed(detector, done, place), place
        j, sign = int(rng.choice(list(sizes))), rng.choice([-1, 1])
        caught.append([])
        for course, span in ADDED.values():
            added = np.outer(sign * sizes[j][span] * course, np.arange(stream.rows.shape[1]) == j)
            found = pages_of(feed(deepcopy(detector), place, place + len(course), added))
            caught[-1].append(any(names(page, j) for page in found))
    events += feed(detector, done, n)
    pages = sum(page["row"] >= stream.lead for page in pages_of(events))
    in_alarm = rows_in_alarm(events, n)[stream.lead :].mean()
    return Ordinary(1e4 * pages / (n - stream.lead), in_alarm, *(np.mean(caught, axis=0) if rng else [np.nan] * 3))


def faults_of(faulty: np.ndarray) -> Iterator[range]:
    """Each with its aftermath."""
    edges = np.flatnonzero(np.diff(faulty, prepend=False, append=False))
    return (range(start, stop + AFTERMATH) for start, stop in zip(edges[::2], edges[1::2], strict=True))


def on_labelled(make: Make, runs: list[Stream]) -> Labelled:
    told, paged_when_calm, standing_when_calm = [], [], []
    for run in runs:
        events, n = make().update(run.rows, run.times), len(run.rows)
        paged = np.bincount([page["row"] for page in pages_of(events)], minlength=n)
        calm = np.arange(n) >= run.lead
        for fault in faults_of(run.faulty):
            calm[fault.start : fault.stop] = False
            told += [paged[fault.start : fault.stop].any()] * (fault.start >= run.lead)
        paged_when_calm.append(paged[calm])
        standing_when_calm.append(rows_in_alarm(events, n)[calm])
    return Labelled(1e4 * np.hstack(paged_when_calm).mean(), np.hstack(standing_when_calm).mean(), np.mean(told))


SUMMARY = ["Pages: median, most", "In alarm", "Burst", "Offset", "Creep", "Faults told", "False pages"]


def summary(ordinary: list[Ordinary], labelled: list[Labelled]) -> list[str]:
    """Rates are medians over the streams, and shares of faults are means."""
    pages, in_alarm, *caught = np.transpose(ordinary)
    false_pages, _, told = np.transpose(labelled)
    cells = [f"{np.median(pages):.1f}, {pages.max():.1f}", f"{np.median(in_alarm):.0%}"]
    return [*cells, *(f"{share.mean():.2f}" for share in (*caught, told)), f"{np.median(false_pages):.1f}"]
