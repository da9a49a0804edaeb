"""`rpstream ctl`."""

import getpass
import json
from enum import StrEnum
from typing import Annotated, Any

import typer

from rpstream.cli.daemon import ctl_replies
from rpstream.cli.flags import common, connecting
from rpstream.cli.flags.rules import EXAMPLES, parse_rules
from rpstream.errors import InputError
from rpstream.service.names import matches
from rpstream.service.sockets.endpoints import CONTROL
from rpstream.views.terminal import say


class Command(StrEnum):
    status = "status"
    alarms = "alarms"
    acknowledge = "acknowledge"
    shelve = "shelve"
    unshelve = "unshelve"
    regimes = "regimes"
    limits = "limits"
    retune = "retune"
    teach = "teach"
    reject = "reject"
    lessons = "lessons"
    undo = "undo"
    add = "add"
    rename = "rename"
    relearn = "relearn"
    recalibrate = "recalibrate"
    resize = "resize"
    accept = "accept"
    pause = "pause"
    resume = "resume"
    reset = "reset"
    remove = "remove"
    reload = "reload"


_NEEDED = {
    Command.resize: ("--window",),
    Command.pause: ("--for",),
    Command.undo: ("--lesson",),
    Command.shelve: ("--channel", "--for"),
    Command.unshelve: ("--channel",),
    Command.add: ("--channel",),
    Command.rename: ("--channel", "--name"),
    Command.relearn: ("--channel",),
}
_TAKEN = _NEEDED | {Command.reject: ("--regime",)}  # any other flag is retune's
_CHANGE_NOTHING = (Command.status, Command.alarms, Command.regimes, Command.limits, Command.lessons)

Texts = list[str] | None


def ctl(
    command: Annotated[Command, typer.Argument(metavar="COMMAND", help="One of those above.")],
    streams: Annotated[
        Texts, typer.Argument(metavar="[STREAM]...", help="Names, patterns such as 'nir-*', or alarms' ids.")
    ] = None,
    window: Annotated[int | None, typer.Option(help="For resize: how many reference rows to keep.")] = None,
    pause_for: Annotated[
        str | None, typer.Option("--for", metavar="TIME", help="For pause and shelve: 90s, 20m or 2h.")
    ] = None,
    regime: Annotated[int | None, typer.Option(help="For reject: a regime of the stream.")] = None,
    lesson: Annotated[int | None, typer.Option(help="For undo: which lesson.")] = None,
    false_alarm_rate: Annotated[float | None, typer.Option(help="For retune: the share of normal rows.")] = None,
    on_shift: Annotated[str | None, typer.Option(metavar="POLICY", help="For retune: adapt, hold or frozen.")] = None,
    exclude: Annotated[Texts, typer.Option(metavar="CHANNEL", help="For retune: stop testing this one.")] = None,
    include: Annotated[Texts, typer.Option(metavar="CHANNEL", help="For retune: test it again.")] = None,
    rule: Annotated[
        Texts, typer.Option(metavar="CHANNEL:RULE", help=f"For retune: add one, such as {EXAMPLES}. none drops all.")
    ] = None,
    channel: Annotated[str | None, typer.Option(metavar="NAME", help="To shelve, add, rename or relearn.")] = None,
    name: Annotated[str | None, typer.Option(metavar="NEW", help="For rename: the channel's new name.")] = None,
    sensitivity: Annotated[str | None, typer.Option(metavar="LEVEL", help="For retune: lowest to highest.")] = None,
    by: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who, for the journal.", show_default="your login")
    ] = None,
    note: Annotated[str | None, typer.Option(metavar="TEXT", help="Why, for the journal.")] = None,
    to: Annotated[str, typer.Option(metavar="ENDPOINT", help="The daemon's control socket.")] = CONTROL,
    timeout: connecting.Timeout = 10.0,
    key: connecting.Key = None,
    server_key: connecting.ServerKey = None,
    as_json: common.AsJson = False,
) -> None:
    """Operate a running daemon, through its control socket.

    \b
    status       Show every stream, or those named, and each connection.
    alarms       List the alarms that stand.
    acknowledge ID  Say that you are dealing with this alarm.
    shelve       No pages for one --channel, --for a time.
    unshelve     End that early.
    regimes      List the ways of being normal that a stream remembers.
    limits       Show the smallest move of each channel that is caught.
    retune       Change options, and keep what was learned. With none, show them.
    teach ID     Rows like those of this alarm or incident are normal.
    reject ID    Its regime is a fault, however often it comes.
    lessons      List what was taught and rejected.
    undo         Take back one --lesson.
    add          Add a --channel at the end of the row.
    rename       Give a --channel a new --name, and keep its past.
    relearn      Learn a --channel again, after its sensor was replaced.
    recalibrate  Compute (a, b) for the window's present size.
    resize       Keep --window reference rows.
    accept       Take the present as normal.
    pause        Learn nothing and page no one, --for a time.
    resume       End a pause early.
    reset        Start again, with the configuration's present options.
    remove       Forget a stream. Its events stay in the journal.
    reload       Read the configuration again, and retune the streams to it.
    """
    from rpstream.service.remote.reaching import Remote

    flags: dict[str, Any] = {"--window": window, "--for": pause_for, "--regime": regime, "--lesson": lesson}
    flags |= {"--false-alarm-rate": false_alarm_rate, "--on-shift": on_shift, "--exclude": exclude}
    flags |= {"--include": include, "--rule": rule, "--channel": channel, "--name": name, "--sensitivity": sensitivity}
    details, remote = _details(command, flags) | _author(command, by, note), Remote(key, server_key)
    by_incident = command in (Command.acknowledge, Command.teach, Command.reject) and regime is None
    _check_targets(command, streams or [], by_incident)

    def show(reply: dict[str, Any]) -> None:
        say(json.dumps(reply)) if as_json else ctl_replies.show(command, reply)

    with common.ending_at_closed_pipe():
        if command is Command.reload:
            show(remote.ask(to, {"command": command, **details}, timeout))
            return
        if by_incident:
            targets: list[tuple[str, dict[str, Any]]] = [("", {"alarm": int(text)}) for text in streams or ()]
        else:
            status = remote.ask(to, {"command": Command.status}, timeout)
            chosen = _chosen(status["streams"], streams)
            if command is Command.status:
                show(status | {"streams": chosen})
                return
            if command is Command.alarms:
                names = {stream["stream"] for stream in chosen}
                alarms = remote.ask(to, {"command": command}, timeout)["alarms"]
                ctl_replies.show_alarms([alarm for alarm in alarms if alarm["stream"] in names], chosen, as_json)
                return
            targets = [(f"{stream['stream']}: ", {"stream": stream["stream"]}) for stream in chosen]
        if len(targets) > 1 and (regime, lesson) != (None, None):
            raise InputError(f"each stream has numbers of its own, so {command} takes one stream")
        refusals = []
        for place, target in targets:
            try:
                show(remote.ask(to, {"command": command, **target, **details}, timeout))
            except InputError as error:  # one refusal does not hold up the others
                refusals.append(f"{place}{error}")
        if refusals:
            raise InputError(refusals[0] + f" (and {len(refusals) - 1:,} more refused)" * (len(refusals) > 1))


def _check_targets(command: Command, targets: list[str], by_incident: bool) -> None:
    if by_incident:
        if not targets or not all(text.isascii() and text.isdigit() and len(text) < 16 for text in targets):
            other = ", or a stream and --regime" * (command is Command.reject)
            raise InputError(f"{command} needs an alarm's id, as `rpstream ctl alarms` shows it{other}")
    elif command not in (Command.status, Command.alarms) and (command is Command.reload) == bool(targets):
        raise InputError(f"{command} takes no stream" if targets else f"{command} needs a stream, or '*' for all")


def _details(command: Command, flags: dict[str, Any]) -> dict[str, Any]:
    given = {flag: value for flag, value in flags.items() if value not in (None, [])}
    for flag in _NEEDED.get(command, ()):
        if flag not in given:
            raise InputError(f"{command} needs {flag}")
    for flag in given:
        if command not in (owners := [each for each, taken in _TAKEN.items() if flag in taken] or [Command.retune]):
            raise InputError(f"{flag} is only for {', '.join(owners)}")
    details = {flag[2:].replace("-", "_"): value for flag, value in given.items()}
    if (text := details.pop("for", None)) is not None:
        if not (seconds := connecting.duration(text)):
            raise InputError(f"--for must be a time such as 90s, 20m or 2h, not {text!r}")
        details["seconds"] = seconds
    if rules := details.pop("rule", None):
        details |= {"rules": parse_rules(rules), "drop_rules": "none" in rules}
    return details


def _author(command: Command, by: str | None, note: str | None) -> dict[str, str | None]:
    if command in _CHANGE_NOTHING:
        return {}
    try:
        return {"by": by or getpass.getuser(), "note": note}
    except (KeyError, OSError, ImportError):  # a container's user may have no name
        return {"note": note}


def _chosen(streams: list[dict[str, Any]], patterns: list[str] | None) -> list[dict[str, Any]]:
    """A stream's own name is never taken as a pattern, so removing `tank[2]` spares `tank2`."""
    names, wanted = {stream["stream"] for stream in streams}, set()
    for pattern in patterns or names:
        found = {pattern} if pattern in names else {name for name in names if matches(name, [pattern])}
        if not found:
            raise InputError(f"there is no stream {pattern!r}")
        wanted |= found
    return [stream for stream in streams if stream["stream"] in wanted]
