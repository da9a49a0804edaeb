"""`rpstream listen`."""

from contextlib import suppress
from typing import Annotated

import typer

from rpstream.cli.flags import common, connecting
from rpstream.events.event import Event
from rpstream.service.names import matches
from rpstream.service.sockets.endpoints import ALERTS, checked_peer
from rpstream.views.terminal import for_a_person, say_events


def listen(
    endpoint: Annotated[str, typer.Argument(help="Where a daemon or `watch --publish` publishes.")] = ALERTS,
    since: Annotated[
        int | None, typer.Option(metavar="ID", min=0, help="First replay the events after this one; 0 for all.")
    ] = None,
    replay: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help="The daemon's replay socket.", show_default="the one it announces"),
    ] = None,
    streams: connecting.Streams = None,
    kinds: connecting.Kinds = None,
    key: connecting.Key = None,
    server_key: connecting.ServerKey = None,
    as_json: common.AsJson = False,
    log_json: common.LogJson = False,
) -> None:
    """Print events as they are published, until Ctrl-C. Gaps are filled from a daemon's journal."""
    from rpstream.service.remote.listener import Listener
    from rpstream.service.remote.reaching import Remote

    log, interrupts = common.start_log(log_json), common.Interrupts()
    chosen = connecting.checked_kinds(kinds)

    def wanted(event: Event) -> bool:
        by_kind = event["kind"] in chosen if chosen else as_json or bool(for_a_person([event]))
        return by_kind and matches(event["stream"], streams or ["*"])

    replay = replay and checked_peer("--replay", replay)
    with (
        suppress(KeyboardInterrupt),
        common.ending_at_closed_pipe(),
        Listener(Remote(key, server_key), endpoint, replay, since) as listener,
    ):
        log.info("listening", endpoint=endpoint)
        for events in listener:
            for event in filter(wanted, events):
                try:
                    say_events([event], as_json, with_origin=True)
                except (LookupError, TypeError, ValueError, AttributeError):
                    log.warning("ignoring an event that lacks its usual fields", kind=event["kind"])
    interrupts.ignore()
