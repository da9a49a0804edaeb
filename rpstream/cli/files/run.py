"""One stream from rows to events and a summary, as `watch` and `demo` run it."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from rpstream.batches.reference import attached, running_name
from rpstream.disk import write_atomically
from rpstream.errors import InputError
from rpstream.events import changing
from rpstream.events.event import Event, make_event
from rpstream.events.kinds import KINDS
from rpstream.events.watcher import Watcher, units_of
from rpstream.formats import BadLine, Block, spread
from rpstream.formats.wording import listed
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.views import words
from rpstream.views.terminal import printable

if TYPE_CHECKING:
    from rpstream.cli.files.verdict_file import VerdictFile
    from rpstream.cli.tuning.hints import Hints
    from rpstream.views.batch_report import BatchReport
    from rpstream.views.report import RunReport

BATCH = 256  # rows; small enough for prompt alerts and a quick Ctrl-C
_UNTESTED = {"warming_up": "warm-up", "idle": "idle"}  # by status


def stream_name(path: str) -> str:
    name = "stdin" if path == "-" else Path(path).resolve().name.removesuffix(".gz")
    return printable(Path(name).stem) or "stream"


def bad_line_event(bad: BadLine, stream: str) -> Event:
    line = {} if bad.line is None else {"line": bad.line}
    return make_event("invalid", stream, time.time(), file=bad.file, **line, cause=bad.cause)


@dataclass
class Run:
    """Feeds a watcher, hands its events to `emit`, and counts what this run has seen."""

    watcher: Watcher
    emit: Callable[[Sequence[Event]], None]
    report: "RunReport | None" = None
    batch_report: "BatchReport | None" = None  # in its place
    hints: "Hints | None" = None
    verdict_file: "VerdictFile | None" = None
    counts: Counter[str] = field(default_factory=Counter)  # of rows by status, and of events by kind

    @property
    def monitor(self) -> Monitor:
        return self.watcher.monitor

    def feed(self, block: Block) -> None:
        watcher, tracker, units = self.watcher, self.watcher.tracker, units_of(block)
        events, tested = [], tracker.tested
        if move := block.axis_move:
            events.append(tracker.event("axis", time.time(), file=block.file, **move._asdict()))
        block = self._in_the_monitors_channels(block, events)
        if self.hints:
            self.hints.add(block)
        for start in range(0, len(block), BATCH):
            part, first = block.part(start, start + BATCH), tracker.rows
            found = watcher.update(
                part.values, part.times or None, batches=part.batches, labels=part.labels or None, units=units
            )
            assert watcher.verdicts is not None
            self.counts.update(status for status in watcher.verdicts.statuses if status in _UNTESTED)
            for event in found:
                if event["kind"] == "invalid" and part.lines:
                    event["file"], event["line"] = part.place(event["row"] - first)
            if self.report:
                self.report.add(self.monitor, first, part, watcher.verdicts, found)
            if self.batch_report:
                self.batch_report.add(found)
            if self.verdict_file:
                self.verdict_file.add(first, part, watcher.verdicts, found, tracker.model)
            events += found
        self.counts.update(rows=len(block), tested=tracker.tested - tested)
        self._emit(events)

    def skip(self, bad: BadLine) -> None:
        tracker = self.watcher.tracker
        self.note([bad_line_event(bad, tracker.stream), *tracker.lose(time.time(), str(bad))])

    def note(self, events: list[Event]) -> None:
        """Events from outside a batch."""
        if self.report:
            self.report.note(events)
        if self.batch_report:
            self.batch_report.note(events)
        if self.verdict_file:
            self.verdict_file.note(events)
        self._emit(events)

    def finish(self) -> None:
        self.counts["standing"] = len(self.watcher.alarms())
        self.note(self.watcher.finish())

    @property
    def has_judged(self) -> bool:
        """A row that repeats the last has that one's verdict, and an idle one was left out on purpose."""
        return self.counts["rows"] > self.counts["unusable"] + self.counts["warming_up"]

    def summary(self) -> str:
        return " ".join(self._sentences())

    def standing(self) -> list[str]:
        """The alarms that the next run takes up."""
        return [f"Still standing: alarm {words.what(alarm)}" for alarm in self.watcher.alarms()]

    def advice(self) -> list[str]:
        """The lines of a configuration that the rows suggest."""
        return self.hints.lines(self.monitor) if self.hints and self.counts["tested"] else []

    def write_report(self, *about: str) -> None:
        """`about` says what was read."""
        if self.report:
            headline, *counts = self._sentences()
            sentences = [headline, " ".join(counts), *filter(None, about)]
            self.report.write(self.monitor, self.watcher.tracker.stream, sentences)

    def write_batch_report(self, path: Path, *about: str) -> None:
        if self.batch_report:
            headline, *counts = self._sentences()
            write_atomically(path, self.batch_report.page([headline, " ".join(counts), *filter(None, about)]))

    def _in_the_monitors_channels(self, block: Block, events: list[Event]) -> Block:
        """A new tag that keeps coming is added to them first."""
        monitor, tracker, known = self.monitor, self.watcher.tracker, changing.layout_of(self.monitor)
        if not block.channels or not isinstance(known, list) or block.channels == known:
            return block
        if not (found := spread(block.values, block.channels, known, 1)):
            return block
        if due := tracker.newcomers.due(found.others, found.their_values, tracker.rows):
            with suppress(InputError):  # too many at once; the summary names them
                changing.add(monitor, tracker, due)
                events.append(
                    tracker.event("command", time.time(), row=tracker.rows, command="add", added=due, **changing.JOINED)
                )
                return self._in_the_monitors_channels(block, events)
        return replace(block, values=found.values, channels=known, units=None)

    def _sentences(self) -> list[str]:
        counts, inside = self.counts, Internal(self.monitor)
        if counts["tested"] and attached(self.monitor):
            tested = words.of_batches(counts["abnormal"], counts["batch"], running_name(self.monitor))
        elif counts["tested"]:
            tested = words.against_chance(counts["outlier"], counts["tested"], inside.options.false_alarm_rate)
        elif counts["warming_up"]:
            warm_up = inside.options.warm_up
            tested = f"No row was tested: the warm-up takes {warm_up}. Give --reference, or try `rpstream scan`."
        else:
            tested = "No row was tested."
        sentences = [" ".join(filter(None, [self._alarms(), tested]))]
        others = {use: counts[status] for status, use in _UNTESTED.items()}
        others["repeats"] = counts["rows"] - counts["tested"] - counts["unusable"] - sum(others.values())
        read = [
            f"Read {words.counted(counts['rows'], 'row')}",
            *(f"{n:,} as {use}" for use, n in others.items() if n > 0),
        ]
        sentences.append(", ".join(read) + ".")
        nouns = {name: kind.noun for name, kind in KINDS.items() if kind.noun}
        nouns |= {"unusable": "invalid row", "unreadable": "unreadable line"}
        if also := [words.counted(counts[name], noun) for name, noun in nouns.items() if counts[name]]:
            sentences.append(f"Also: {', '.join(also)}.")
        if untested := [words.channel(name) for name in inside.untested]:
            sentences.append(f"Too few values to be tested: {listed(untested)}.")
        if waiting := list(self.watcher.tracker.newcomers.waiting):
            sentences.append(f"New, and not tested unless they keep coming: {listed(waiting)}.")
        return sentences

    def _alarms(self) -> str:
        raised, standing = self.counts["alarm"], self.counts["standing"] or len(self.watcher.alarms())
        if not (raised or standing):
            return "No alarm." if self.counts["tested"] else ""
        told = words.counted(raised, "alarm") if raised else "No new alarm"
        return told + f"; {standing:,} still standing at the end" * bool(standing) + "."

    def _emit(self, events: list[Event]) -> None:
        for event in events:
            if event["kind"] == "invalid":
                self.counts["unusable" if "row" in event else "unreadable"] += 1
            elif event.get("state") in (None, "opened", "raised"):
                self.counts[event["kind"]] += 1
                self.counts["abnormal"] += event.get("verdict") == "abnormal"
        self.emit(events)
