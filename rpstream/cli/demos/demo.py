"""`rpstream demo`."""

import json
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rpstream.cli.flags import common, reporting
from rpstream.errors import InputError
from rpstream.events.event import Event
from rpstream.views.terminal import for_a_person, say, say_events
from rpstream.views.words import counted

if TYPE_CHECKING:
    from rpstream.monitor.monitor import Monitor

REPORT_NAME = "rpstream-demo.html"


def demo(
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Where to write the report.", show_default=REPORT_NAME)
    ] = None,
    serve: Annotated[bool, typer.Option("--serve", help="Show the daemon's live page instead, until Ctrl-C.")] = False,
    as_json: common.AsJson = False,
    log_json: common.LogJson = False,
) -> None:
    """Watch a spectrometer run from start to end, write its report, and see a pump's starts become routine."""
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

    from rpstream.cli.demos.data import AXIS_NAME, demo_run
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
            say_events(heard if as_json else [e for e in for_a_person(heard) if e["kind"] != "incident"], as_json)

        stream, story, block = demo_run()
        tell(story)
        tell(f"Each alert is published on {publisher.endpoint}, and printed as a subscriber hears it.")
        run = Run(Watcher(Monitor(channels=block.channels), stream), relay, RunReport(report, AXIS_NAME))
        run.feed(block)
        run.finish()
        tell(run.summary())
        run.write_report(story)
        tell(_sight_of(run.monitor))
        if not as_json:
            _watch_the_pump()
        tell(reporting.written(report))


def _watch_the_pump() -> None:
    from rpstream.cli.demos.data import PUMP, pump_cycles
    from rpstream.cli.files.run import Run
    from rpstream.events.watcher import Watcher
    from rpstream.monitor.monitor import Monitor

    block, events = pump_cycles(), list[Event]()
    run = Run(Watcher(Monitor(channels=block.channels), "pump"), events.extend)
    run.feed(block)
    run.finish()
    say()
    say(PUMP)
    say_events([event for event in for_a_person(events) if event["kind"] not in ("outlier", "incident")], as_json=False)
    returns = sum(event.get("cause") == "returned" for event in events)
    paged, quiet = counted(run.counts["alarm"], "alarm"), counted(returns, "change")
    say(f"{paged} would have paged someone. {quiet} to a routine regime paged nobody.")
    say(_sight_of(run.monitor))
    say()


def _sight_of(monitor: "Monitor") -> str:
    from rpstream.views.story.sight import Sight

    sight = Sight.of(monitor)
    return sight.sentence() if sight else ""
