"""The public interface. A later release may add to what is pinned here, and change none of it."""

import dataclasses
import inspect
from pathlib import Path

import typer

import rpstream
from rpstream.cli import app
from rpstream.formats import Table
from rpstream.integrations.sklearn import RandomProjectionOutlierDetector
from rpstream.method.calibration import Constants
from rpstream.monitor.learning.self_check import SelfCheck
from rpstream.monitor.monitor import Reference
from rpstream.monitor.scan import ScanResult
from rpstream.monitor.verdict import Deviation, Lesson, Notice, Regime, Verdict, Verdicts
from rpstream.views.notebook import Report

PINNED = Path(__file__).parent / "fixtures/public.txt"


def signature(function):
    found = inspect.signature(function)
    parameters = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def members(kind):
    """Those that rpstream defines; what river and scikit-learn add is theirs to keep."""
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    ours = [name for base in kind.__mro__ if base.__module__.startswith("rpstream") for name in vars(base)]
    for name in sorted({*fields, *ours}):
        if not name.startswith("_") and not name.startswith("set_"):
            member = getattr(kind, name, None)
            yield f"{kind.__name__}.{name}" + (signature(member) if inspect.isroutine(member) else "")


def command_line(command, path):
    for parameter in command.params:
        yield f"{path} {' '.join(parameter.opts + parameter.secondary_opts)} = {parameter.default!r}"
    for name, inner in getattr(command, "commands", {}).items():
        yield f"{path} {name}"
        yield from command_line(inner, f"{path} {name}")


def surface():
    for thing in [*(getattr(rpstream, name) for name in rpstream.__all__), RandomProjectionOutlierDetector]:
        yield thing.__name__ + ("" if thing is rpstream.InputError else signature(thing))
        if inspect.isclass(thing):
            yield from members(thing)
    for result in (Constants, Deviation, Lesson, Notice, Reference, Regime, ScanResult, Table, Verdict, Verdicts):
        yield from members(result)
    yield from members(SelfCheck)
    yield from members(Report)
    yield from command_line(typer.main.get_command(app), "rpstream")


def test_the_public_names_and_signatures():
    assert list(surface()) == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in surface()))
