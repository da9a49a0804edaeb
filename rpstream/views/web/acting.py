"""An operator's commands from the page: carried out for a button, or printed for a terminal."""

import json
import os
import shlex
import subprocess
import time
from typing import Any

from rpstream.errors import InputError
from rpstream.events import phrases
from rpstream.service.observer import RunningDaemon, StreamStatus
from rpstream.service.sockets.endpoints import CONTROL
from rpstream.views.history.alarm import Alarm

VERBS = ("acknowledge", "shelve", "unshelve", "teach", "reject")  # the page can do nothing else to the daemon
_ANY_HOST = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}


def offers(daemon: RunningDaemon, alarm: Alarm, status: StreamStatus | None) -> dict[str, Any]:
    """The verbs that can succeed now, their commands, and the stream's shelvings."""
    if status is None:
        return {"verbs": [], "commands": [], "shelved": []}
    arguments: list[tuple[str, list[str]]] = []
    if alarm.stands and not alarm.acknowledged:
        arguments.append(("acknowledge", [str(alarm.id)]))
    free = [channel for channel in alarm.channels if channel not in status.shelved] if status.channels else []
    arguments += [("shelve", _stream_and(alarm.stream, channel, "--for", "8h")) for channel in free[:1]]
    arguments += [("unshelve", _stream_and(alarm.stream, channel)) for channel in status.shelved]
    if not alarm.has_lesson:
        arguments += [(verb, [str(alarm.id)]) for verb in daemon.lessons_open_to(alarm.id)]
    verbs = [verb for verb, _ in arguments] + ["shelve"] * bool(alarm.channels and status.channels)
    shelved = [[channel, round(time.time() + left)] for channel, left in status.shelved.items()]
    return {"verbs": verbs, "commands": commands(daemon, arguments), "shelved": shelved}


def commands(daemon: RunningDaemon, arguments: list[tuple[str, list[str]]]) -> list[list[str]]:
    """Each verb with its line. There is none where `ctl` has no socket, or would need keys that only its user knows."""
    if (control := daemon.endpoints.get("control")) is None or daemon.is_secured:
        return []
    host, _, port = control.removeprefix("tcp://").rpartition(":")
    endpoint = f"tcp://{_ANY_HOST[host]}:{port}" if host in _ANY_HOST else control
    to, join = ["--to", endpoint] * (endpoint != CONTROL), subprocess.list2cmdline if os.name == "nt" else shlex.join
    lines = []
    for verb, rest in arguments:
        parts = [*to, *rest] if "--" in rest else [*rest, *to]
        lines.append([verb, join(["rpstream", "ctl", verb, *parts])])
    return lines


def carry_out(daemon: RunningDaemon, request: bytes) -> str:
    """Returns what to tell the operator."""
    try:
        command = json.loads(request)
    except (ValueError, RecursionError):
        command = None
    if not isinstance(command, dict) or command.get("command") not in VERBS:
        raise InputError(f"the request must be a JSON object whose command is one of {', '.join(VERBS)}")
    if not (isinstance(command.get("by"), str) and command["by"].strip()):
        raise InputError("give your name, for the journal")
    reply = daemon.command(request)
    match command["command"]:
        case "acknowledge":
            return "Acknowledged."
        case "shelve":
            return f"{reply['channel']} pages nobody for {phrases.duration(reply['seconds'])}."
        case "unshelve":
            return f"{reply['channel']} may page again."
        case "teach":
            return f"Rows like these are normal from now on. This is lesson {reply['lesson']}, which can be undone."
    return f"This will never be adopted as normal. This is lesson {reply['lesson']}, which can be undone."


def _stream_and(stream: str, channel: str, *more: str) -> list[str]:
    """A name that begins with a dash must not pass for a flag."""
    flags = [f"--channel={channel}"] if channel.startswith("-") else ["--channel", channel]
    return [*flags, *more, "--", stream] if stream.startswith("-") else [stream, *flags, *more]
