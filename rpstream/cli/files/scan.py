"""`rpstream scan`."""

import time
from typing import TYPE_CHECKING, Annotated

import typer

from rpstream.cli.flags import common, reporting
from rpstream.cli.flags.reading import with_reading_options
from rpstream.errors import InputError
from rpstream.events.event import Event, make_event
from rpstream.formats import ReadOptions
from rpstream.views import words
from rpstream.views.terminal import progress, say, say_events

if TYPE_CHECKING:
    from rpstream.formats import Table
    from rpstream.monitor.scan import ScanResult


@with_reading_options
def scan(
    path: Annotated[str, typer.Argument(metavar="FILE", help="A file, a folder of files, or - for standard input.")],
    reading: ReadOptions,
    shaped: Annotated[
        bool, typer.Option("--shaped", help="Use the monitor's checks, as a sample of over 64 rows does anyway.")
    ] = False,
    published: Annotated[
        bool, typer.Option("--published", help="Use the procedure exactly as published, however many rows there are.")
    ] = False,
    repeats: Annotated[int, typer.Option(help="How many times the procedure votes.")] = 100,
    cut: Annotated[str, typer.Option(help="How many votes make an outlier: strict, share or lenient.")] = "strict",
    alpha: common.Alpha = 0.05,
    delta: common.Delta = 0.05,
    projections: common.Projections = 100,
    radius: common.Radius = None,
    classical: common.Classical = False,
    seed: Annotated[int, typer.Option(help="Fixes the random directions.")] = 0,
    report: reporting.Report = None,
    strict: common.Strict = False,
    fail_on_outlier: common.FailOnOutlier = False,
    as_json: common.AsJson = False,
    log_json: common.LogJson = False,
) -> None:
    """Find the outliers of a whole sample, whose order does not matter, with each row's votes."""
    from rpstream.cli.files.run import bad_line_event, stream_name
    from rpstream.formats import read_table
    from rpstream.monitor import scan as sample

    reporting.check_report(report, path)
    log = common.start_log(log_json)
    common.announce_compiling(log)
    table, stream = read_table(path, reading), stream_name(path)
    if strict and table.skipped:
        raise InputError(str(table.skipped[0]))
    with progress("scanning") as advance:
        result = sample.scan(
            table.values,
            repeats=repeats,
            projections=projections,
            seed=seed,
            alpha=alpha,
            delta=delta,
            radius=radius,
            robust=not classical,
            cut=cut,
            shaped=shaped,
            published=published,
            progress=advance,
        )
    tell = log.info if as_json else say
    events, tested = _events(table, result, stream), words.counted(int((~result.invalid).sum()), "row")
    skipped = f" {words.counted(len(table.skipped), 'line')} could not be read." if table.skipped else ""
    summary = f"Outliers: {result.outliers.sum():,} of {tested}, with a vote above {result.threshold:.2f}.{skipped}"
    with common.ending_at_closed_pipe():
        tell(table.description)
        say_events([*(bad_line_event(bad, stream) for bad in table.skipped), *events], as_json)
        tell(summary)
    if report:
        from rpstream.views.scan_report import write_scan_report

        write_scan_report(report, stream, [summary, table.description], table, result, events)
        with common.ending_at_closed_pipe():
            tell(reporting.written(report))
    if fail_on_outlier and result.outliers.any():
        raise typer.Exit(1)


def _events(table: "Table", result: "ScanResult", stream: str) -> list[Event]:
    import numpy as np

    from rpstream.events.untested import UNUSABLE
    from rpstream.monitor.blame import blame
    from rpstream.monitor.intake.rows import is_axis

    names, events = table.channels or range(table.values.shape[1]), []
    on_axis = is_axis(names)
    for row in np.flatnonzero(result.outliers | result.invalid).tolist():
        marks = {"row_time": table.times, "label": table.labels}
        place = {"row": row} | {name: column[row] for name, column in marks.items() if column and column[row]}
        if result.invalid[row]:
            events.append(make_event("invalid", stream, time.time(), **place, cause=UNUSABLE))
        else:
            vote = float(result.votes[row])
            found = {"score": vote / max(result.threshold, 1e-3), "vote": vote, "reasons": ["scan"]}
            culprits = blame(result.deviations[row], names, on_axis)
            events.append(make_event("outlier", stream, time.time(), **place, **found, **culprits))
    return events
