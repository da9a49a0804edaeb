"""The command line in this process, since starting another takes longer than most commands."""

import contextlib
import io
import subprocess
import sys
import warnings
from unittest.mock import patch

import structlog

from rpstream.cli import main


def in_process(*arguments, cwd="."):
    """As `subprocess.run` with its output captured. What a command sets for its whole process is undone."""
    line, out, err = ["rpstream", *map(str, arguments)], io.StringIO(), io.StringIO()
    with (
        patch.object(sys, "argv", line),
        patch("signal.signal"),
        patch("gc.freeze"),
        patch("rpstream.cli.flags.common.announce_compiling"),
        warnings.catch_warnings(),
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as ending:
            return subprocess.CompletedProcess(line, ending.code or 0, out.getvalue(), err.getvalue())
        finally:
            structlog.reset_defaults()
