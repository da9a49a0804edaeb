"""`rpstream alerts`."""

import time
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from rpstream.cli.flags import common, connecting
from rpstream.errors import InputError
from rpstream.events.event import iso_time
from rpstream.views.terminal import for_a_person, say_events

_TIME = "ISO 8601, in UTC unless it says otherwise, or how long ago, such as 8h."


def alerts(
    state_dir: Annotated[Path, typer.Option(metavar="FOLDER", help="The daemon's state folder.")],
    streams: connecting.Streams = None,
    kinds: connecting.Kinds = None,
    since: Annotated[int, typer.Option(metavar="ID", min=0, max=2**53, help="Only the events after this one.")] = 0,
    after: Annotated[str | None, typer.Option(metavar="TIME", help=f"Only from this time on: {_TIME}")] = None,
    before: Annotated[str | None, typer.Option(metavar="TIME", help="Only before this time.")] = None,
    as_json: common.AsJson = False,
) -> None:
    """Print the daemon's journal, whether or not it is running."""
    from rpstream.service.store.journal import Journal

    chosen, start, end = connecting.checked_kinds(kinds), _moment("--after", after), _moment("--before", before)
    with Journal(state_dir) as journal, common.ending_at_closed_pipe():
        for events in journal.search(since, streams or [], chosen, start, end):
            say_events(events if as_json or chosen else for_a_person(events), as_json, with_origin=True)


def _moment(option: str, text: str | None) -> str | None:
    """The time as events give it, in which text and time sort alike."""
    if text is None:
        return None
    try:
        if (ago := connecting.duration(text)) is not None:
            return iso_time(max(time.time() - ago, 0))
        moment = datetime.fromisoformat(text)
        return iso_time(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f"{option} must be a time such as 2026-03-01T08:00, or an age such as 8h, not {text!r}"
        ) from None
