"""The manual's examples run, its links lead somewhere, and it agrees with the code. Run this to remake its tables."""

import inspect
import re
import shlex
import tomllib
from itertools import groupby
from pathlib import Path

import pytest
import typer

from rpstream import Monitor
from rpstream.batches import stored as batches
from rpstream.cli import app
from rpstream.events import watcher
from rpstream.events.kinds import KINDS
from rpstream.formats import positions
from rpstream.integrations import ordering
from rpstream.method import table
from rpstream.monitor import rules
from rpstream.monitor.checks import each
from rpstream.monitor.learning import schedule
from rpstream.monitor.stored import snapshot
from rpstream.service.outputs import positions as output_positions
from rpstream.service.store import database
from rpstream.views.history import database as history

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block marked as needing something is run by that part's own tests.
BLOCK = re.compile(r"(<!-- needs: \w+ -->\n+)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
EXAMPLES = [page for page in PAGES if page.name != "walkthroughs.md"]  # that one has tests of its own
GENERATED = re.compile(r"^<!-- table: (\w+) -->\n(?:\n(?:\|.*\n)+)?", re.MULTILINE)


def blocks(page, language):
    return [
        code for mark, kind, code in BLOCK.findall(page.read_text(encoding="utf-8")) if kind == language and not mark
    ]


@pytest.mark.parametrize("page", [page for page in EXAMPLES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.chdir(tmp_path)
    program = "\n".join(blocks(page, "python"))
    exec(compile(program, page.name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out.splitlines()
    for promised in re.findall(r"^ *print\(.*\)  # (.*)$", program, re.MULTILINE):
        assert promised in printed


def test_commands_and_their_flags_exist():
    lines = [line for page in PAGES for code in blocks(page, "sh") for line in code.splitlines()]
    calls = [
        shlex.split(call, comments=True) for line in lines for call in re.findall(r"(?:^|\| )rpstream ([^|&]*)", line)
    ]
    assert len(calls) > 10
    for words in calls:
        command, flags = typer.main.get_command(app), set()
        assert words[0] in command.commands, words
        for word in words:
            if hasattr(command, "commands") and word in command.commands:
                command = command.commands[word]
                flags |= {flag for parameter in command.params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= flags, words


def anchors(page):
    titles = re.findall(r"^#+ (.*)$", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), (target, anchor)
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8")


def manual(name):
    return (ROOT / f"docs/{name}.md").read_text(encoding="utf-8")


def column(name, heading, place=0):
    """The cells of one column of the table whose first line starts so."""
    lines = manual(name).split(f"\n| {heading} |")[1].split("\n\n")[0].splitlines()[2:]
    return [line.split("|")[place + 1].strip() for line in lines]


def names_in(name, heading):
    return sorted(re.findall(r"`(\w+)", " ".join(column(name, heading))))


def test_the_look_up_tables_name_each_thing_once():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert names_in("command-line", "Extra") == sorted(set(extras) - {"test", "bench", "lint"})
    assert names_in("command-line", "Command") == sorted(typer.main.get_command(app).commands)
    assert names_in("events", "Kind") == sorted(KINDS)
    assert names_in("monitor", "Option") == sorted(inspect.signature(Monitor).parameters)
    assert names_in("monitor", "Rule") == sorted(rules.NAMES)
    stored = snapshot, watcher, positions, ordering, batches, table, database, history, output_positions
    assert column("reference", "Format", 1) == [str(module.VERSION) for module in stored]


def test_the_files_that_contributors_are_sent_to_exist():
    paths = re.findall(r"`(\w+/[\w/.]*)`", manual("contributing"))
    assert len(paths) > 30
    assert [path for path in paths if not (ROOT / path).exists() and not (ROOT / "rpstream" / path).exists()] == []


def checks_table():
    yield "Check", "Statistic", "Sees"
    for name in each.NAMES:
        statistic, remarks = (" ".join(part.split()) for part in getattr(each, name).__doc__.split("\n\n")[:2])
        sees = re.match(r"It sees (.*?)(?:, and |, which |\. |\.$)", remarks)[1]
        yield f"`{name}`", statistic.rstrip(".").replace("|", r"\|"), sees[0].upper() + sees[1:]


def schedule_table():
    yield "When", "Action", "Which means"
    rules = [*((when, action) for when, _, action in schedule.RULES), ("otherwise", schedule.Action.REFRESH)]
    for action, group in groupby(rules, key=lambda rule: rule[1]):
        meaning = action.value.replace("as below", "a refresh")
        yield "; ".join(when for when, _ in group).capitalize(), action.name.capitalize(), meaning.capitalize()


def with_tables_remade(page):
    def remake(found):
        head, *rows = {"checks": checks_table, "schedule": schedule_table}[found[1]]()
        lines = [f"| {' | '.join(head)} |", "|---" * len(head) + "|", *(f"| {' | '.join(row)} |" for row in rows)]
        return f"<!-- table: {found[1]} -->\n\n" + "".join(f"{line}\n" for line in lines)

    return GENERATED.sub(remake, page.read_text(encoding="utf-8"))


def test_the_generated_tables_are_current():
    assert len(GENERATED.findall(manual("method"))) == 2
    assert [page.name for page in PAGES if with_tables_remade(page) != page.read_text(encoding="utf-8")] == []


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(with_tables_remade(page), encoding="utf-8")
