"""An operator's commands, and what each does to a stream."""

from dataclasses import asdict
from typing import Annotated, Any, Literal

import msgspec

from rpstream.errors import InputError
from rpstream.monitor.inside import Inside
from rpstream.monitor.monitor import Monitor
from rpstream.service import log
from rpstream.service.names import checked_name
from rpstream.service.replies import Reply
from rpstream.service.streams import lessons, tuning
from rpstream.service.streams.stream import Stream
from rpstream.service.validation import Frame, Seq, convert, parse_json

LONGEST_PAUSE = 366 * 86_400

# The keys that each command needs. Where there are two sets, either will do.
NEEDS: dict[str, list[tuple[str, ...]]] = {
    "status": [()],
    "reload": [()],
    "resize": [("stream", "window")],
    "pause": [("stream", "seconds")],
    "teach": [("incident",)],
    "reject": [("incident",), ("stream", "regime")],
    "undo": [("stream", "lesson")],
}
RETUNING = ("false_alarm_rate", "on_shift", "exclude", "include", "rules", "drop_rules")


class Command(msgspec.Struct, forbid_unknown_fields=True):
    command: Literal[
        "status", "regimes", "limits", "lessons", "reload", "retune", "teach", "reject", "undo",
        "recalibrate", "resize", "accept", "pause", "resume", "reset", "remove",
    ]  # fmt: skip
    stream: str | None = None
    window: int | None = None
    seconds: Annotated[float, msgspec.Meta(gt=0, le=LONGEST_PAUSE)] | None = None
    incident: Seq | None = None
    regime: Seq | None = None
    lesson: Seq | None = None
    false_alarm_rate: float | None = None
    on_shift: str | None = None
    exclude: list[str | int | float] | None = None
    include: list[str | int | float] | None = None
    rules: dict[str, dict[str, Any]] | None = None
    drop_rules: bool | None = None

    @property
    def given(self) -> dict[str, Any]:
        return {key: value for key, value in msgspec.structs.asdict(self).items() if value is not None}


def parse_command(frame: Frame) -> Command:
    command = convert(parse_json(frame), Command)
    name, optional = command.command, RETUNING if command.command == "retune" else ()
    given = [key for key in command.given if key not in ("command", *optional)]
    needed = max(NEEDS.get(name, [("stream",)]), key=lambda keys: len(set(keys).intersection(given)))
    for key in (*needed, *given):
        if (key in needed) != (key in given):
            raise InputError(f"{name} {'needs' if key in needed else 'takes no'} {key}")
    if command.stream is not None:
        checked_name("stream", command.stream, 1024)
    return command


def carry_out(command: Command, stream: Stream) -> Reply:
    if not stream.exists:
        raise InputError(f"there is no stream {stream.name!r}")
    reply = _look(command, stream)
    if reply is None:
        reply = _change(command, stream)
        log.write("info", "operator's command", **command.given)
    return {"stream": stream.name, **reply}


def _look(command: Command, stream: Stream) -> Reply | None:
    match command.command:
        case "regimes":
            monitor = stream.monitor()
            return {"regime": Inside(monitor).regime, "regimes": list(map(asdict, monitor.regimes()))}
        case "limits":
            monitor = stream.monitor()
            return {"channels": Inside(monitor).tested, "limits": list(map(tuning.finite, monitor.detection_limits()))}
        case "lessons":
            return {"lessons": lessons.listed(stream.monitor(ready=False))}
        case "retune" if command.given.keys().isdisjoint(RETUNING):
            return {"options": tuning.shown(stream.monitor(ready=False))}
    return None


def _change(command: Command, stream: Stream) -> Reply:
    match command.command:
        case "retune":
            return _retune(command, stream)
        case "teach":
            return lessons.teach(stream, command.incident or 0)
        case "reject":
            return lessons.reject(stream, command.incident, command.regime)
        case "undo":
            return lessons.undo(stream, command.lesson or 0)
        case "recalibrate":
            stream.adjust(Monitor.recalibrate)
        case "accept":
            stream.adjust(Monitor.accept)
        case "resize":
            stream.resize(command.window or 0)
            stream.adjusted()
        case "pause":
            stream.pause(command.seconds or 0)
        case "resume":
            stream.resume()
        case "reset":
            stream.reset()
        case "remove":
            stream.remove()
    return {}


def _retune(command: Command, stream: Stream) -> Reply:
    monitor = stream.monitor(ready=False)
    changes = {key: value for key, value in command.given.items() if key in ("false_alarm_rate", "on_shift")}
    channels = command.exclude or [], command.include or []
    changes |= tuning.amended(monitor, *channels, command.rules or {}, bool(command.drop_rules))
    if changes:
        monitor.retune(**changes)
        stream.adjusted("retuned", by="ctl", options=list(changes))
    return {"options": tuning.shown(monitor)}
