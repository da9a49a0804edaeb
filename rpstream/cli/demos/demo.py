"""`rpstream demo`."""

import json
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from rpstream.cli.flags import common, reporting
from rpstream.errors import InputError
from rpstream.events.event import Event
from rpstream.views.terminal import say, say_events

REPORT_NAME = "rpstream-demo.html"


def demo(
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Where to write the report.", show_default=REPORT_NAME)
    ] = None,
    serve: Annotated[bool, typer.Option("--serve", help="Show the daemon's live page instead, until Ctrl-C.")] = False,
    as_json: common.AsJson = False,
    log_json: common.LogJson = False,
) -> None:
    """Watch a slow fault grow in a spectrometer run, and write the report."""
    if serve and (report or as_json):
        raise InputError("--serve shows a live page, so it cannot go with --report or --json")
    log = common.start_log(log_json)
    common.announce_compiling(log)
    if serve:
        from rpstream.cli.demos.serving import serve_demo

        serve_demo(say)
    else:
        report = report or Path("." if os.access(".", os.W_OK) else tempfile.mkdtemp(), REPORT_NAME)
        reporting.check_report(report)
        _watch_the_run(report, as_json, log.info if as_json else say)


def _watch_the_run(report: Path, as_json: bool, tell: Callable[[str], None]) -> None:
    import zmq

    from rpstream.cli.demos.data import AXIS_NAME, LIT, fouled_run
    from rpstream.cli.files.run import Run
    from rpstream.events.watcher import Watcher
    from rpstream.monitor.monitor import Monitor
    from rpstream.service.publisher import Publisher
    from rpstream.views.report import RunReport

    with (
        Publisher("tcp://127.0.0.1:*") as publisher,
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
        common.ending_at_closed_pipe(),
    ):
        subscriber.linger, subscriber.rcvtimeo = 0, 120_000
        subscriber.subscribe(b"")
        subscriber.connect(publisher.endpoint)

        def relay(events: Sequence[Event]) -> None:
            publisher.publish(events)
            heard = [json.loads(subscriber.recv_multipart()[1]) for _ in events]
            say_events(heard if as_json else [event for event in heard if event["kind"] == "alarm"], as_json)

        stream, story, reference, block = fouled_run()
        tell(story)
        tell(f"Each event is published on {publisher.endpoint}, and each alarm is printed as a subscriber hears it.")
        monitor = Monitor(channels=block.channels, on_shift="frozen", channel_range=LIT).fit(reference)
        run = Run(Watcher(monitor, stream), relay, RunReport(report, AXIS_NAME))
        run.feed(block)
        run.finish()
        tell(run.summary())
        run.write_report(story)
        tell(reporting.written(report))
