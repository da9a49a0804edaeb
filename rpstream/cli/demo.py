"""`rpstream demo`."""

import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from rpstream.cli import common, reporting
from rpstream.events.event import Event
from rpstream.views.terminal import say, say_events

REPORT_NAME = "rpstream-demo.html"


def demo(report: reporting.Report = None, as_json: common.AsJson = False, log_json: common.LogJson = False) -> None:
    """Watch a spectrometer run from start to end, with its alerts sent through ZeroMQ, and write a report."""
    import zmq

    from rpstream.cli.demo_data import AXIS_NAME, demo_run
    from rpstream.cli.run import Run
    from rpstream.events.tracker import Tracker
    from rpstream.monitor.monitor import Monitor
    from rpstream.service.publisher import Publisher
    from rpstream.views.report import RunReport

    report = report or Path("." if os.access(".", os.W_OK) else tempfile.mkdtemp(), REPORT_NAME)
    reporting.check_report(report)
    log = common.start_log(log_json)
    common.announce_compiling(log)
    tell = log.info if as_json else say
    with (
        Publisher("tcp://127.0.0.1:*") as publisher,
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
        common.ending_at_closed_pipe(),
    ):
        subscriber.linger, subscriber.rcvtimeo = 0, 10_000
        subscriber.subscribe(b"")
        subscriber.connect(publisher.endpoint)

        def relay(events: Sequence[Event]) -> None:
            publisher.publish(events)
            heard = [json.loads(subscriber.recv_multipart()[1]) for _ in events]
            say_events([event for event in heard if as_json or event["kind"] != "recalibrated"], as_json)

        stream, story, block = demo_run()
        tell(story)
        tell(f"Each alert is published on {publisher.endpoint}, and printed as a subscriber hears it.")
        run = Run(Monitor(channels=block.channels), Tracker(stream), relay, RunReport(report, AXIS_NAME))
        run.feed(block)
        run.finish()
        tell(run.summary())
        run.write_report(story)
        tell(reporting.written(report))
