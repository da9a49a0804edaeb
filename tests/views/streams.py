"""Streams with planted faults, and a way to record them."""

import base64
import gzip
import json
import re

import numpy as np

from rpstream import Monitor, Watcher
from rpstream.cli.files.run import Run
from rpstream.formats import Block
from rpstream.views.report import RunReport

MARKUP = "<img src=x onerror=alert(1)>"
CHART_MARKUP = "<b>%{x}</b>&amp;"
SENSORS = ["flow", MARKUP, CHART_MARKUP, "level", "current"]
WAVELENGTHS = [str(nm) for nm in range(1000, 1400, 2)]


def sensors(rng, rows):
    return rng.normal([30, 5, 200, 1, 8], [0.5, 0.1, 2, 0.05, 0.2], (rows, len(SENSORS)))


def spectra(rng, rows):
    curve = 2 + np.sin(np.linspace(0, 9, len(WAVELENGTHS)))
    return rng.normal(1, 0.01, (rows, 1)) * curve + rng.normal(0, 0.01, (rows, len(WAVELENGTHS)))


def report_of(folder, rows, channels, name="run", times=None, **options):
    path = folder / "report.html"
    run = Run(Watcher(Monitor(channels=channels, **options), name), lambda events: None, RunReport(path))
    run.feed(Block(rows, channels, times))
    run.finish()
    run.write_report(f"{name}.csv")
    return path


def story_in(path):
    packed = re.search(r'id="story">([^<]*)<', path.read_text("utf-8"))[1]
    return json.loads(gzip.decompress(base64.b64decode(packed)))
