"""Every kind of event, with its sentence. A kind that is declared here reaches every front end."""

import json
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from rpstream.events.event import Event
from rpstream.events.phrases import (
    axis_moved,
    batch_fault,
    counted,
    culprits,
    duration,
    fault,
    names,
    number,
    places,
    score,
)

Sentence = Callable[[Event], str]
# Evidence lies under alarms, news is about the input or the operators, and only programs and auditors read a record.
Role = Literal["alarm", "evidence", "news", "record"]

_WHY_ROUTINE = {
    "visits": "it keeps coming back",
    "stay": "it has lasted",
    "recalled": "its rows are like older normal ones",
    "accepted": "it was accepted",
    "taught": "it was taught",
}


class Kind(NamedTuple):
    sentence: Sentence
    role: Role
    noun: str  # by which a run's summary counts it, if it does
    is_notice: bool  # the pages list it beside the incidents


KINDS: dict[str, Kind] = {}


def _kind(role: Role, noun: str = "", is_notice: bool = False) -> Callable[[Sentence], Sentence]:
    """Declares the kind that has the function's name."""

    def declare(sentence: Sentence) -> Sentence:
        KINDS[sentence.__name__] = Kind(sentence, role, noun, is_notice)
        return sentence

    return declare


@_kind("alarm")
def alarm(event: Event) -> str:
    state, about = event["state"], f"id {event['alarm']}, {event['state']}"
    start = event.get("since") or f"row {event['first_row']}"
    if state == "cleared":
        return f"{about} ({event['cause']}): since {start}, at its worst {fault(event)}"
    return f"{about}, {event['priority']} priority: {fault(event)}, since {start}"


@_kind("news")
def batch(event: Event) -> str:
    text = f"{event['batch']} is {event['verdict']}: {counted(event['rows'], 'row')}, score {score(event['score'])}"
    return f"{text}; {batch_fault(event)}" if event["reasons"] else text


@_kind("evidence")
def outlier(event: Event) -> str:
    if "vote" in event:
        return f"vote {event['vote']:.2f}: {culprits(event)}"
    return f"score {score(event['score'])}: {culprits(event)} [{', '.join(event['reasons'])}]"


@_kind("evidence", "incident")
def incident(event: Event) -> str:
    named = f"id {event['incident']}, " if event.get("incident") else ""  # the daemon numbers them
    if event["state"] == "opened":
        return f"{named}opened: {counted(event['outliers'], 'outlier')} since row {event['first_row']}"
    span = f"{counted(event['outliers'], 'outlier')} in rows {event['first_row']} to {event['last_row']}"
    peak = f"peak score {score(event['peak'])} at row {event['peak_row']}"
    return f"{named}closed ({event['cause']}): {span}, {peak}: {culprits(event)}"


@_kind("evidence", "shift", is_notice=True)
def shift(event: Event) -> str:
    fate = "being adopted as normal" if event["adopted"] else "flagged until it is accepted"
    into = f" to regime {event['regime']}" if "regime" in event else ""
    return f"a lasting change{into}, {fate}: {culprits(event)}"


@_kind("evidence", "routine change", is_notice=True)
def regime(event: Event) -> str:
    if event["cause"] == "returned":
        return f"back in regime {event['regime']}, which is routine"
    return f"regime {event['regime']} is now routine: {_WHY_ROUTINE.get(event['cause'], event['cause'])}"


@_kind("evidence", "drift warning", is_notice=True)
def drift(event: Event) -> str:
    return f"normal has crept away from its baseline: {culprits(event)}"


@_kind("evidence", "flat warning", is_notice=True)
def flat(event: Event) -> str:
    return f"stopped moving, or missing: {names(event)}"


@_kind("evidence", "dull warning", is_notice=True)
def dull(event: Event) -> str:
    growth = max((abs(part["deviation"]) for part in event["channels"]), default=1)
    return f"a fault must now be up to {number(growth)} times as large to be seen: {places(event)}"


@_kind("evidence", "clipped warning", is_notice=True)
def clipped(event: Event) -> str:
    return f"often at the top of the instrument's range, where a rise cannot be seen: {places(event)}"


@_kind("evidence", "gap", is_notice=True)
def gap(event: Event) -> str:
    way = "step back" if event["seconds"] < 0 else "jump ahead"
    return f"the rows' times {way} by {duration(abs(event['seconds']))}"


@_kind("news")
def silence(event: Event) -> str:
    return f"no usable row for {number(event['seconds'])} seconds"


@_kind("news")
def invalid(event: Event) -> str:
    is_about_data = "row" in event or "file" in event or "failed" in event  # rather than a connection
    return f"not tested: {event['cause']}" if is_about_data else str(event["cause"])


@_kind("news")
def axis(event: Event) -> str:
    return axis_moved(event["shift"], event["resampled"])


@_kind("news", is_notice=True)
def retuned(event: Event) -> str:
    return (
        f"by {'a reload' if event['by'] == 'reload' else event['by']}: {_changes(event) or ', '.join(event['options'])}"
    )


@_kind("news", is_notice=True)
def lesson(event: Event) -> str:
    if event["state"] == "taught":
        source = next((f" of {key} {event[key]}" for key in ("alarm", "incident") if event.get(key)), "")
        return f"lesson {event['lesson']}: {counted(event['rows'], 'row')}{source} taught as normal"
    if event["state"] == "rejected":
        return f"lesson {event['lesson']}: regime {event['regime']} rejected"
    return f"lesson {event['lesson']} undone"


@_kind("news")
def command(event: Event) -> str:
    named = ", ".join(map(str, event["added"])) if "added" in event else event.get("channel")
    words = [event["command"], named, event.get("seconds") and f"for {duration(event['seconds'])}"]
    return ": ".join(filter(None, [" ".join(str(word) for word in words if word is not None), _changes(event)]))


@_kind("record")
def model(event: Event) -> str:
    reference = f", with the reference of SHA-256 {event['reference']['sha256']}" if "reference" in event else ""
    return f"{event['model']}, of rpstream {event['release']}{reference}: {_plain(event['options'])}"


@_kind("record")
def recalibrated(event: Event) -> str:
    return f"n = {event['n']:,}, a = {event['a']:.4f}, b = {event['b']:.4f}"


@_kind("record")
def heartbeat(event: Event) -> str:
    return ""


def _changes(event: Event) -> str:
    old, new = event.get("old", {}), event.get("new", {})
    return ", ".join(f"{key} from {_plain(old.get(key))} to {_plain(new.get(key))}" for key in old | new)


def _plain(value: Any) -> str:
    return "none" if value is None else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
