"""Simulated processes, and the pages that a watcher sends about them."""

import numpy as np
from scipy.signal import lfilter

from rpstream import Monitor, Watcher


def wandering(rng, n, memory=0.99):
    """An autoregression of unit spread."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(n + 1000))[1000:]


def alarms(rows, times=None, **options):
    return [event for event in Watcher(Monitor(**options)).update(rows, times) if event["kind"] == "alarm"]


def pages(events, start=0, stop=np.inf):
    return [e for e in events if e.get("state") in ("raised", "escalated") and start <= e["row"] < stop]


def blamed(events, start=0, stop=np.inf):
    """The first channel of each page."""
    return [page["channels"][0]["channel"] for page in pages(events, start, stop)]


def flagged_when_probed(monitor, rows, places, fault):
    """Runs the rows. Returns their flags, and the share of `places` at which `fault(row)` would have been flagged."""
    flags, caught = [], []
    for part in np.split(rows, places):
        if flags:
            caught.append(monitor.test(fault(part[0].copy())).outlier)
        flags.append(monitor.update_many(part).outliers)
    return np.concatenate(flags), np.mean(caught)


def raising(channel, by):
    return lambda row: row + by * (np.arange(len(row)) == channel)
