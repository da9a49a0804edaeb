"""Options and set-up that several commands share."""

import errno
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from rpstream.cli import compiling
from rpstream.errors import InputError
from rpstream.views.terminal import printable

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object a line, for programs.")]
LogJson = Annotated[bool, typer.Option("--log-json", help="Write the log, on standard error, as JSON.")]
FailOnOutlier = Annotated[bool, typer.Option("--fail-on-outlier", help="Exit with 1 if any row is flagged.")]
Strict = Annotated[bool, typer.Option("--strict", help="Stop at the first line that cannot be read.")]
Alpha = Annotated[float, typer.Option(help="The chance of flagging a row that lies exactly at the radius.")]
Delta = Annotated[float, typer.Option(help="The chance that a clean sample has any row beyond the radius.")]
Projections = Annotated[int, typer.Option(help="How many directions a row at the radius takes on average.")]
Radius = Annotated[float | None, typer.Option(help="The radius itself, in place of the one that --delta gives.")]
Classical = Annotated[bool, typer.Option("--classical", help="Use the mean and standard deviation.")]


def start_log(as_json: bool) -> Any:
    """Send structlog's output to standard error, and return a logger."""
    import structlog

    def harmless(_logger: Any, _level: str, entry: Any) -> Any:
        return {key: printable(v) if isinstance(v, str) and key != "exception" else v for key, v in entry.items()}

    console = structlog.dev.ConsoleRenderer(
        colors=sys.stderr.isatty() and os.name == "posix", exception_formatter=structlog.dev.plain_traceback
    )
    as_data = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            *(as_data if as_json else [harmless, console]),  # type: ignore[list-item]
        ],
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),  # looked up late: a progress bar replaces it
    )
    log = structlog.get_logger()
    warnings.showwarning = lambda message, *_, **__: log.warning(str(message))
    return log


def announce_compiling(log: Any) -> None:
    compiling.compile_ahead_when_needed(log)


def check_writable(path: Path | None, option: str) -> None:
    """Refuse now, rather than after the work, a file that cannot be written."""
    if path is not None and (path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK)):
        raise InputError(f"{option} {path}: not a file in a folder that can be written")


@contextmanager
def ending_at_closed_pipe() -> Iterator[None]:
    """Leave the block quietly when the reader of standard output has gone, as `head` does."""
    try:
        yield
    except OSError as error:
        is_closed_on_windows = os.name == "nt" and error.errno == errno.EINVAL and error.filename is None
        if not isinstance(error, BrokenPipeError) and not is_closed_on_windows:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains as it exits


class Interrupts:
    """Turns Ctrl-C, Ctrl-Break and SIGTERM into KeyboardInterrupt, but never while `deferred` changes the state."""

    def __init__(self) -> None:
        self._deferring = self._pending = False
        for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), self._handle)

    def _handle(self, *_: object) -> None:
        self._pending = True
        if not self._deferring:
            raise KeyboardInterrupt

    @contextmanager
    def deferred(self) -> Iterator[None]:
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        if self._pending:
            raise KeyboardInterrupt

    def ignore(self) -> None:
        """For the last steps of a run that is ending anyway."""
        self._deferring = True
