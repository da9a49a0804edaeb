"""The pieces of sentences about events. Nothing here is escaped."""

import math
from typing import Any

from rpstream.events.event import Event

NOISELESS = 1e5  # times the noise; so large a figure says only that the channel had next to none
_UNITS = ("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1)
_SYMPTOMS = {
    "flat": "has stopped moving, or is missing",
    "quiet": "has gone quiet",
    "clipped": "is often at the top of its range",
    "missing": "has stopped coming",
}
_BATCH_FAULTS = {
    "trajectory": "is off the good batches' course",
    "jump": "has jumped as no good batch did",
    "slow": "is far behind the usual pace",
    "fast": "is far ahead of the usual pace",
    "unfinished": "ended before its last stage",
    "unreadable": "has too few usable rows",
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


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


def places(event: Event) -> str:
    return "; ".join(map(_place, event["bands"])) if event.get("bands") else names(event)


def names(event: Event, most: int = 5) -> str:
    named = [channel(part["channel"]) for part in event["channels"]]
    return ", ".join(named[:most]) + (f" and {len(named) - most:,} more" if named[most:] else "")


def culprits(event: Event, most: int = 3) -> str:
    """Which channels are off, which way and how far.

    >>> culprits({"bands": [{"first": "1640.0", "last": "1662.0", "deviation": 14.2}]})
    '1,640 to 1,662, high by 14 times the noise'
    >>> culprits({"channels": [{"channel": "trip", "deviation": 3e8}, {"channel": "flow", "deviation": -0.04}]})
    'trip, high, where it had hardly varied; flow, slightly low'
    """
    phrases: list[str] = []
    for part in (event.get("bands") or event.get("channels") or [])[:most]:
        place, way = _place(part), "high" if part["deviation"] > 0 else "low"
        if (size := abs(part["deviation"])) >= NOISELESS:
            phrases.append(f"{place}, {way}, where it had hardly varied")
        elif size < 1:
            phrases.append(f"{place}, slightly {way}")
        else:
            is_first = not any(" times" in phrase for phrase in phrases)
            phrases.append(f"{place}, {way} by {number(size)} times{' the noise' * is_first}")
    return "the whole row moved; most: " * bool(event.get("whole_row")) + "; ".join(phrases)


def fault(alarm: Event, most: int = 2) -> str:
    """What an alarm is about, in the channels' own units.

    >>> heat = {"channel": "heat", "deviation": 9.0, "value": 1251.372, "expected": 1248.916, "unit": "K"}
    >>> fault({"reasons": ["offset"], "channels": [heat]})
    'heat reads 1,251.4 K, expected 1,248.9'
    >>> fault({"reasons": ["limit"], "channels": [heat | {"expected": None, "limit": 1250.0}]})
    'heat reads 1,251.4 K, over its limit of 1,250'
    """
    reasons, parts = alarm["reasons"], alarm["channels"]
    if "batch" in alarm and reasons and reasons[0] in _BATCH_FAULTS:
        return f"batch {alarm['batch']} {batch_fault(alarm, most).removeprefix('it ')}"
    if "untested" in reasons:
        return f"data comes, and none of it can be tested: {alarm['detail']}"
    if "silence" in reasons:
        return f"no usable row for {duration(alarm['seconds'])}"
    if set(reasons) <= set(_SYMPTOMS):
        return f"{places(alarm)} {' and '.join(_SYMPTOMS[reason] for reason in reasons)}"
    if not parts or (parts[0].get("expected") is None and "limit" not in parts[0]):
        return culprits(alarm, most)
    if alarm.get("bands"):
        band, text = leading_band(alarm), _reading(parts[0], reasons)
        if band and band["first"] != band["last"]:
            text = f"{_place(band)} is {'high' if way_of(parts[0]) > 0 else 'low'}: {text}"
    else:
        text = "; ".join(_reading(part, reasons) for part in parts[:most])
        text += f"; also {names({'channels': parts[most:]})}" if parts[most:] else ""
    return "the whole row moved; most: " * bool(alarm.get("whole_row")) + text


def way_of(part: dict[str, Any]) -> int:
    """1 for a channel or band that is high, and -1 for one that is low. The reading decides, where there is one."""
    value, against = part.get("value"), part.get("limit", part.get("expected"))
    difference = part["deviation"] if value is None or against is None else value - against
    return int(difference > 0) - int(difference < 0)


def leading_band(alarm: Event) -> dict[str, Any] | None:
    """The band that holds an alarm's first channel, and has moved as that has. Words and pictures both lead with it."""
    for band in alarm.get("bands", ()) if alarm["channels"] else ():
        lead, (low, high) = alarm["channels"][0], sorted([float(band["first"]), float(band["last"])])
        if low <= float(lead["channel"]) <= high and way_of(band) == way_of(lead):
            return dict(band)
    return None


def batch_fault(event: Event, most: int = 2) -> str:
    readings = "; ".join(_reading(part, event["reasons"]) for part in event["channels"][:most])
    return f"it {_BATCH_FAULTS[event['reasons'][0]]}" + f": {readings}" * bool(readings)


def _reading(part: dict[str, Any], reasons: list[str]) -> str:
    name, value, other = channel(part["channel"]), part.get("value"), part.get("limit", part.get("expected"))
    if value is None:
        return f"{name} has no finite reading"
    unit = f" {part['unit']}" if part.get("unit") else ""
    if other is None:
        return f"{name} reads {_rounded(value, value / 100)}{unit}"
    verb = "rose in one row by" if part.get("step") else "reads"
    text, against = f"{name} {verb} {_rounded(value, value - other)}{unit}", _rounded(other, value - other)
    if "limit" not in part:
        return f"{text}, expected {against}"
    side, bound = "over" if value > other else "under", "limit" if "limit" in reasons else "valid bound"
    return f"{text}, {side} its {bound} of {other:,.10g}"


def _rounded(value: float, difference: float) -> str:
    """To two digits of the difference, and three of its own."""
    ratio = abs(value / difference) if difference and math.isfinite(difference) else 0.0
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(abs(difference))) + 2 if ratio else 3
    return f"{float(f'{value:.{min(max(digits, 3), 10)}g}'):,.10g}"


def axis_moved(shift: float, is_resampled: bool) -> str:
    fate = "so the spectra are resampled onto the old one" if is_resampled else "but the peaks are on their old pixels"
    return f"the axis has moved by up to {shift:.0%} of a step, {fate}; testing goes on"
