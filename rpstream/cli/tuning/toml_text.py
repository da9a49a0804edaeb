"""Exclusions and rules as TOML that survives being copied from a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from rpstream.monitor.rules import Rule


def as_toml(exclude: Sequence[Any], rules: Mapping[Any, Rule], remarks: Mapping[Any, str]) -> list[str]:
    """
    >>> as_toml([3], {"a\\xa0b": {"valid": [0.0, float("inf")], "counter": True}}, {"a\\xa0b": "why"})
    ['exclude = [3]', '[rules]', '"a\\\\U000000a0b" = { valid = [0, inf], counter = true }  # why']
    """

    def line(key: Any, text: str) -> str:
        return f"{text}  # {remarks[key]}" if key in remarks else text

    lines = [line("exclude", f"exclude = {_value(exclude)}")] * bool(exclude) + ["[rules]"] * bool(rules)
    return lines + [line(key, f"{_value(str(key))} = {_value(rule)}") for key, rule in rules.items()]


def _value(value: Any) -> str:
    if isinstance(value, str):
        return '"' + "".join(map(_character, value)) + '"'
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{name} = {_value(item)}" for name, item in value.items()) + " }"
    if isinstance(value, Sequence):
        return f"[{', '.join(map(_value, value))}]"
    return repr(value).lower().removesuffix(".0")


def _character(character: str) -> str:
    if character in '"\\':
        return f"\\{character}"
    return character if character.isprintable() else f"\\U{ord(character):08x}"
