"""Events and runs in plain sentences, for the terminal and the pages alike. Nothing here is escaped."""

from typing import Any

from rpstream.events.event import Event
from rpstream.formats.wording import counted


def number(value: float) -> str:
    size = abs(value)
    if size >= 1e6:  # a channel that never moved before has no noise to count in
        return "over a million"
    return f"{value:,.0f}" if size >= 9.95 else f"{value:.1f}"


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


def culprits(event: Event, most: int = 3) -> str:
    """Which channels are off, which way and how far.

    >>> culprits({"bands": [{"first": "1640.0", "last": "1662.0", "deviation": 14.2}]})
    '1,640 to 1,662, high by 14 times the noise'
    """
    phrases: list[str] = []
    for part in (event.get("bands") or event.get("channels") or [])[:most]:
        first, last = part.get("first", part.get("channel")), part.get("last", part.get("channel"))
        if first == last:
            place = channel(first)
        else:
            place = f"channels {first} to {last}" if isinstance(first, int) else f"{channel(first)} to {channel(last)}"
        way = "high" if part["deviation"] > 0 else "low"
        phrases.append(f"{place}, {way} by {number(abs(part['deviation']))} times{'' if phrases else ' the noise'}")
    return "; ".join(phrases)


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
            return f"opened: {counted(event['outliers'], 'outlier')} since row {event['first_row']}"
        case "incident":
            span = f"{counted(event['outliers'], 'outlier')} in rows {event['first_row']} to {event['last_row']}"
            peak = f"peak score {score(event['peak'])} at row {event['peak_row']}"
            return f"closed ({event['cause']}): {span}, {peak}: {culprits(event)}"
        case "shift":
            fate = "being adopted as normal" if event["adopted"] else "flagged until it is accepted"
            return f"a lasting change, {fate}: {culprits(event)}"
        case "drift":
            return f"normal has crept away from its baseline: {culprits(event)}"
        case "flat":
            names = [channel(part["channel"]) for part in event["channels"]]
            return f"stopped moving, or missing: {', '.join(names[:5])}" + (
                f" and {len(names) - 5:,} more" if names[5:] else ""
            )
        case "silence":
            return f"no usable row for {number(event['seconds'])} seconds"
        case "invalid":
            return f"not tested: {event['cause']}"
        case "recalibrated":
            return f"n = {event['n']:,}, a = {event['a']:.4f}, b = {event['b']:.4f}"
    return ""


def against_chance(outliers: int, tested: int, rate: float) -> str:
    """
    >>> against_chance(12, 1565, 0.001)
    '12 of 1,565 tested rows were flagged, where chance would give about 1.6.'
    """
    verb = "was" if outliers == 1 else "were"
    chance = "less than 0.1" if rate * tested < 0.1 else f"about {number(rate * tested)}"
    return f"{outliers:,} of {counted(tested, 'tested row')} {verb} flagged, where chance would give {chance}."
