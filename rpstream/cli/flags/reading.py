"""The options that override how a file is read, for every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from rpstream.formats import ReadOptions
from rpstream.formats.options import CHOICES

_OPTIONS: dict[str, tuple[Any, str, str]] = {  # field of ReadOptions: type, placeholder, help
    "orient": (str, "WAY", "One observation in each of the rows or columns, or the file is one spectrum."),
    "delimiter": (str, "MARK", "comma, semicolon, tab, space, bar or the character itself."),
    "decimal": (str, "MARK", "The decimal mark."),
    "encoding": (str, "CODEC", "The text's encoding, such as cp1251 or cp932."),
    "skip_lines": (int, "N", "Ignore this many lines at the top."),
    "header": (str, "ANSWER", "Whether the table's first line names its columns."),
    "time_column": (str, "COLUMN", "The column of times: a name, a number from 1, or none."),
    "label_column": (str, "COLUMN", "The column of labels: a name, a number from 1, or none."),
    "columns": (list[str], "COLUMNS", "Take only these as channels: names, numbers, 3-40 or 'temp*'."),
    "exclude": (list[str], "COLUMNS", "Leave these out. For watch and backtest, both take wavelengths: 1400..1480."),
    "missing": (list[str], "TEXT", "Another spelling of a missing value, such as -9999."),
    "date_order": (str, "ORDER", "How to read a date such as 01/02/03."),
    "sheet": (str, "NAME", "The sheet, array, block or group to read, in a file that has several."),
    "pattern": (str, "GLOB", "The files of a folder to take, such as '*.txt'."),
    "tag_column": (str, "COLUMN", "A long table's column of tags, or none if it is no long table."),
    "value_column": (str, "COLUMN", "A long table's column of values."),
    "quality_column": (str, "COLUMN", "A long table's column that marks bad readings, or none."),
    "every": (str, "TIME", "Take a row from a long table this often, such as 10s or 5min."),
    "hold": (str, "TIME", "Keep a tag's last value in a long table this long at most."),
    "batch_column": (str, "COLUMN", "The column that names each row's batch, or file to take each file as one."),
}


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter `reading: ReadOptions` by one option for each field. Goes under `@app.command`."""

    @functools.wraps(command)
    def with_options(*arguments: Any, **named: Any) -> None:
        given = {name: value for name in _OPTIONS if (value := named.pop(name, None)) is not None}
        command(*arguments, reading=ReadOptions(**given), **named)

    signature = inspect.signature(command, eval_str=True)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != "reading"]
    parameters += map(_parameter, _OPTIONS)
    with_options.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_options


def _parameter(name: str) -> inspect.Parameter:
    kind, placeholder, text = _OPTIONS[name]
    if name in CHOICES:
        text += f" One of {', '.join(CHOICES[name])}."
    option = typer.Option(metavar=placeholder, help=text, rich_help_panel="Reading", show_default=False)
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
