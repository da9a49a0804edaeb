"""`rpstream watch`."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from rpstream.cli.flags import common, reporting
from rpstream.cli.flags.reading import with_reading_options
from rpstream.cli.flags.rules import Rules, parse_rules
from rpstream.errors import InputError
from rpstream.events.event import Event, checked_stream_name
from rpstream.formats import ReadOptions
from rpstream.views.terminal import AlarmsFirst, for_a_person, progress, say, say_events

if TYPE_CHECKING:
    from rpstream.cli.files.resume import Progress
    from rpstream.cli.files.run import Run
    from rpstream.formats import Source

POLL_SECONDS = 0.1
SAVE_SECONDS = 5.0


class WatchCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Typer keeps only the last of a repeated pair of values, so each becomes a range for `--columns`."""
        places = [at for at, word in enumerate(args[:-2]) if word == "--channel-range"]
        for at in reversed(places) if len(places) > 1 else ():
            args = [*args[:at], "--columns", "..".join(args[at + 1 : at + 3]), *args[at + 3 :]]
        return super().parse_args(ctx, args)


def _monitor_option(text: str, *names: str, default: str | bool = False) -> Any:
    return typer.Option(*names, help=text, show_default=default, rich_help_panel="Monitor")


@with_reading_options
def watch(
    path: Annotated[str, typer.Argument(metavar="FILE", help="A file, a folder of files, or - for standard input.")],
    reading: ReadOptions,
    follow: Annotated[bool, typer.Option("--follow", help="Wait for more rows or files, until Ctrl-C.")] = False,
    reference: Annotated[
        str | None, typer.Option(metavar="FILE", help="Known-good rows to test against. Implies --on-shift frozen.")
    ] = None,
    state: Annotated[Path | None, typer.Option(help="Go on from this file if it exists, and save to it.")] = None,
    accept: Annotated[bool, typer.Option("--accept", help="First take the --state's present as normal.")] = False,
    publish: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="Publish the events, as on tcp://127.0.0.1:5556.")
    ] = None,
    report: reporting.Report = None,
    verdicts: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a verdict for every row, to a .csv or .parquet file.")
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Print every outlier, incident and notice too.")] = False,
    stream: Annotated[str | None, typer.Option(help="The stream's name in events.", show_default="the file's")] = None,
    strict: common.Strict = False,
    fail_on_outlier: common.FailOnOutlier = False,
    fail_on_alarm: Annotated[bool, typer.Option("--fail-on-alarm", help="Exit with 1 if any alarm stood.")] = False,
    as_json: common.AsJson = False,
    log_json: common.LogJson = False,
    config: Annotated[
        Path | None, _monitor_option("A TOML file of these options, and of rules. A flag overrules it.")
    ] = None,
    rule: Rules = None,
    sensitivity: Annotated[
        str | None, _monitor_option("How readily it alarms: lowest, low, normal, high or highest.", default="normal")
    ] = None,
    window: Annotated[int | None, _monitor_option("How many reference rows to keep.", default="256")] = None,
    false_alarm_rate: Annotated[
        float | None, _monitor_option("The share of normal rows that may be flagged.", default="0.001")
    ] = None,
    on_shift: Annotated[
        str | None, _monitor_option("After a lasting change: adapt, hold or frozen.", default="adapt")
    ] = None,
    seed: Annotated[int | None, _monitor_option("Fixes the random directions.", default="0")] = None,
    resolution: Annotated[float | None, _monitor_option("The step of quantised sensors.")] = None,
    channel_range: Annotated[
        tuple[float, float] | None, _monitor_option("Test only the wavelengths between these two. It may be repeated.")
    ] = None,
    snv: Annotated[bool, _monitor_option("Apply the standard normal variate first.", "--snv")] = False,
    derivative: Annotated[int | None, _monitor_option("Test a Savitzky-Golay derivative: 1 or 2.")] = None,
    calibration: Annotated[Path | None, _monitor_option("A table from `rpstream calibrate`.")] = None,
) -> None:
    """Monitor rows in order, and print each alarm."""
    log, interrupts = common.start_log(log_json), common.Interrupts()
    common.check_writable(state, "--state")
    reporting.check_report(report, path, reference, state, calibration, config, verdicts)
    reporting.check_output(verdicts, "--verdicts", path, reference, state, calibration, config)
    if verdicts and verdicts.resolve().parent == Path(path).resolve():
        raise InputError(f"--verdicts {verdicts}: it would be read as one of the folder's files; put it elsewhere")
    resuming = state is not None and state.exists()
    if accept and not resuming:
        raise InputError("--accept needs a --state file that exists")
    chosen = {
        "sensitivity": sensitivity,
        "window": window,
        "false_alarm_rate": false_alarm_rate,
        "on_shift": on_shift,
        "seed": seed,
        "resolution": resolution,
        "channel_range": channel_range,
        "snv": snv or None,
        "derivative": derivative,
        "calibration": calibration,
        "rules": parse_rules(rule) if rule else None,
    }
    tell = log.info if as_json else say

    with ExitStack() as stack:
        publisher = None
        if publish:
            from rpstream.service.publisher import Publisher

            publisher = stack.enter_context(Publisher(publish))  # first, so that listeners join while numba loads

        from rpstream.cli.files.resume import Progress, held, new_monitor, with_batch_column
        from rpstream.cli.files.run import Run, stream_name
        from rpstream.cli.files.verdict_file import VerdictFile, check_verdict_file
        from rpstream.cli.tuning.hints import Hints
        from rpstream.cli.tuning.options import apply_options, read_options, split_exclusions, split_ranges, with_flags

        def emit(events: Sequence[Event]) -> None:
            if publisher:
                publisher.publish(events)
            if as_json or everything:
                say_events(events if as_json else for_a_person(events), as_json)
            else:
                terminal.say(events)

        if verdicts:
            check_verdict_file(verdicts, resuming)
        common.announce_compiling(log)
        name = checked_stream_name(stream_name(path) if stream is None else stream)
        options = with_flags(read_options(config) if config else {}, chosen)
        options, reading = split_ranges(options, reading)
        if state:
            stack.enter_context(held(state))
        if state and resuming:
            place = Progress.resume(state, path, name)
            options, reading = split_exclusions(place.monitor, options, reading)
            reading = with_batch_column(place.monitor, reading, state)
            changed = apply_options(place.monitor, options, state)
            retuned = {"changed": ", ".join(changed)} if changed else {}
            log.info("going on from the state file", state=str(state), rows=place.watcher.tracker.rows, **retuned)
            if reference:
                log.warning("--reference is not read: the state holds its own; start a new state to change it")
        else:
            place = Progress.begin(new_monitor(options, reference, reading, tell), path, name)
        if follow and path != "-" and not Path(path).exists() and Path(path).parent.is_dir():
            log.warning("there is no such file yet; waiting for it", path=path)
        source = stack.enter_context(place.open(path, reading, follow=follow, resumable=bool(state)))
        run = Run(place.watcher, emit, hints=None if reading.batch_column else Hints())
        cut_short, stood = False, place.watcher.alarms()
        terminal = AlarmsFirst(len(stood), every_outlier=bool(reference) or fail_on_outlier)
        if verdicts:
            run.verdict_file = stack.enter_context(VerdictFile(verdicts, resuming, stood))
        if report and reading.batch_column:
            from rpstream.views.batch_report import BatchReport

            run.batch_report = BatchReport(place.watcher)
        elif report:
            from rpstream.views.report import RunReport

            run.report = RunReport(report)
        with common.ending_at_closed_pipe():
            if accept:
                _accept(run, tell)
                stood = place.watcher.alarms()
            try:
                _pump(source, run, place, state, strict, interrupts, tell)
            except KeyboardInterrupt:
                cut_short = not follow and path != "-"
            interrupts.ignore()
            if state is None:  # otherwise the next run takes the alarms up
                run.finish()
            for line in [*run.standing(), *run.advice()]:
                tell(line)
            remarks = " --all prints every event." * terminal.has_left_out + " Interrupted before the end." * cut_short
            tell(run.summary() + remarks)
        interrupts.ignore()
        if not (follow or resuming or run.counts["tested"]) and run.counts["unreadable"] > run.counts["rows"]:
            raise InputError(f"{path}: most of it could not be read, and no row was tested")
        if state:
            place.save(state)
        if report:
            against = f"Reference: {reference}" if reference and not resuming else ""
            about = source.description, against, "Interrupted before the end." * cut_short
            run.write_batch_report(report, *about) if run.batch_report else run.write_report(*about)
            with common.ending_at_closed_pipe():
                tell(reporting.written(report))
    if not cut_short:
        _check_tested(run, path, may_warm_up=(state is not None or follow) and not (fail_on_outlier or fail_on_alarm))
    found = (fail_on_outlier and (run.counts["outlier"] or run.counts["abnormal"])) or (
        fail_on_alarm and (stood or run.counts["alarm"])
    )
    raise typer.Exit(130 if cut_short else int(bool(found)))


def _accept(run: "Run", tell: Callable[[str], None]) -> None:
    from rpstream.batches.reference import refuse_if_batches

    refuse_if_batches(run.monitor, "--accept")
    run.monitor.accept()
    run.note(events := run.watcher.update([]))
    if not run.watcher.tracker.has_accepted(events):
        tell(
            "--accept found no lasting change to take as normal: a few flagged rows are not yet one. "
            "Let more come and accept then, or give those rows to `rpstream state teach`."
        )


def _check_tested(run: "Run", path: str, may_warm_up: bool) -> None:
    """A run that tested none of its new rows must not pass, unless they were a warm-up that is to go on."""
    counts = run.counts
    lost = counts["unusable"] + counts["unreadable"]
    if run.has_judged or not (counts["rows"] or lost) or (may_warm_up and counts["warming_up"] > lost):
        return
    cause = "they went to the warm-up" if counts["warming_up"] > lost else "they could not be read or used"
    raise InputError(f"{path}: none of its new rows was tested: {cause}")


def _pump(
    source: "Source",
    run: "Run",
    place: "Progress",
    state: Path | None,
    strict: bool,
    interrupts: common.Interrupts,
    tell: Callable[[str], None],
) -> None:
    from rpstream.events.changing import lay_out
    from rpstream.formats import BadLine

    described, following, saved_at, saved_position = "", False, time.monotonic(), place.position
    with progress("watching") as advance:
        for item in source:
            if item is None:
                following = True
                time.sleep(POLL_SECONDS)
            elif isinstance(item, BadLine) and strict:
                raise InputError(str(item))
            elif not isinstance(item, BadLine) and not described:
                lay_out(place.monitor, item.channels)
                tell(described := source.description)
                if run.report:
                    run.report.axis_name = source.axis_name
            with interrupts.deferred():
                if item is not None:
                    place.position = item.position
                    run.skip(item) if isinstance(item, BadLine) else run.feed(item)
                # A run that may last for months must not lose its place to a power cut.
                lasting = following or place.source == "-"
                if (
                    state
                    and lasting
                    and place.position is not saved_position
                    and time.monotonic() > saved_at + SAVE_SECONDS
                ):
                    saved_at = time.monotonic()
                    try:
                        place.save(state)
                        saved_position = place.position
                    except OSError as error:  # a locked file or a full disk is no reason to stop watching
                        warnings.warn(f"cannot save {state}: {error.strerror}; trying again", stacklevel=1)
            advance(source.progress)
    if source.description not in (described, ""):  # the count of rows, and any footer, are known only now
        tell(source.description)
