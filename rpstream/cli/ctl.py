"""`rpstream ctl`."""

import json
from enum import StrEnum
from typing import Annotated, Any

import typer

from rpstream.cli import common, connecting
from rpstream.errors import InputError
from rpstream.service.names import matches
from rpstream.service.sockets.endpoints import CONTROL
from rpstream.views.terminal import say, say_table


class Command(StrEnum):
    status = "status"
    recalibrate = "recalibrate"
    resize = "resize"
    accept = "accept"
    pause = "pause"
    resume = "resume"
    reset = "reset"
    remove = "remove"
    reload = "reload"


_DONE = {
    Command.recalibrate: "recalibrated",
    Command.resize: "resized",
    Command.accept: "the present is now normal",
    Command.pause: "paused",
    Command.resume: "resumed",
    Command.reset: "reset",
    Command.remove: "removed",
}
_COLUMNS = ("stream", "state", "channels", "rows", "outliers", "alarm rate", "asked", "n", "a", "b", "last row")


def ctl(
    command: Annotated[Command, typer.Argument(metavar="COMMAND", help="One of those above.")],
    streams: Annotated[
        list[str] | None, typer.Argument(metavar="[STREAM]...", help="Names, or patterns such as 'nir-*'.")
    ] = None,
    window: Annotated[int | None, typer.Option(help="For resize: how many reference rows to keep.")] = None,
    pause_for: Annotated[str | None, typer.Option("--for", metavar="TIME", help="For pause: 90s, 20m or 2h.")] = None,
    to: Annotated[str, typer.Option(metavar="ENDPOINT", help="The daemon's control socket.")] = CONTROL,
    timeout: connecting.Timeout = 10.0,
    key: connecting.Key = None,
    server_key: connecting.ServerKey = None,
    as_json: common.AsJson = False,
) -> None:
    """Operate a running daemon, through its control socket.

    \b
    status       Show every stream, or those named.
    recalibrate  Compute (a, b) for the window's present size.
    resize       Keep --window reference rows.
    accept       Take the present as normal.
    pause        Learn nothing and page no one, --for a time.
    resume       End a pause early.
    reset        Start again, with the configuration's present options.
    remove       Forget a stream. Its events stay in the journal.
    reload       Read the configuration again.
    """
    from rpstream.service.remote.reaching import Remote

    details, remote = _details(command, streams, window, pause_for), Remote(key, server_key)
    with common.ending_at_closed_pipe():
        if command is Command.reload:
            reply = remote.ask(to, {"command": command}, timeout)
            say(json.dumps(reply) if as_json else _reloaded(reply["old_options"]))
            return
        status = remote.ask(to, {"command": Command.status}, timeout)
        chosen = _chosen(status["streams"], streams)
        if command is Command.status:
            _show(status | {"streams": chosen}, as_json)
            return
        refusals = []
        for name in (stream["stream"] for stream in chosen):
            try:
                reply = remote.ask(to, {"command": command, "stream": name, **details}, timeout)
            except InputError as error:  # one stream's refusal does not hold up the others
                refusals.append(f"{name}: {error}")
            else:
                say(json.dumps(reply) if as_json else f"{name}: {_DONE[command]}")
        if refusals:
            raise InputError(refusals[0] + f" (and {len(refusals) - 1:,} more refused)" * (len(refusals) > 1))


def _details(command: Command, streams: list[str] | None, window: int | None, pause_for: str | None) -> dict[str, Any]:
    if command is not Command.status and (command is Command.reload) == bool(streams):
        raise InputError(f"{command} takes no stream" if streams else f"{command} needs a stream, or '*' for all")
    for option, value, owner in (("--window", window, Command.resize), ("--for", pause_for, Command.pause)):
        if (value is None) == (command is owner):
            raise InputError(f"{command} needs {option}" if value is None else f"{option} is only for {owner}")
    if pause_for is None:
        return {} if window is None else {"window": window}
    if not (seconds := connecting.duration(pause_for)):
        raise InputError(f"--for must be a time such as 90s, 20m or 2h, not {pause_for!r}")
    return {"seconds": seconds}


def _chosen(streams: list[dict[str, Any]], patterns: list[str] | None) -> list[dict[str, Any]]:
    """A stream's own name is never taken as a pattern, so removing `tank[2]` spares `tank2`."""
    names, wanted = {stream["stream"] for stream in streams}, set()
    for pattern in patterns or names:
        found = {pattern} if pattern in names else {name for name in names if matches(name, [pattern])}
        if not found:
            raise InputError(f"there is no stream {pattern!r}")
        wanted |= found
    return [stream for stream in streams if stream["stream"] in wanted]


def _reloaded(old_options: list[str]) -> str:
    more = f" and {len(old_options) - 10:,} more" if old_options[10:] else ""
    note = f" These keep their old options until they are reset: {', '.join(old_options[:10])}{more}."
    return "Reloaded." + note * bool(old_options)


def _show(status: dict[str, Any], as_json: bool) -> None:
    if as_json:
        say(json.dumps(status))
        return
    if status["streams"]:
        say_table(_COLUMNS, [_cells(stream) for stream in status["streams"]])
    else:
        say("No stream has sent a row yet.")
    for stream in status["streams"]:
        if stream["failure"]:
            say(f"{stream['stream']}: {stream['failure']}")
    if status["store_error"]:
        say(f"The store cannot be written, so rows are refused: {status['store_error']}")
    if status["stuck"]:
        say("A worker or the store has been busy for over a minute.")


def _cells(stream: dict[str, Any]) -> list[str]:
    def cell(key: str, form: str = ",") -> str:
        return "-" if stream[key] is None else format(stream[key], form)

    left = "" if stream["pause_left"] is None else f", {_span(stream['pause_left'])} left"
    return [
        stream["stream"],
        stream["state"].replace("_", " ") + left,
        *map(cell, ("channels", "rows", "outliers")),
        cell("alarm_rate", ".2g"),
        cell("false_alarm_rate", "g"),
        f"{cell('n')}/{cell('window')}",
        cell("a", ".4f"),
        cell("b", ".4f"),
        f"{_span(stream['last_row_age'])} ago",
    ]


def _span(seconds: float) -> str:
    size, unit = next((pair for pair in ((86400, "d"), (3600, "h"), (60, "m")) if seconds >= 2 * pair[0]), (1, "s"))
    return f"{seconds / size:.0f}{unit}"
