"""`rpstream state`: what `ctl` is to the daemon, for the file that `watch --state` keeps."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rpstream.cli.flags import common
from rpstream.cli.flags.reading import with_reading_options
from rpstream.errors import InputError
from rpstream.formats import ReadOptions
from rpstream.views import words
from rpstream.views.terminal import say, say_table

if TYPE_CHECKING:
    from rpstream.monitor.monitor import Monitor

state = typer.Typer(help="Look into the file of `watch --state`, and teach its monitor.")

SHORT_FILE = 64  # rows; a longer one is more likely the whole log than an example

StateFile = Annotated[Path, typer.Argument(metavar="STATE", help="The file of `watch --state`, or any snapshot.")]


@state.command()
def show(path: StateFile) -> None:
    """List its options, regimes and lessons, and say what it can see."""
    from rpstream.monitor.internal import Internal
    from rpstream.monitor.monitor import Monitor
    from rpstream.views.story.sight import Sight

    common.announce_compiling(common.start_log(False))
    monitor = Monitor.load(path)
    inside, options = Internal(monitor), Internal(monitor).options
    with common.ending_at_closed_pipe():
        say(
            f"{words.counted(monitor.rows_seen, 'row')} of {words.counted(inside.width, 'channel')}; window "
            f"{options.window:,}, false-alarm rate {options.false_alarm_rate:g}, on a shift {options.on_shift}, "
            f"sensitivity {options.sensitivity}."
        )
        if options.exclude:
            say(f"Excluded: {', '.join(map(words.channel, options.exclude))}.")
        for key, rules in options.rules.items():
            say(f"Rule for {key}: {', '.join(f'{name} = {value}' for name, value in rules.items())}.")
        if (sight := Sight.of(monitor)) is None:
            say("It is still warming up." if not monitor.ready else "It runs the published test.")
            return
        say(sight.sentence())
        say()
        regimes = [
            [regime.id, regime.standing + ", present" * (regime.id == inside.regime), f"{regime.rows:,}", regime.visits]
            for regime in monitor.regimes()
        ]
        say_table(["Regime", "Standing", "Rows", "Visits"], regimes)
        if lessons := [[each.id, each.kind, each.rows or "", each.regime or ""] for each in monitor.lessons()]:
            say()
            say_table(["Lesson", "Kind", "Rows", "Regime"], lessons)


@state.command()
@with_reading_options
def teach(
    path: StateFile,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A file or folder that holds the rows.")],
    reading: ReadOptions,
    rows: Annotated[
        str | None,
        typer.Option(
            metavar="START..END", help="Times, or the file's rows counted from 0.", show_default="a short file whole"
        ),
    ] = None,
) -> None:
    """Say that rows like these are normal."""
    from rpstream.cli.tuning.spans import RowTimes, parse_span
    from rpstream.events.changing import layout_of
    from rpstream.formats import align, read_table

    with _changing(path) as monitor:
        table, times = read_table(file, reading), RowTimes()
        times.add(table.times, len(table.values))
        if not rows and len(table.values) > SHORT_FILE:
            raise InputError(
                f"{file} has {len(table.values):,} rows, faults and all; choose the normal ones with --rows"
            )
        chosen = times.rows_of(parse_span(rows, "--rows")) if rows else range(len(table.values))
        try:
            values = align(table.values[chosen.start : chosen.stop], table.channels, layout_of(monitor))
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
        flagged = int(monitor.test_many(values).outliers.sum())
        lesson = monitor.teach(values)
    when = f" ({table.times[chosen[0]]} to {table.times[chosen[-1]]})" if table.times else ""
    say(f"Lesson {lesson}: rows {chosen[0]} to {chosen[-1]}{when} are normal. It had flagged {flagged:,} of them.")


@state.command()
def reject(
    path: StateFile,
    regime: Annotated[
        int | None, typer.Option(help="The id that its `shift` event gave.", show_default="the present")
    ] = None,
) -> None:
    """Say that a regime is a fault, however often it comes back."""
    with _changing(path) as monitor:
        number = monitor.reject(regime)
        lesson = next(lesson for lesson in monitor.lessons() if lesson.id == number)
    say(f"Lesson {number}: regime {lesson.regime} is a fault.")


@state.command()
def undo(path: StateFile, lesson: Annotated[int, typer.Argument(help="The lesson's id, as `show` lists it.")]) -> None:
    """Take a lesson back."""
    with _changing(path) as monitor:
        monitor.undo(lesson)
    say(f"Lesson {lesson} is undone.")


@state.command()
def rename(
    path: StateFile,
    old: Annotated[str, typer.Argument(help="The channel's name so far.")],
    new: Annotated[str, typer.Argument(help="Its name from now on.")],
) -> None:
    """Follow a tag that has been renamed, and keep all that was learned of it."""
    from rpstream.cli.files.resume import stored_tracker
    from rpstream.events import changing

    with _changing(path) as monitor:
        changing.rename(monitor, stored_tracker(monitor), old, new)
    say(f"{old} is now {new}.")


@state.command()
def relearn(path: StateFile, channel: Annotated[str, typer.Argument(help="The channel's name.")]) -> None:
    """Learn a replaced sensor's level again, and keep all else."""
    from rpstream.events import changing

    with _changing(path) as monitor:
        changing.relearn(monitor, [channel])
    say(f"{channel} will be learned again.")


@contextmanager
def _changing(path: Path) -> Iterator["Monitor"]:
    """Its notices stay in the file, so the next `watch` tells them."""
    from rpstream.batches.reference import refuse_if_batches
    from rpstream.cli.files.resume import held
    from rpstream.monitor.monitor import Monitor

    common.announce_compiling(common.start_log(False))
    common.check_writable(path, "the state")
    with held(path):
        monitor = Monitor.load(path)
        refuse_if_batches(monitor, "a lesson")
        yield monitor
        monitor.save(path)
