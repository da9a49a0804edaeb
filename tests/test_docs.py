"""The manual's examples run, its commands parse, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from rpstream.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block marked as needing something is run by that part's own tests.
BLOCK = re.compile(r"(<!-- needs: \w+ -->\n+)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def blocks(page, language):
    return [
        code for mark, kind, code in BLOCK.findall(page.read_text(encoding="utf-8")) if kind == language and not mark
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    program = "\n".join(blocks(page, "python"))
    result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert result.returncode == 0, result.stderr
    for promised in re.findall(r"^ *print\(.*\)  # (.*)$", program, re.MULTILINE):
        assert promised in result.stdout.splitlines()


def test_commands_and_their_flags_exist():
    lines = [line for page in PAGES for code in blocks(page, "sh") for line in code.splitlines()]
    calls = [
        shlex.split(call, comments=True) for line in lines for call in re.findall(r"(?:^|\| )rpstream ([^|&]*)", line)
    ]
    assert len(calls) > 10
    for words in calls:
        command, flags = typer.main.get_command(app), set()
        for word in words:
            if hasattr(command, "commands") and word in command.commands:
                command = command.commands[word]
                flags |= {flag for parameter in command.params for flag in parameter.opts}
        assert flags and {word for word in words if word.startswith("--")} <= flags, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8")
