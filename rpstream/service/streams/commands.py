"""An operator's commands, and what each does to a stream."""

from typing import Annotated, Literal

import msgspec

from rpstream.errors import InputError
from rpstream.monitor.monitor import Monitor
from rpstream.service import log
from rpstream.service.names import checked_name
from rpstream.service.replies import Reply
from rpstream.service.streams.stream import Stream
from rpstream.service.validation import Frame, convert, parse_json

LONGEST_PAUSE = 366 * 86_400


class Command(msgspec.Struct, forbid_unknown_fields=True):
    command: Literal["status", "reload", "recalibrate", "resize", "accept", "pause", "resume", "reset", "remove"]
    stream: str | None = None
    window: int | None = None
    seconds: Annotated[float, msgspec.Meta(gt=0, le=LONGEST_PAUSE)] | None = None


def parse_command(frame: Frame) -> Command:
    command = convert(parse_json(frame), Command)
    needed = {
        "stream": command.command not in ("status", "reload"),
        "window": command.command == "resize",
        "seconds": command.command == "pause",
    }
    for key, need in needed.items():
        if need != (getattr(command, key) is not None):
            raise InputError(f"{command.command} {'needs' if need else 'takes no'} {key}")
    if command.stream is not None:
        checked_name("stream", command.stream, 1024)
    return command


def carry_out(command: Command, stream: Stream) -> Reply:
    if not stream.exists:
        raise InputError(f"there is no stream {stream.name!r}")
    match command.command:
        case "recalibrate":
            stream.adjust(Monitor.recalibrate)
        case "accept":
            stream.adjust(Monitor.accept)
        case "resize":
            stream.resize(command.window or 0)
        case "pause":
            stream.pause(command.seconds or 0)
        case "resume":
            stream.resume()
        case "reset":
            stream.reset()
        case "remove":
            stream.remove()
    log.write("info", "operator's command", **{k: v for k, v in msgspec.structs.asdict(command).items() if v})
    return {"stream": stream.name}
