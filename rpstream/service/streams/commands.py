"""An operator's commands: what each takes, and what it does to a stream."""

import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Annotated, Any, NamedTuple

import msgspec

from rpstream.errors import InputError, one_of
from rpstream.events import changing
from rpstream.events.provenance import as_json
from rpstream.monitor.internal import Internal
from rpstream.service import log
from rpstream.service.names import checked_name
from rpstream.service.replies import Reply
from rpstream.service.streams import lessons, tags, tuning
from rpstream.service.streams.stream import Stream
from rpstream.service.validation import Frame, Seq, convert, parse_json

LONGEST_PAUSE = 366 * 86_400
RETUNING = ("sensitivity", "false_alarm_rate", "on_shift", "exclude", "include", "rules", "drop_rules")
AUTHOR = ("by", "note")


class Command(msgspec.Struct, forbid_unknown_fields=True):
    command: str
    stream: str | None = None
    window: int | None = None
    seconds: Annotated[float, msgspec.Meta(gt=0, le=LONGEST_PAUSE)] | None = None
    alarm: Seq | None = None
    incident: Seq | None = None
    regime: Seq | None = None
    lesson: Seq | None = None
    channel: str | int | float | None = None
    name: str | None = None
    sensitivity: str | None = None
    false_alarm_rate: float | None = None
    on_shift: str | None = None
    exclude: list[str | int | float] | None = None
    include: list[str | int | float] | None = None
    rules: dict[str, dict[str, Any]] | None = None
    drop_rules: bool | None = None
    by: Annotated[str, msgspec.Meta(max_length=200)] | None = None
    note: Annotated[str, msgspec.Meta(max_length=2000)] | None = None

    @property
    def given(self) -> dict[str, Any]:
        return {key: value for key, value in msgspec.structs.asdict(self).items() if value is not None}

    @property
    def author(self) -> dict[str, str | None]:
        """The fields of every event that it causes."""
        return {"operator": self.by, "note": self.note}

    @property
    def event_id(self) -> int | None:
        """The alarm or incident that it is about."""
        return self.incident if self.alarm is None else self.alarm


class Action(NamedTuple):
    run: Callable[[Command, Stream], Reply | None] | None  # None where it is about no one stream
    needs: tuple[tuple[str, ...], ...] = (("stream",),)  # any one of these sets of keys
    optional: tuple[str, ...] = AUTHOR
    needs_monitor: bool = True


def parse_command(frame: Frame) -> Command:
    command = convert(parse_json(frame), Command)
    name = one_of("command", command.command[:40], tuple(ACTIONS))
    given = [key for key in command.given if key not in ("command", *ACTIONS[name].optional)]
    needed = max(ACTIONS[name].needs, key=lambda keys: len(set(keys).intersection(given)))
    for key in (*needed, *given):
        if (key in needed) != (key in given):
            raise InputError(f"{name} {'needs' if key in needed else 'takes no'} {key}")
    if command.stream is not None:
        checked_name("stream", command.stream, 1024)
    return command


def carry_out(command: Command, stream: Stream) -> Reply:
    action = ACTIONS[command.command]
    assert action.run
    if not stream.exists:
        raise InputError(f"there is no stream {stream.name!r}")
    if action.needs_monitor:
        stream.restore()  # first, since what that has to tell is not the operator's doing
    earlier = len(stream.change.events)
    reply = action.run(command, stream)
    if caused := stream.change.events[earlier:]:
        for event in caused:
            event.update(command.author)
        log.write("info", "operator's command", **command.given)
    return {"stream": stream.name, **(reply or {})}


def _regimes(_: Command, stream: Stream) -> Reply:
    monitor = stream.monitor()
    return {"regime": Internal(monitor).regime, "regimes": list(map(asdict, monitor.regimes()))}


def _limits(_: Command, stream: Stream) -> Reply:
    monitor = stream.monitor()
    return {"channels": monitor.reference().channels, "limits": as_json(monitor.detection_limits().tolist())}


def _retune(command: Command, stream: Stream) -> Reply:
    monitor = stream.monitor(ready=False)
    changes = {key: value for key, value in command.given.items() if key in RETUNING[:3]}
    channels = command.exclude or [], command.include or []
    changes |= tuning.amended(monitor, *channels, command.rules or {}, bool(command.drop_rules))
    if changes:
        before = tuning.shown(monitor)
        monitor.retune(**changes)
        stream.adjusted("retuned", by="ctl", options=list(changes), **tuning.old_and_new(before, monitor, changes))
    return {"options": tuning.shown(monitor)}


def _recalibrate(_: Command, stream: Stream) -> None:
    monitor = stream.monitor()
    old = {"a": monitor.a, "b": monitor.b}
    monitor.recalibrate()
    stream.adjusted("command", command="recalibrate", old=old, new={"a": monitor.a, "b": monitor.b})


def _accept(_: Command, stream: Stream) -> Reply:
    stream.monitor().accept()
    return {"accepted": stream.record.tracker.has_accepted(stream.adjusted("command", command="accept"))}


def _resize(command: Command, stream: Stream) -> None:
    old = {"window": stream.record.window}
    stream.resize(command.window or 0)
    stream.adjusted("command", command="resize", old=old, new={"window": command.window})


def _pause(command: Command, stream: Stream) -> None:
    stream.tell("command", command="pause", seconds=command.seconds)
    stream.pause(command.seconds or 0)


def _resume(_: Command, stream: Stream) -> None:
    if stream.record.paused_until is not None:
        stream.tell("command", command="resume")
        stream.resume()


def _reset(_: Command, stream: Stream) -> None:
    stream.tell("command", command="reset")
    stream.reset()


def _remove(_: Command, stream: Stream) -> None:
    stream.tell("command", command="remove")
    stream.remove()


def _acknowledge(command: Command, stream: Stream) -> Reply:
    stream.shared.settle()  # its end may be on the way to the store
    alarm = stream.shared.store.alarm(command.alarm or 0)
    if not alarm.stands:
        raise InputError(f"{alarm} has cleared, so there is nothing to acknowledge")
    stream.announce(stream.record.tracker.acknowledge(time.time(), alarm.number))
    return {"alarm": alarm.id}


def _shelve(command: Command, stream: Stream) -> Reply:
    channel, seconds = str(changing.channel_of(stream.monitor(ready=False), command.channel)), command.seconds or 0
    stream.record.tracker.alarms.shelved[channel] = stream.shared.store.running_time() + seconds
    stream.tell("command", command="shelve", channel=channel, seconds=seconds)
    return {"channel": channel, "seconds": seconds}


def _unshelve(command: Command, stream: Stream) -> Reply:
    shelved, channel = stream.record.tracker.alarms.shelved, str(command.channel)
    if channel not in shelved and (channel := str(changing.channel_of(stream.monitor(False), channel))) not in shelved:
        raise InputError(f"{channel!r} is not shelved")
    stream.unshelve(channel)
    return {"channel": channel}


def _new_name(name: object, stream: Stream) -> str:
    longest, text = stream.shared.config.settings.limits.name_length, str(name)
    if not (0 < len(text) <= longest and text.isprintable()):
        raise InputError(f"a channel's name must be printable text of up to {longest} characters")
    return text


def _add(command: Command, stream: Stream) -> Reply:
    tags.add_channels(stream, stream.monitor(ready=False), [name := _new_name(command.channel, stream)])
    stream.adjusted("command", command="add", added=[name])
    return {"channel": name}


def _rename(command: Command, stream: Stream) -> Reply:
    old, new = command.channel, _new_name(command.name, stream)
    changing.rename(stream.monitor(ready=False), stream.record.tracker, old, new)
    stream.adjusted("command", command="rename", old={"channel": old}, new={"channel": new})
    return {"channel": old, "name": new}


def _relearn(command: Command, stream: Stream) -> Reply:
    monitor = stream.monitor(ready=False)
    changing.relearn(monitor, [channel := changing.channel_of(monitor, command.channel)])
    stream.adjusted("command", command="relearn", channel=channel)
    return {"channel": channel}


_BY_ID = (("incident",), ("alarm",))
ACTIONS = {
    "status": Action(None, ((),), ()),
    "alarms": Action(None, ((),), ()),
    "reload": Action(None, ((),)),
    "regimes": Action(_regimes, optional=()),
    "limits": Action(_limits, optional=()),
    "lessons": Action(lambda _, stream: {"lessons": lessons.listed(stream.monitor(ready=False))}, optional=()),
    "acknowledge": Action(_acknowledge, (("alarm",),), needs_monitor=False),
    "shelve": Action(_shelve, (("stream", "channel", "seconds"),)),
    "unshelve": Action(_unshelve, (("stream", "channel"),)),
    "retune": Action(_retune, optional=(*RETUNING, *AUTHOR)),
    "teach": Action(lambda command, stream: lessons.teach(stream, command.event_id or 0), _BY_ID),
    "reject": Action(lambda c, stream: lessons.reject(stream, c.event_id, c.regime), (*_BY_ID, ("stream", "regime"))),
    "undo": Action(lambda command, stream: lessons.undo(stream, command.lesson or 0), (("stream", "lesson"),)),
    "add": Action(_add, (("stream", "channel"),)),
    "rename": Action(_rename, (("stream", "channel", "name"),)),
    "relearn": Action(_relearn, (("stream", "channel"),)),
    "recalibrate": Action(_recalibrate),
    "resize": Action(_resize, (("stream", "window"),)),
    "accept": Action(_accept),
    "pause": Action(_pause, (("stream", "seconds"),), needs_monitor=False),
    "resume": Action(_resume, needs_monitor=False),
    "reset": Action(_reset),
    "remove": Action(_remove),
}
