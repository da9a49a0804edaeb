"""`rpstream notify`."""

from pathlib import Path
from typing import Annotated

import typer


def notify(
    config_file: Annotated[Path, typer.Option("--config", metavar="FILE", help="The configuration, in TOML.")],
) -> None:
    """Send a test notification to each destination in the configuration."""
    from rpstream.service.config import load_config

    load_config(config_file)
