"""The report from Python."""

import html
import os
import tempfile
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rpstream.batches import naming
from rpstream.batches.reference import attached
from rpstream.disk import write_atomically
from rpstream.events.event import Event
from rpstream.events.watcher import Watcher, units_of
from rpstream.formats import Block
from rpstream.monitor.intake.batch import batch_of_rows
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.views import words
from rpstream.views.batch_report import BatchReport
from rpstream.views.report import RunReport

ROWS_AT_ONCE = 256  # the report looks at the monitor between them


@dataclass(frozen=True)
class Report:
    """A page, which a notebook shows, with its headline and the events that it tells of."""

    summary: str
    events: list[Event] = field(repr=False)
    html: str = field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that needs nothing else."""
        write_atomically(path, self.html.encode())

    def _repr_html_(self) -> str:
        # The frame keeps the page's styles and scripts apart from the notebook's.
        frame = 'title="rpstream report" sandbox="allow-scripts" style="width: 100%; height: 800px; border: 0"'
        page = html.escape(self.html).encode("ascii", "xmlcharrefreplace").decode()  # whatever the host's encoding
        return f'<iframe {frame} srcdoc="{page}"></iframe>'


def report(rows: Any, monitor: Monitor | Watcher | None = None, times: Any = None, *, batches: Any = None) -> Report:
    """Run the rows through a copy of a monitor or a watcher, and draw what `rpstream watch --report` would.

    The arguments are as for `Watcher.update`. With no `monitor`, it is one with no options.
    """
    watcher = deepcopy(monitor) if isinstance(monitor, Watcher) else Watcher(deepcopy(monitor))
    if attached(watcher.monitor):
        drawing = BatchReport(watcher)
        drawing.add(events := watcher.update(rows, times, batches=batches))
        drawing.note(ending := watcher.finish())
        verdicts = [event["verdict"] for event in events + ending if event["kind"] == "batch"]
        summary = words.of_batches(verdicts.count("abnormal"), len(verdicts), "")
        return Report(summary, events + ending, drawing.page([summary]).decode())
    if batches is not None:
        watcher.update(rows, batches=batches)  # which says what is missing
    with tempfile.TemporaryDirectory() as folder:
        return _of_a_stream(watcher, rows, times, Path(folder) / "report.html")


def _of_a_stream(watcher: Watcher, rows: Any, times: Any, path: Path) -> Report:
    drawing, tracker = RunReport(path, getattr(rows, "axis_name", None)), watcher.tracker
    before = tracker.tested
    events = list(_feed(watcher, drawing, rows, times))
    drawing.note(ending := watcher.finish())
    alarms = sum(event["kind"] == "alarm" and event["state"] == "raised" for event in events)
    outliers, options = sum(event["kind"] == "outlier" for event in events), Internal(watcher.monitor).options
    summary = f"No row was tested. Without a reference, the warm-up takes {options.warm_up}."
    if tested := tracker.tested - before:
        summary = f"{words.counted(alarms, 'alarm') if alarms else 'No alarm'}. "
        summary += words.against_chance(outliers, tested, options.false_alarm_rate)
    drawing.write(watcher.monitor, tracker.stream, [summary])
    return Report(summary, events + ending, path.read_text(encoding="utf-8"))


def _feed(watcher: Watcher, drawing: RunReport, rows: Any, times: Any) -> Iterator[Event]:
    whole, is_table = batch_of_rows(rows, times, Internal(watcher.monitor).names), hasattr(rows, "skipped")
    labels, units = (rows.labels, units_of(rows)) if is_table else (None, None)
    for start in range(0, len(whole), ROWS_AT_ONCE):
        part, first = whole.part(start, start + ROWS_AT_ONCE), watcher.tracker.rows
        events = watcher.update(part, labels=labels and labels[start : start + ROWS_AT_ONCE], units=units)
        stamps = None if part.stamps is None else list(map(naming.name_of, part.stamps))
        assert watcher.verdicts is not None
        drawing.add(watcher.monitor, first, Block(part.values, times=stamps), watcher.verdicts, events)
        yield from events
