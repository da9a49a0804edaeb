"""Printing for a terminal or a pipe. Users' text is made harmless before it is shown."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from rpstream.events.event import Event, to_json
from rpstream.events.kinds import KINDS
from rpstream.views import words

MOST_OUTLIERS, MOST_OF_A_CHANNEL = 10, 2
PLAIN_SCORE = 2.0  # chance seldom gives more

_bars: list[Any] = []  # the one that is showing


def printable(text: str) -> str:
    """Spell out control characters, so that a name can neither steer the terminal nor forge a line."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def say_events(events: Sequence[Event], as_json: bool, with_origin: bool = False) -> None:
    """One event a line. `with_origin` adds the time and the stream, for a reader who follows several."""
    lines = [to_json(event) if as_json else printable(_line(event, with_origin)) for event in events]
    if lines:
        print("\n".join(lines), flush=True)


def for_a_person(events: Sequence[Event]) -> list[Event]:
    return [event for event in events if event["kind"] not in KINDS or KINDS[event["kind"]].role != "record"]


class AlarmsFirst:
    """Prints every alarm and all news. Of the evidence it prints the first plain outliers that no alarm speaks for."""

    def __init__(self, standing: int, every_outlier: bool) -> None:
        self._standing, self._every_outlier, self._blamed = standing, every_outlier, Counter[object]()
        self.has_left_out = False

    def say(self, events: Sequence[Event]) -> None:
        raised = (event for event in events if event["kind"] == "alarm" and event["state"] == "raised")
        starts = [range(event["first_row"], event["row"] + 1) for event in raised]
        say_events([event for event in for_a_person(events) if self._is_shown(event, starts)], as_json=False)

    def _is_shown(self, event: Event, starts: list[range]) -> bool:
        kind = event["kind"]
        if kind == "alarm":
            self._standing += {"raised": 1, "cleared": -1}.get(event["state"], 0)
        if KINDS[kind].role != "evidence" or (kind == "outlier" and self._every_outlier):
            return True
        is_plain = kind == "outlier" and event["score"] >= PLAIN_SCORE and self._blamed.total() < MOST_OUTLIERS
        if is_plain and not self._standing and not any(event["row"] in rows for rows in starts):
            channel = event["channels"][0]["channel"]
            if self._blamed[channel] < MOST_OF_A_CHANNEL:
                self._blamed[channel] += 1
                return True
        self.has_left_out = True
        return False


def _line(event: Event, with_origin: bool) -> str:
    origin = f"{event['time']}  {event['stream']}  " if with_origin else ""
    is_page = event["kind"] == "alarm" and event["state"] in ("raised", "escalated")
    return origin + "  ".join(
        filter(None, [f"{'ALARM' if is_page else event['kind']:<8}", words.where(event), words.what(event)])
    )


def say_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(str(cell)) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@contextmanager
def progress(label: str) -> Iterator[Callable[[float | None], None]]:
    """Yields a function that takes the share done, or None where that is unknown. It shows nothing in a pipe."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    console = Console(stderr=True, soft_wrap=True)
    with ExitStack() as stack:
        if not _bars:  # within another's block, this is a line of that one
            new = Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty())
            _bars.append(stack.enter_context(new))
            stack.callback(_bars.clear)
        bar = _bars[0]
        task = bar.add_task(printable(label), total=None)
        stack.callback(bar.remove_task, task)
        yield lambda share: bar.update(task, completed=share or 0, total=None if share is None else 1)
