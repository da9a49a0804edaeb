"""One stream from rows to events and a summary, as `watch` and `demo` run it."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from rpstream.events.event import Event, make_event
from rpstream.events.tracker import Tracker
from rpstream.formats import BadLine, Block
from rpstream.formats.wording import listed
from rpstream.monitor.inside import Inside, codes_of
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import WARMING_UP
from rpstream.views import words
from rpstream.views.terminal import printable

if TYPE_CHECKING:
    from rpstream.cli.tuning.hints import Hints
    from rpstream.views.report import RunReport

BATCH = 256  # rows; small enough for prompt alerts and a quick Ctrl-C


def stream_name(path: str) -> str:
    name = "stdin" if path == "-" else Path(path).resolve().name.removesuffix(".gz")
    return printable(Path(name).stem) or "stream"


def bad_line_event(bad: BadLine, stream: str) -> Event:
    line = {} if bad.line is None else {"line": bad.line}
    return make_event("invalid", stream, time.time(), file=bad.file, **line, cause=bad.cause)


@dataclass
class Run:
    """Feeds a monitor, hands its events to `emit`, and counts what this run has seen."""

    monitor: Monitor
    tracker: Tracker
    emit: Callable[[Sequence[Event]], None]
    report: "RunReport | None" = None
    hints: "Hints | None" = None
    counts: Counter[str] = field(default_factory=Counter)

    def feed(self, block: Block) -> None:
        events, tested, warming = [], self.tracker.tested, 0
        if move := block.axis_move:
            events.append(make_event("axis", self.tracker.stream, time.time(), file=block.file, **move._asdict()))
        if self.hints:
            self.hints.add(block)
        for start in range(0, len(block), BATCH):
            part, first = block.part(start, start + BATCH), self.tracker.rows
            verdicts = self.monitor.update_many(part.values, part.times or None)
            found = self.tracker.observe(self.monitor, verdicts, time.time(), part.times, part.labels)
            warming += int((codes_of(verdicts) == WARMING_UP).sum())
            for event in found:
                if event["kind"] == "invalid" and part.lines:
                    event["file"], event["line"] = part.place(event["row"] - first)
            if self.report:
                self.report.add(self.monitor, first, part, verdicts, found)
            events += found
        self.counts.update(rows=len(block), tested=self.tracker.tested - tested, warming=warming)
        self._emit(events)

    def skip(self, bad: BadLine) -> None:
        self._emit([bad_line_event(bad, self.tracker.stream)])

    def finish(self) -> None:
        events = self.tracker.close_incident(time.time(), "end of input")
        if self.report:
            self.report.note(events)
        self._emit(events)

    def summary(self) -> str:
        return " ".join(self._sentences())

    def advice(self) -> list[str]:
        """Rules that the rows suggest."""
        return self.hints.sentences(self.monitor) if self.hints and self.counts["tested"] else []

    def write_report(self, *about: str) -> None:
        """`about` says what was read."""
        if self.report:
            headline, *counts = self._sentences()
            self.report.write(self.monitor, self.tracker.stream, [headline, " ".join(counts), *filter(None, about)])

    def _sentences(self) -> list[str]:
        counts, options = self.counts, Inside(self.monitor).options
        if counts["tested"]:
            sentences = [words.against_chance(counts["outlier"], counts["tested"], options.false_alarm_rate)]
        elif counts["warming"]:
            sentences = [
                f"No row was tested: the warm-up takes {options.warm_up}. Give --reference, or try `rpstream scan`."
            ]
        else:
            sentences = ["No row was tested."]
        repeats = counts["rows"] - counts["tested"] - counts["unusable"] - counts["warming"]
        read = [f"Read {words.counted(counts['rows'], 'row')}"]
        read += [
            f"{count:,} as {use}" for count, use in [(counts["warming"], "warm-up"), (repeats, "repeats")] if count
        ]
        sentences.append(", ".join(read) + ".")
        nouns = {"opened": "incident", "shift": "shift", "regime": "routine change", "gap": "gap"}
        nouns |= {kind: f"{kind} warning" for kind in ("drift", "flat", "dull", "clipped")}
        nouns |= {"unusable": "invalid row", "unreadable": "unreadable line"}
        if others := [words.counted(counts[name], noun) for name, noun in nouns.items() if counts[name]]:
            sentences.append(f"Also: {', '.join(others)}.")
        if untested := [words.channel(name) for name in Inside(self.monitor).untested]:
            sentences.append(f"Too few values to be tested: {listed(untested)}.")
        return sentences

    def _emit(self, events: list[Event]) -> None:
        for event in events:
            if event["kind"] == "invalid":
                self.counts["unusable" if "row" in event else "unreadable"] += 1
            else:
                self.counts[event.get("state") or event["kind"]] += 1
        self.emit(events)
