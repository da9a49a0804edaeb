"""`rpstream send`."""

from typing import Annotated

import typer

from rpstream.cli.flags import common, connecting
from rpstream.cli.flags.reading import with_reading_options
from rpstream.errors import InputError
from rpstream.events.event import checked_stream_name
from rpstream.formats import ReadOptions
from rpstream.service.sockets.endpoints import INGEST
from rpstream.views.terminal import progress, say
from rpstream.views.words import counted


@with_reading_options
def send(
    path: Annotated[str, typer.Argument(metavar="FILE", help="A file, a folder of files, or - for standard input.")],
    reading: ReadOptions,
    to: Annotated[str, typer.Option(metavar="ENDPOINT", help="The daemon's ingest socket.")] = INGEST,
    stream: Annotated[str | None, typer.Option(help="The stream's name.", show_default="the file's")] = None,
    strict: common.Strict = False,
    timeout: connecting.Timeout = 60.0,
    key: connecting.Key = None,
    server_key: connecting.ServerKey = None,
    log_json: common.LogJson = False,
) -> None:
    """Send a file's rows to the daemon, and wait until they are tested and on disk."""
    from rpstream.cli.files.run import stream_name
    from rpstream.formats import BadLine, Source
    from rpstream.service.remote.client import Client

    log, name = common.start_log(log_json), checked_stream_name(stream_name(path) if stream is None else stream)
    sent = skipped = 0
    with (
        Client(to, timeout=timeout, key=key, server_key=server_key) as client,
        Source(path, reading) as source,
        progress("sending") as advance,
    ):
        try:
            for item in source:
                if isinstance(item, BadLine):
                    if strict:
                        raise InputError(str(item))
                    log.warning("skipped", cause=str(item))
                    skipped += 1
                elif item is not None:
                    if path == "-" and not sent:  # a pipe may not end for a long time
                        log.info("reading", input=source.description)
                    client.send(name, item)
                    sent += len(item)
                advance(source.progress)
        except (InputError, TimeoutError) as error:
            raise InputError(f"{error} (after at least {counted(sent, 'row')})" if sent else str(error)) from None
    log.info("read", input=source.description)
    with common.ending_at_closed_pipe():
        say(f"Sent {counted(sent, 'row')} to {name}." + f" Skipped {counted(skipped, 'line')}." * bool(skipped))
