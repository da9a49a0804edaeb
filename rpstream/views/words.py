"""Events and runs in plain sentences, for the terminal and the pages alike. Nothing here is escaped."""

from typing import Any

from rpstream.events.event import Event
from rpstream.formats.wording import axis_moved, counted

_UNITS = ("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1)
_WHY_ROUTINE = {
    "visits": "it keeps coming back",
    "stay": "it has lasted",
    "recalled": "its rows are like older normal ones",
    "accepted": "it was accepted",
    "taught": "it was taught",
}


def number(value: float) -> str:
    size = abs(value)
    if size >= 1e6:  # a channel that never moved before has no noise to count in
        return "over a million"
    return f"{value:,.0f}" if size >= 9.95 else f"{value:.1f}"


def amount(value: float) -> str:
    """In a channel's own units, to two digits.

    >>> amount(0.012345), amount(12345.0), amount(3e-9)
    ('0.012', '12,000', '3e-09')
    """
    return f"{float(f'{value:.2g}'):,g}"


def score(value: float) -> str:
    return f"{value:.2f}" if value < 9.995 else number(value)


def channel(name: Any) -> str:
    """A wavelength gets its thousands separator, and a bare index gets a noun."""
    if isinstance(name, int):
        return f"channel {name}"
    try:
        return f"{float(name):,.7g}" if float(name) == float(name) else str(name)
    except ValueError:
        return str(name)


def duration(seconds: float) -> str:
    """
    >>> duration(1), duration(90), duration(43_260), duration(400_000)
    ('1 second', '90 seconds', '12 hours', '4.6 days')
    """
    unit, size = next((pair for pair in _UNITS if seconds >= 2 * pair[1]), _UNITS[-1])
    amount = number(seconds / size).removesuffix(".0")
    return f"{amount} {unit}{'s' * (amount != '1')}"


def _place(part: dict[str, Any]) -> str:
    """One channel, or one band."""
    first, last = part.get("first", part.get("channel")), part.get("last", part.get("channel"))
    if first == last:
        return channel(first)
    return f"channels {first} to {last}" if isinstance(first, int) else f"{channel(first)} to {channel(last)}"


def _places(event: Event) -> str:
    return "; ".join(map(_place, event["bands"])) if event.get("bands") else _names(event)


def _names(event: Event, most: int = 5) -> str:
    names = [channel(part["channel"]) for part in event["channels"]]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")


def culprits(event: Event, most: int = 3) -> str:
    """Which channels are off, which way and how far.

    >>> culprits({"bands": [{"first": "1640.0", "last": "1662.0", "deviation": 14.2}]})
    '1,640 to 1,662, high by 14 times the noise'
    """
    phrases: list[str] = []
    for part in (event.get("bands") or event.get("channels") or [])[:most]:
        place, way = _place(part), "high" if part["deviation"] > 0 else "low"
        phrases.append(f"{place}, {way} by {number(abs(part['deviation']))} times{'' if phrases else ' the noise'}")
    return "the whole row moved; most: " * bool(event.get("whole_row")) + "; ".join(phrases)


def where(event: Event) -> str:
    """The row, or the line of the file, that an event is about."""
    if "row" not in event:
        return ", ".join(filter(None, [event.get("file"), event.get("line") and f"line {event['line']:,}"]))
    label = str(event.get("label", ""))
    marks = ", ".join(filter(None, [f"label {label}" if label.isdigit() else label, str(event.get("row_time", ""))]))
    return f"row {event['row']}" + (f" ({marks})" if marks else "")


def what(event: Event) -> str:
    """What happened, without the kind or the place."""
    match event["kind"]:
        case "outlier":
            if "vote" in event:
                return f"vote {event['vote']:.2f}: {culprits(event)}"
            return f"score {score(event['score'])}: {culprits(event)} [{', '.join(event['reasons'])}]"
        case "incident" if event["state"] == "opened":
            return f"{_id_of(event)}opened: {counted(event['outliers'], 'outlier')} since row {event['first_row']}"
        case "incident":
            span = f"{counted(event['outliers'], 'outlier')} in rows {event['first_row']} to {event['last_row']}"
            peak = f"peak score {score(event['peak'])} at row {event['peak_row']}"
            return f"{_id_of(event)}closed ({event['cause']}): {span}, {peak}: {culprits(event)}"
        case "shift":
            fate = "being adopted as normal" if event["adopted"] else "flagged until it is accepted"
            into = f" to regime {event['regime']}" if "regime" in event else ""
            return f"a lasting change{into}, {fate}: {culprits(event)}"
        case "drift":
            return f"normal has crept away from its baseline: {culprits(event)}"
        case "regime" if event["cause"] == "returned":
            return f"back in regime {event['regime']}, which is routine"
        case "regime":
            return f"regime {event['regime']} is now routine: {_WHY_ROUTINE.get(event['cause'], event['cause'])}"
        case "flat":
            return f"stopped moving, or missing: {_names(event)}"
        case "dull":
            growth = max((abs(part["deviation"]) for part in event["channels"]), default=1)
            return f"a fault must now be up to {number(growth)} times as large to be seen: {_places(event)}"
        case "clipped":
            return f"often at the top of the instrument's range, where a rise cannot be seen: {_places(event)}"
        case "gap" if event["seconds"] < 0:
            return f"the rows' times step back by {duration(-event['seconds'])}"
        case "gap":
            return f"the rows' times jump ahead by {duration(event['seconds'])}"
        case "retuned":
            return f"by {'a reload' if event['by'] == 'reload' else event['by']}: {', '.join(event['options'])}"
        case "lesson" if event["state"] == "taught":
            source = f" of incident {event['incident']}" if event.get("incident") else ""
            return f"lesson {event['lesson']}: {counted(event['rows'], 'row')}{source} taught as normal"
        case "lesson" if event["state"] == "rejected":
            return f"lesson {event['lesson']}: regime {event['regime']} rejected"
        case "lesson":
            return f"lesson {event['lesson']} undone"
        case "silence":
            return f"no usable row for {number(event['seconds'])} seconds"
        case "invalid":
            return f"not tested: {event['cause']}"
        case "axis":
            return axis_moved(event["shift"], event["resampled"])
        case "recalibrated":
            return f"n = {event['n']:,}, a = {event['a']:.4f}, b = {event['b']:.4f}"
    return ""


def _id_of(event: Event) -> str:
    """The daemon numbers its incidents."""
    return f"id {event['incident']}, " if event.get("incident") else ""


def against_chance(outliers: int, tested: int, rate: float) -> str:
    """
    >>> against_chance(12, 1565, 0.001)
    '12 of 1,565 tested rows were flagged, where chance would give about 1.6.'
    """
    verb = "was" if outliers == 1 else "were"
    chance = "less than 0.1" if rate * tested < 0.1 else f"about {number(rate * tested)}"
    return f"{outliers:,} of {counted(tested, 'tested row')} {verb} flagged, where chance would give {chance}."
