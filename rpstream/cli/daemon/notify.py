"""`rpstream notify`, and the words that notifications use."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rpstream.errors import InputError
from rpstream.views.terminal import say

if TYPE_CHECKING:
    from rpstream.events.event import Event


def notify(
    config_file: Annotated[Path, typer.Option("--config", metavar="FILE", help="The configuration, in TOML.")],
) -> None:
    """Send a test notification to each destination in the configuration. Exits with 1 if any does not take it."""
    from rpstream.service.config.loading import load_targets
    from rpstream.service.outputs.destination import Surroundings
    from rpstream.service.outputs.running import send_tests

    if not (targets := load_targets(config_file)):
        raise InputError(f"{config_file} has no [[notify]] table")
    failed = False
    for target, cause in send_tests(targets, Surroundings(wording)):
        say(f"{target.name} {target.address} {f'failed: {cause}' if cause else 'took the test.'}")
        failed |= cause is not None
    if failed:
        raise typer.Exit(1)


def wording(event: "Event") -> str:
    """The terminal's words, made to stand alone: a message has no outliers above it to say what moved."""
    from rpstream.service.outputs.destination import TEST
    from rpstream.views import words

    if event["kind"] == TEST:
        return "this is a test; alerts will come this way"
    if event["kind"] == "alarm":
        return f"alarm {words.what(event)}"
    text, moved = words.what(event), words.culprits(event) if event["kind"] == "incident" else ""
    text += f": {moved}" if moved not in text else ""
    text = f"incident {text}" if event["kind"] == "incident" else text or event["kind"]
    own_time = str(event.get("row_time", event["time"]))
    is_same_minute = own_time[:16] == event["time"][:16]
    return text if is_same_minute else f"{text} (the row's own time: {own_time})"
