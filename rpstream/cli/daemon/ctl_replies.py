"""The daemon's replies to `rpstream ctl`, for a person."""

import shlex
from typing import Any

from rpstream.views import words
from rpstream.views.terminal import say, say_events, say_table

Reply = dict[str, Any]

MOST_NAMED = 10

_DONE = {
    "recalibrate": "recalibrated",
    "resize": "resized",
    "acknowledge": "alarm {alarm} is acknowledged",
    "unshelve": "{channel} pages again",
    "add": "{channel} is added",
    "rename": "{channel} is now {name}",
    "relearn": "{channel} will be learned again",
    "pause": "paused",
    "resume": "resumed",
    "reset": "reset",
    "remove": "removed",
}
_COLUMNS = ("stream", "state", "alarms", "regime", "channels", "rows", "outliers", "flagged", "asked", "n", "a", "b")
_CONNECTION = ("name", "kind", "address", "stream", "state", "backlog", "passed", "dropped")


def show(command: str, reply: Reply) -> None:
    if command in _DONE:
        say(f"{reply['stream']}: {_DONE[command].format(**reply)}")
    else:
        _SHOWS.get(command, _lesson)(reply)


def show_alarms(alarms: list[Reply], streams: list[Reply], as_json: bool) -> None:
    if as_json:
        say_events(alarms, as_json)
        return
    rows = [
        [*(alarm[key] for key in ("alarm", "stream", "priority", "since")), _progress(alarm), words.fault(alarm)]
        for alarm in alarms
    ]
    say_table(["id", "stream", "priority", "since", "state", "what"], rows) if rows else say("No alarm stands.")
    _shelved(streams)


def _progress(alarm: Reply) -> str:
    author = ": ".join(filter(None, [alarm.get("operator"), alarm.get("note")]))
    return f"acknowledged by {author}" if alarm["state"] == "acknowledged" and author else str(alarm["state"])


def _shelved(streams: list[Reply]) -> None:
    for stream in streams:
        for channel, left in stream.get("shelved", {}).items():
            say(f"{stream['stream']}: {channel} is shelved for another {_span(left)}")


def _accepted(reply: Reply) -> None:
    none = "there is no lasting change to accept, and drift is measured from here; `teach` takes a few flagged rows"
    say(f"{reply['stream']}: {'the present is now normal' if reply.get('accepted', True) else none}")


def _status(status: Reply) -> None:
    if status["streams"]:
        say_table([*_COLUMNS, "last row"], [_cells(stream) for stream in status["streams"]])
    else:
        say("No stream has sent a row yet.")
    if connections := status.get("connections", []):
        say()
        rows = [
            ["-" if connection[key] is None else connection[key] for key in _CONNECTION] for connection in connections
        ]
        say_table(["connection", *_CONNECTION[1:]], rows)
    for stream in status["streams"]:
        for trouble in filter(None, [stream["failure"], stream.get("old_options")]):
            say(f"{stream['stream']}: {trouble}")
        if untested := stream.get("untested"):
            say(f"{stream['stream']}: not tested, for want of readings: {', '.join(map(str, untested))}")
    _shelved(status["streams"])
    for connection in connections:
        if connection["error"]:
            say(f"{connection['name']}: {connection['error']}")
    if status["store_error"]:
        say(f"The store cannot be written, so rows are refused: {status['store_error']}")
    if status.get("starting"):
        say(f"The daemon is starting: {status['starting']}.")
    if status["stuck"]:
        say("A worker or the store has been busy for over a minute.")


def _reloaded(reply: Reply) -> None:
    say("Reloaded.")
    outcomes: dict[str, list[str]] = {}
    for stream, options in reply.get("retuned", {}).items():
        outcomes.setdefault(f"retuned {', '.join(options)}", []).append(stream)
    for stream in reply["old_options"]:
        outcomes.setdefault(reply.get("refused", {}).get(stream, "old options stay until a reset"), []).append(stream)
    for outcome, streams in outcomes.items():
        more = f" and {len(streams) - MOST_NAMED:,} more" if streams[MOST_NAMED:] else ""
        say(f"{', '.join(streams[:MOST_NAMED])}{more}: {outcome}")


def _regimes(reply: Reply) -> None:
    say(f"{reply['stream']}:")
    rows = [
        [one["id"], one["standing"], f"{one['rows']:,}", one["visits"], "now" * (one["id"] == reply["regime"])]
        for one in reply["regimes"]
    ]
    say_table(["regime", "standing", "rows", "visits", ""], rows)


def _limits(reply: Reply) -> None:
    say(f"{reply['stream']}: a move of this size in one channel, for one row, is flagged half the time")
    limits = ["not tested" if limit is None else f"{limit:.3g}" for limit in reply["limits"]]
    say_table(["channel", "limit"], list(zip(reply["channels"], limits, strict=True)))


def _options(reply: Reply) -> None:
    options = reply["options"]
    say(f"{reply['stream']}: false-alarm rate {options['false_alarm_rate']:g}, on shift {options['on_shift']}")
    say(f"  sensitivity: {options.get('sensitivity', 'normal')}")
    if options["exclude"]:
        say(f"  excluded: {', '.join(map(str, options['exclude']))}")
    for channel, rules in options["rules"].items():
        for name, value in rules.items():
            say(f"  rule: {channel}:{name}={_rule_value(value)}")


def _rule_value(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(
            end if bound is None else f"{bound:g}" for bound, end in zip(value, ("-inf", "inf"), strict=True)
        )
    return f"{value:g}" if isinstance(value, float) else str(value).lower()


def _lessons(reply: Reply) -> None:
    say(f"{reply['stream']}:" + " no lessons" * (not reply["lessons"]))
    if reply["lessons"]:
        rows = [[lesson["lesson"], lesson["time"] or "-", _verdict(lesson)] for lesson in reply["lessons"]]
        say_table(["lesson", "time", "verdict"], rows)


def _lesson(reply: Reply) -> None:
    stream, number = reply["stream"], reply["lesson"]
    if reply["state"] == "undone":
        say(f"{stream}: lesson {number} is undone")
    else:
        say(f"{stream}: {_verdict(reply)}. To take it back: rpstream ctl undo {shlex.quote(stream)} --lesson {number}")


def _verdict(lesson: Reply) -> str:
    origin = next((f" of {key} {lesson[key]}" for key in ("alarm", "incident") if lesson.get(key)), "")
    if lesson["state"] == "taught":
        return f"{lesson['rows']} rows{origin} are taught as normal"
    return f"regime {lesson['regime']}{origin} is rejected"


def _cells(stream: dict[str, Any]) -> list[str]:
    def cell(key: str, form: str = ",") -> str:
        return "-" if stream.get(key) is None else format(stream[key], form)

    left = "" if stream["pause_left"] is None else f", {_span(stream['pause_left'])} left"
    return [
        stream["stream"],
        stream["state"].replace("_", " ") + ", idle" * stream.get("idle", False) + left,
        *map(cell, ("alarms", "regime", "channels", "rows", "outliers")),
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


_SHOWS = {
    "status": _status,
    "accept": _accepted,
    "shelve": lambda reply: say(f"{reply['stream']}: {reply['channel']} is shelved for {_span(reply['seconds'])}"),
    "reload": _reloaded,
    "regimes": _regimes,
    "limits": _limits,
    "retune": _options,
    "lessons": _lessons,
}
