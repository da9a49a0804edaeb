"""The command line. Commands import what they need when they run, so that `--help` answers at once."""

import gc
import os
import sys
from typing import Annotated, NoReturn

import typer

from rpstream import __version__
from rpstream.cli.compiling import compile_kernels
from rpstream.cli.daemon.alerts import alerts
from rpstream.cli.daemon.ctl import ctl
from rpstream.cli.daemon.keygen import keygen
from rpstream.cli.daemon.listen import listen
from rpstream.cli.daemon.notify import notify
from rpstream.cli.daemon.send import send
from rpstream.cli.daemon.serve import serve
from rpstream.cli.demos.demo import demo
from rpstream.cli.files.scan import scan
from rpstream.cli.files.watch import WatchCommand, watch
from rpstream.cli.tuning.backtest import backtest
from rpstream.cli.tuning.calibrate import calibrate
from rpstream.cli.tuning.state import state
from rpstream.errors import InputError
from rpstream.views.terminal import printable

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
for command in (demo, watch, backtest, scan, calibrate, serve, send, listen, alerts, ctl, notify, keygen):
    app.command(cls=WatchCommand if command is watch else None)(command)
app.command("compile")(compile_kernels)
app.add_typer(state, name="state")


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """An outlier monitor for spectrometers, sensor arrays and other wide streams. Try `rpstream demo`."""
    if version:
        print(f"rpstream {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def main() -> None:
    # The matrices are small, so BLAS threads would only wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # importing makes a million objects, and sweeping them every 700 is a tenth of a short run
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = app(prog_name="rpstream", standalone_mode=False, windows_expand_args=False)
    except InputError as error:
        _refuse(str(error))
    except OSError as error:
        _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except Exception as error:
        if not hasattr(error, "format_message"):  # typer's versions differ in where a usage error's class lives
            raise
        _refuse(" ".join(error.format_message().split()))
    gc.freeze()  # sweeping all that numba has loaded would only delay the exit
    sys.exit(status)


def _refuse(message: str) -> NoReturn:
    print(f"rpstream: {printable(message)}", file=sys.stderr)
    sys.exit(2)
