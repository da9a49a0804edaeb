"""`rpstream calibrate`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from rpstream.cli.flags import common
from rpstream.disk import write_atomically
from rpstream.views.terminal import say, say_table


def calibrate(
    channels: Annotated[list[int], typer.Option("--channels", "-d", help="The number of channels; repeat for more.")],
    rows: Annotated[
        list[int] | None,
        typer.Option("--rows", "-n", help="The number of reference rows; repeat for more.", show_default="8 to 4,096"),
    ] = None,
    alpha: common.Alpha = 0.05,
    delta: common.Delta = 0.05,
    projections: common.Projections = 50,
    radius: common.Radius = None,
    classical: common.Classical = False,
    output: Annotated[Path | None, typer.Option(help="Store the table here, for `watch --calibration`.")] = None,
    as_json: common.AsJson = False,
) -> None:
    """Print the constants (a, b) of the sequential test, or store a table of them."""
    from rpstream.method import calibration
    from rpstream.method.table import Entry, dump_table

    common.check_writable(output, "--output")
    settings = {"alpha": alpha, "delta": delta, "projections": projections, "radius": radius, "robust": not classical}
    sizes = rows or [round(2 ** (half / 2)) for half in range(6, 25)]
    entries = [Entry(n, d, *calibration.calibrate(n, d, **settings)) for d in channels for n in sizes]  # type: ignore[arg-type]
    if output:
        write_atomically(output, dump_table(entries, settings).encode())
    with common.ending_at_closed_pipe():
        if as_json:
            for entry in entries:
                say(json.dumps(entry._asdict()))
        else:
            say_table(Entry._fields, [(n, d, f"{a:.4f}", f"{b:.4f}") for n, d, a, b in entries])
