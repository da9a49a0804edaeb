"""`rpstream keygen`."""

from pathlib import Path
from typing import Annotated

import typer

from rpstream.views.terminal import say


def keygen(
    name: Annotated[Path, typer.Argument(help="The files' path without a suffix, such as keys/server.")],
) -> None:
    """Write a pair of CURVE keys: NAME.key to hand out, and NAME.key_secret to keep."""
    from rpstream.service.sockets.keys import write_keys

    public, secret = write_keys(name)
    say(f"Wrote {public}, to hand out, and {secret}, to keep to yourself.")
