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
    """Refuse, before the work, a report that cannot be written or that would replace one of the run's own files."""
    check_writable(report, "--report")
    if report and any(path and Path(path).resolve() == report.resolve() for path in in_use):
        raise InputError(f"--report {report}: the run uses that file; choose another name")
    if report and report.exists() and not report.is_file():
        raise InputError(f"--report {report}: not an ordinary file")


def written(report: Path) -> str:
    return f"Report: {report.resolve()}"
