"""Aligning channels, configuration text and the command line's reading options."""

import inspect
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from rpstream import InputError, read
from rpstream.cli.flags.reading import with_reading_options
from rpstream.formats import ReadOptions, align, read_config_text

ROW = np.array([[1.0, 2.0, 3.0]])


@pytest.mark.parametrize(
    ("channels", "wanted", "values"),
    [
        (["a", "b", "c"], ["C", "a", "b"], [3, 1, 2]),
        (["402", "401", "400"], ["400.0", "401.001", "402.0"], [3, 2, 1]),
        (None, ["a", "b", "c"], [1, 2, 3]),
        (["a", "b", "c"], 3, [1, 2, 3]),
    ],
)
def test_columns_are_matched_by_name(channels, wanted, values):
    assert align(ROW, channels, wanted).tolist() == [values]


@pytest.mark.parametrize(
    ("channels", "wanted", "cause"),
    [
        (["400", "401", "402.1"], ["400", "401", "402"], "the axis has changed: it has 402.1 where 402 was"),
        (["a", "b", "x"], ["a", "b", "c"], "lacks 'c' and adds 'x'"),
        (None, 4, "3 channels, not the 4 expected"),
    ],
)
def test_other_channels_are_refused(channels, wanted, cause):
    with pytest.raises(InputError, match=cause):
        align(ROW, channels, wanted)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_configuration_text(encoding, write):
    assert read_config_text(write('name = "Köln"\r\nrate = 1\r\n', encoding=encoding)) == 'name = "Köln"\nrate = 1\n'


def test_a_code_page_in_a_configuration_is_not_guessed(write):
    with pytest.raises(InputError, match="line 2: the text is not UTF-8"):
        read_config_text(write('rate = 1\nname = "Köln"\n', encoding="cp1252"))


def test_read_and_the_command_line_take_every_option():
    app, seen = typer.Typer(), []

    @app.command()
    @with_reading_options
    def show(path: str, reading: ReadOptions) -> None:
        seen.append((path, reading))

    names = [field.name for field in fields(ReadOptions)]
    assert list(inspect.signature(read).parameters)[1:] == list(inspect.signature(show).parameters)[1:] == names
    CliRunner().invoke(app, ["a.csv", "--delimiter", "tab", "--exclude", "x", "--exclude", "y", "--skip-lines", "2"])
    assert seen == [("a.csv", ReadOptions(delimiter="\t", exclude=("x", "y"), skip_lines=2))]


def test_only_what_is_needed_is_imported(write):
    script = (
        "import sys, rpstream.cli.flags.reading; assert 'numpy' not in sys.modules; rpstream.read(sys.argv[1]);"
        "assert not {'pandas', 'scipy', 'numba', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, write("a,b\n1,2\n")], check=True)
