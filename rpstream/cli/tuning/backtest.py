"""`rpstream backtest`."""

import json
from collections.abc import Sequence
from pathlib import Path
from statistics import median_low
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rpstream.cli.flags import common
from rpstream.cli.flags.reading import with_reading_options
from rpstream.errors import InputError
from rpstream.events.event import iso_time
from rpstream.formats import ReadOptions
from rpstream.views import words
from rpstream.views.terminal import progress, say, say_table

if TYPE_CHECKING:
    from rpstream.cli.tuning.spans import RowTimes, Span
    from rpstream.cli.tuning.trial import Trial
    from rpstream.monitor.monitor import Monitor
    from rpstream.monitor.verdict import Channel

USUAL_RATES = (1e-2, 1e-3, 1e-4)
USUAL_SENSITIVITIES = ("low", "high")
MOST_SETTINGS = 12
MOST_DIFFERENCES = 30

Result = dict[str, Any]
Setting = tuple[str, dict[str, Any]]  # its name, and its options


@with_reading_options
def backtest(
    path: Annotated[str, typer.Argument(metavar="FILE", help="A recorded file, or a folder of files.")],
    reading: ReadOptions,
    sensitivity: Annotated[
        list[str] | None, typer.Option(help="A sensitivity to try. Repeat it.", show_default="low and high too")
    ] = None,
    false_alarm_rate: Annotated[
        list[float] | None, typer.Option(help="A rate to try. Repeat it.", show_default="0.01, 0.001 and 0.0001")
    ] = None,
    config: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE.toml", help="Options to try. Repeat it; one alone is compared with no options."),
    ] = None,
    fault: Annotated[
        list[str] | None,
        typer.Option(metavar="START..END[@CHANNEL]", help="A known fault, in rows or times. Repeat it."),
    ] = None,
    faults: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Known faults, one a line: start, end, name, and any channel column."),
    ] = None,
    reference: Annotated[str | None, typer.Option(metavar="FILE", help="Known-good rows, as for watch.")] = None,
    as_json: common.AsJson = False,
    log_json: common.LogJson = False,
) -> None:
    """Run recorded rows under several settings, and compare their alarms. Nothing is changed."""
    from rpstream.cli.files.resume import new_monitor
    from rpstream.cli.tuning.options import split_ranges
    from rpstream.cli.tuning.spans import parse_span, read_spans
    from rpstream.cli.tuning.trial import UNKNOWN_LENGTH, Fault, Trial

    log = common.start_log(log_json)
    common.announce_compiling(log)
    tell = log.info if as_json else say
    spans = [parse_span(text, "--fault") for text in fault or ()]
    if reading.batch_column:
        raise InputError("backtest does not take batches; `rpstream watch --batch-column` gives each one's verdict")
    spans += read_spans(faults, reading.date_order) if faults else []
    settings = _settings(false_alarm_rate or [], sensitivity or [], config or [])
    settings = [(name, split_ranges(options, reading)[0]) for name, options in settings]
    reading = split_ranges({}, reading)[1]
    trials = [Trial(name, new_monitor(options, reference, reading, lambda _: None)) for name, options in settings]
    times = _run(path, reading, trials, tell)
    known = []
    for span in spans:
        rows = times.rows_of(span)
        name = span.name or "..".join(filter(None, span[:2]))
        rows = rows if span.end else range(rows.start, rows.start + UNKNOWN_LENGTH)
        known.append(Fault(name, rows, _channel(span, trials[0].monitor)))
    seconds = times.seconds * (1 if times.kind in ("utc", "local") else float("nan"))
    results = [trial.result(known, seconds) for trial in trials]
    with common.ending_at_closed_pipe():
        if as_json:
            print("\n".join(json.dumps(result, allow_nan=False) for result in results))
            return
        _say_totals(results)
        _say_faults(results)
        _say_differences(trials, times)


def _channel(span: "Span", monitor: "Monitor") -> "Channel | None":
    from rpstream.events.changing import channel_of

    try:
        return channel_of(monitor, span.channel) if span.channel else None
    except InputError as error:
        raise InputError(f"{span.place}: {error}") from None


def _settings(rates: list[float], levels: list[str], files: list[Path]) -> list[Setting]:
    from rpstream.cli.tuning.options import read_options

    def varied(settings: list[Setting], label: str, option: str, values: Sequence[Any]) -> list[Setting]:
        return [
            (", ".join(filter(None, [name, label.format(value)])), given | {option: value})
            for name, given in settings
            for value in values
        ] or settings

    configured: list[Setting] = [(str(file), read_options(file)) for file in files] or [("", {})]
    if not (rates or levels or files):
        usual = varied(configured, "rate {:g}", "false_alarm_rate", USUAL_RATES)
        return usual + varied(configured, "sensitivity {}", "sensitivity", USUAL_SENSITIVITIES)
    if len(files) == 1 and len(rates) < 2 and len(levels) < 2:
        configured.insert(0, ("no options", {}))
    configured = varied(configured, "rate {:g}", "false_alarm_rate", rates)
    configured = varied(configured, "sensitivity {}", "sensitivity", levels)
    if len(configured) > MOST_SETTINGS:
        raise InputError(f"that makes {len(configured)} settings, and at most {MOST_SETTINGS} are tried at once")
    return configured


def _run(path: str, reading: ReadOptions, trials: Sequence["Trial"], tell: Any) -> "RowTimes":
    from rpstream.cli.tuning.spans import RowTimes
    from rpstream.events.changing import can_take_tags, lay_out, layout_of
    from rpstream.formats import Block, Source

    times, layout = RowTimes(), layout_of(trials[0].monitor)
    is_open = all(can_take_tags(trial.monitor) for trial in trials)
    with Source(path, reading, channels=layout, tags_may_change=is_open) as source, progress("trying") as advance:
        for block in source:
            if isinstance(block, Block):
                times.add(block.times, len(block))
                for trial in trials:
                    try:
                        lay_out(trial.monitor, block.channels)
                        trial.run.feed(block)
                    except InputError as error:
                        raise InputError(f"{trial.name}: {error}") from None
            advance(source.progress)
    for trial in trials:
        trial.run.finish()
    if not any(trial.run.counts["tested"] for trial in trials):
        raise InputError(
            f"{path}: no row was tested, so there is nothing to compare; it needs more rows, or --reference"
        )
    tell(source.description)
    return times


def _say_totals(results: Sequence[Result]) -> None:
    dated, known = any(result["pages_a_day"] is not None for result in results), bool(results[0]["faults"])
    header = ["Setting", "Alarms", "Pages", "A day" if dated else "In 10,000 rows", "Rows flagged"]
    lines = []
    for result in results:
        count, caught = result["pages"], [f for f in result["faults"] if f["outcome"] == "caught"]
        pace = (result["pages_a_day"] or 0) if dated else 10_000 * count / max(result["tested"], 1)
        line = [
            result["setting"],
            f"{len(result['alarms']):,}",
            f"{count:,}",
            f"{pace:,.2f}",
            f"{result['outliers']:,}",
        ]
        if known:
            middle = median_low([fault["rows_late"] for fault in caught] or [0])
            delay = next((_delay(fault) for fault in caught if fault["rows_late"] == middle), "")
            others = sum(not alarm["known"] for alarm in result["alarms"])
            line += [f"{len(caught)} of {len(result['faults'])}", delay, f"{others:,}"]
        lines.append(line)
    say()
    say_table(header + ["Faults caught", "Median delay", "Other alarms"] * known, lines)


def _delay(fault: Result) -> str:
    return (
        words.counted(fault["rows_late"], "row") if not fault["seconds_late"] else words.duration(fault["seconds_late"])
    )


def _say_faults(results: Sequence[Result]) -> None:
    lines = [
        [alike[0]["name"], *(f"after {_delay(f)}" if f["outcome"] == "caught" else f["outcome"] for f in alike)]
        for alike in zip(*(result["faults"] for result in results), strict=True)
    ]
    if lines:
        say()
        say_table(["Known fault", *(result["setting"] for result in results)], lines)


def _say_differences(trials: Sequence["Trial"], times: "RowTimes") -> None:
    from rpstream.cli.tuning.trial import differing

    def place(first: int, last: int) -> str:
        start = times.seconds[first]
        dated = times.kind in ("utc", "local") and start == start
        return f"rows {first} to {last}" + (f" ({iso_time(start)[:19]}{'Z' * (times.kind == 'utc')})" if dated else "")

    say()
    if not (stretches := differing(trials)):
        say("No alarm differs." if len(trials) > 1 else "Give another --sensitivity or --config to compare with.")
        return
    lines = [
        [place(stretch.first, stretch.last), *(count or "-" for count in counts), words.fault(stretch.event, 1)]
        for stretch, counts in stretches[:MOST_DIFFERENCES]
    ]
    say_table(["Alarms that differ", *(trial.name for trial in trials), "What moved"], lines)
    if len(stretches) > MOST_DIFFERENCES:
        say(f"{len(stretches) - MOST_DIFFERENCES:,} more differ; --json lists every alarm.")
