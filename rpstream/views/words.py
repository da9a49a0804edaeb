"""Events and runs in plain sentences, for the terminal and the pages alike. Nothing here is escaped."""

from rpstream.events.event import Event, iso_time
from rpstream.events.kinds import KINDS
from rpstream.events.phrases import amount, channel, counted, culprits, duration, fault, number, score

__all__ = ["amount", "channel", "counted", "culprits", "duration", "fault", "number", "score"]

EPOCH_TIMES = 1e9, 4e9  # seconds: from 2001 to 2096


def where(event: Event) -> str:
    """The row, or the line of the file, that an event is about.

    >>> where({"row": 7, "row_time": 1772352000.0}), where({"row": 7, "row_time": 3.5})
    ('row 7 (2026-03-01T08:00:00Z)', 'row 7 (3.5)')
    """
    if "row" not in event:
        return ", ".join(filter(None, [event.get("file"), event.get("line") and f"line {event['line']:,}"]))
    if event.get("kind") == "batch":
        return f"rows {event['first_row']} to {event['last_row']}"
    label = str(event.get("label", ""))
    if isinstance(time := event.get("row_time", ""), int | float) and EPOCH_TIMES[0] < time < EPOCH_TIMES[1]:
        time = iso_time(time).replace(".000Z", "Z")
    marks = ", ".join(filter(None, [f"label {label}" if label.isdigit() else label, str(time)]))
    return f"row {event['row']}" + (f" ({marks})" if marks else "")


def what(event: Event) -> str:
    """What happened, and on whose word, without the kind or the place."""
    text = KINDS[event["kind"]].sentence(event) if event["kind"] in KINDS else ""
    author = ": ".join(filter(None, [event.get("operator"), event.get("note")]))
    return f"{text} ({author})" if author else text


def against_chance(outliers: int, tested: int, rate: float) -> str:
    """
    >>> against_chance(12, 1565, 0.001)
    '12 of 1,565 tested rows were flagged, where chance would give about 1.6.'
    """
    verb = "was" if outliers == 1 else "were"
    chance = "less than 0.1" if rate * tested < 0.1 else f"about {number(rate * tested)}"
    return f"{outliers:,} of {counted(tested, 'tested row')} {verb} flagged, where chance would give {chance}."


def of_batches(abnormal: int, ended: int, running: str) -> str:
    """
    >>> of_batches(1, 12, "B-13")
    '1 of 12 batches was abnormal. B-13 is still running.'
    """
    text = f"{abnormal:,} of {ended:,} batch{'es' * (ended != 1)} {'was' if abnormal == 1 else 'were'} abnormal."
    return (text if ended else "No batch has ended.") + f" {running} is still running." * bool(running)
