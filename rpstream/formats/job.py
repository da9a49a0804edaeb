"""One pass over one file: what it is asked, and what it finds out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from rpstream.formats.options import ReadOptions
from rpstream.formats.positions import LinesRead, LongRead


class Writing(Enum):
    """What is known of the program that writes the file."""

    DONE = auto()
    PAUSED = auto()  # the file has stood still for a moment, and may yet grow
    ACTIVE = auto()


class Unfinished(Exception):
    """The file cannot be read until its writer pauses."""


@dataclass
class Findings:
    """How a file was understood. It outlives a pass, so that a followed file's layout is worked out once."""

    notes: list[str] = field(default_factory=list)
    afterthoughts: dict[str, str] = field(default_factory=dict)  # notes that reading on may change, by topic
    axis_name: str | None = None
    date_order: str | None = None  # once it is certain
    event_channels: list[str] = field(default_factory=list)  # no channels after all, if they never hold a number
    held_line: int | None = None  # a last line that was left for the next run
    structure: tuple[list[str], Any] | None = None  # the preview's lines, and what was found from them

    def __str__(self) -> str:
        return "; ".join([*self.notes, *filter(None, self.afterthoughts.values())])


@dataclass(frozen=True)
class Job:
    options: ReadOptions
    findings: Findings
    writing: Writing = Writing.DONE
    done: LinesRead | None = None
    expected: Sequence[str] = ()  # the names of the channels, where they are already fixed
    holds_last_line: bool = False  # if it has no line end
    long: LongRead | None = None  # goes with `done`
    other_dates: Callable[[], str | None] = lambda: None  # the order of day and month in the stream's other files
    takes_late_tags: bool = False  # as further channels

    def need_whole_file(self) -> None:
        if self.writing is Writing.ACTIVE:
            raise Unfinished
