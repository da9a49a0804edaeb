"""The `--rule` flag."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

from rpstream.errors import InputError

EXAMPLES = "'temp*:limits=-inf,120', pump:input, speed:running=10,inf, flow:least=0.5 or meter:counter"

Rules = Annotated[
    list[str] | None,
    typer.Option(
        "--rule", metavar="CHANNEL:RULE", help=f"Such as {EXAMPLES}. none drops all.", rich_help_panel="Monitor"
    ),
]


def parse_rules(texts: Sequence[str]) -> dict[str, dict[str, Any]]:
    """The `rules` of a `Monitor`, which checks their meaning. A channel's name may hold colons.

    >>> parse_rules(["temp*:valid=-40,200", "a:b:counter", "a:b: direction = up"]), parse_rules(["none"])
    ({'temp*': {'valid': (-40.0, 200.0)}, 'a:b': {'counter': True, 'direction': 'up'}}, {})
    """
    rules: dict[str, dict[str, Any]] = {}
    for text in texts:
        if text == "none":
            continue
        channel, _, rule = text.rpartition(":")
        name, equals, value = (part.strip() for part in rule.partition("="))
        if not channel or not name:
            raise InputError(f"--rule {text[:80]!r} must name a channel and a rule, as in {EXAMPLES}")
        rules.setdefault(channel, {})[name] = _value(value) if equals else True
    return rules


def _value(text: str) -> Any:
    try:
        numbers = tuple(map(float, text.split(",")))
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)
    return numbers if len(numbers) > 1 else numbers[0]
