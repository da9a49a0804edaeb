"""The rules that an engineer gives for channels, checked once. `intake/ruling.py` matches them with the channels."""

import difflib
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from rpstream.errors import InputError, between, one_of

NAMES = ("limits", "valid", "least", "direction", "period", "counter", "input", "running", "states")
SWITCHES = ("counter", "input", "states")
Rule = dict[str, Any]


def nearest(name: object, known: Iterable[object]) -> str:
    """The end of an error message, which names the closest of `known`."""
    by_text = {str(item).lower(): item for item in known}
    close = difflib.get_close_matches(str(name).lower(), by_text, n=1, cutoff=0)
    return f"; the nearest is {by_text[close[0]]!r}" if close else ""


def checked_rule(key: object, given: object) -> Rule:
    place = f"rules for {key!r}"
    if not isinstance(given, Mapping):
        raise InputError(f"{place} must be a mapping such as {{'least': 0.5}}, not {given!r}")
    rule: Rule = {}
    for name, value in given.items():
        if name not in NAMES:
            raise InputError(f"{place}: there is no rule {name!r}{nearest(name, NAMES)}")
        if name in ("limits", "valid", "running"):
            rule[name] = _checked_bounds(f"{place}: {name}", value)
        elif name == "direction":
            rule[name] = one_of(f"{place}: direction", value, ("up", "down"))
        elif name not in SWITCHES:
            rule[name] = between(f"{place}: {name}", value, 0, 1e100)
        elif isinstance(value, bool | np.bool_):
            rule[name] = bool(value)
        else:
            raise InputError(f"{place}: {name} must be true or false, not {value!r}")
    check_together(place, rule)
    return rule


def check_together(place: str, rule: Rule) -> None:
    if rule.get("counter") and "period" in rule:
        raise InputError(f"{place}: a counter may wrap at any value, so it takes no period")
    if rule.get("states") and (
        other := next((n for n in ("counter", "period", "least", "direction") if rule.get(n)), 0)
    ):
        raise InputError(f"{place}: codes are not quantities, so states cannot go with {other}")
    if rule.get("least", 0) >= rule.get("period", math.inf) / 2:
        raise InputError(f"{place}: no angle can move by half its period or more, so with that least nothing is tested")


def _checked_bounds(place: str, bounds: Any) -> list[float]:
    pair = list(bounds) if isinstance(bounds, Iterable) and not isinstance(bounds, str | Mapping) else []
    if (
        len(pair) != 2
        or not all(isinstance(x, Real) and not isinstance(x, bool) for x in pair)
        or not pair[0] < pair[1]
    ):
        raise InputError(f"{place} must be two numbers, the lower first, not {bounds!r}")
    return [float(bound) for bound in pair]
