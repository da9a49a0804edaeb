"""The `--report` option."""

from pathlib import Path
from typing import Annotated

import typer

from rpstream.cli.flags.common import check_writable
from rpstream.errors import InputError

Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write a page that shows why rows were flagged.")
]


def check_report(report: Path | None, *in_use: str | Path | None) -> None:
    check_output(report, "--report", *in_use)


def check_output(output: Path | None, flag: str, *in_use: str | Path | None) -> None:
    """Refuse, before the work, a file that cannot be written or that would replace one of the run's own."""
    check_writable(output, flag)
    if output and any(path and Path(path).resolve() == output.resolve() for path in in_use):
        raise InputError(f"{flag} {output}: the run uses that file; choose another name")
    if output and output.exists() and not output.is_file():
        raise InputError(f"{flag} {output}: not an ordinary file")


def written(report: Path) -> str:
    return f"Report: {report.resolve()}"
