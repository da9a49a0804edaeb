"""The top of a text: how much of it to wait for, and the layout that it shows."""

import re
import time
from collections.abc import Generator, Iterator
from contextlib import suppress

from rpstream.errors import InputError
from rpstream.formats.encoding import detect_encoding
from rpstream.formats.job import Job, Unfinished, Writing
from rpstream.formats.layout import Layout, find_layout
from rpstream.formats.limits import MAX_LINE_BYTES
from rpstream.formats.lines import TOO_LONG, Chunk, read_chunks
from rpstream.formats.positions import LinesRead, Replaced, continues
from rpstream.formats.records import NoRows
from rpstream.formats.streams import ByteStream, Damaged

_SAMPLE_LINES, _SAMPLE_CHARACTERS, _LEAST_SAMPLE_LINES = 256, 2**17, 24
_DEEPER = 20  # times the sample, for a table that starts far down
_ROWS_TO_BE_SURE = 20
_PIPE_PATIENCE_SECONDS = 0.3
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")


class Head:
    """Holds chunks back while the layout is found. `chunks` then gives them all, from the first."""

    def __init__(self, stream: ByteStream, job: Job) -> None:
        self._stream, self._job = stream, job
        self._codec, self._mark_length = detect_encoding(stream.head, job.options.encoding)
        if self._codec is None and len(_CONTROL.findall(stream.head)) > 2 + len(stream.head) // 50:
            raise InputError("it is a binary file in no known format; export it as text, JCAMP-DX or .npy")
        self.opening = stream.head[self._mark_length :].decode(self._codec or "latin-1", "replace")
        self.notes = [] if self._codec in (None, "utf-8") else [str(self._codec).upper()]
        self.sample: list[str] = []
        stream.read_exactly(self._mark_length)
        self._unread = read_chunks(stream, self._codec, self._mark_length, 1)
        self._held: list[Chunk] = []
        self._lines: list[str] = []
        self._damage: Damaged | None = None

    def chunks(self) -> Iterator[Chunk | None]:
        self._lines = []
        while self._held:
            yield self._held.pop(0)
        if self._damage:
            raise self._damage
        yield from self._unread

    def go_to(self, offset: int, line: int) -> None:
        self._stream.seek(offset)
        self._held, self._damage, self._unread = [], None, read_chunks(self._stream, self._codec, offset, line)

    def first_data_line(self, layout: Layout) -> str:
        return next(filter(None, self.sample[layout.start :]), "")

    def find_layout(self) -> Generator[None, None, Layout]:
        """Yields while a pipe has too little to go on."""
        try:
            layout = yield from self._find_within(1)
            if (layout.reaches_end and not layout.could_be_settings) or len(self.sample) == len(self._lines):
                return self._with_dates_settled(layout)
        except NoRows:
            pass
        try:
            return self._with_dates_settled((yield from self._find_within(_DEEPER)))
        except NoRows as error:
            if self._sample_length(_DEEPER):
                raise InputError(str(error)) from None  # waiting for more would not help
            raise

    def find_layout_again(self, done: LinesRead) -> Layout:
        try:
            while len(self._lines) < done["sample"] and (chunk := next(self._unread, None)):
                self._hold(chunk)
            known = self._job.findings.layout
            layout = self._layout(done["sample"])
        except InputError:
            raise Replaced from None
        if layout.parser.roles.upright or not continues(self.first_data_line(layout), done["first"]):
            raise Replaced
        return layout if known is self._job.findings.layout else self._with_dates_settled(layout)

    def _hold(self, chunk: Chunk) -> None:
        if chunk.is_too_long and len(self._lines) < _ROWS_TO_BE_SURE:
            raise InputError(f"line {chunk.first_line}: {TOO_LONG}")
        if chunk.is_legacy:
            self.notes = ["not UTF-8, so read as Windows-1252 (--encoding)"]
        self._held.append(chunk)
        if not chunk.is_unterminated or self._job.writing is Writing.DONE or self._job.done:
            self._lines += chunk.lines

    def _sample_length(self, depth: int) -> int | None:
        """How many of the held lines make a full sample, or None if they are too few."""
        skipped, characters = self._job.options.skip_lines, 0
        for count, line in enumerate(self._lines[skipped : skipped + _SAMPLE_LINES * depth], 1):
            characters += len(line)
            is_enough = count >= _LEAST_SAMPLE_LINES * depth and characters >= _SAMPLE_CHARACTERS * depth
            if is_enough or count == _SAMPLE_LINES * depth or characters > MAX_LINE_BYTES:
                return skipped + count
        return None

    def _find_within(self, depth: int) -> Generator[None, None, Layout]:
        tried, deadline = 0, time.monotonic() + _PIPE_PATIENCE_SECONDS
        while (length := self._sample_length(depth)) is None:
            try:
                chunk = next(self._unread)
            except StopIteration:
                return self._layout_of_all()
            except Damaged as damage:
                self._damage = damage
                return self._layout_of_all()
            if chunk:
                self._hold(chunk)
                continue
            if time.monotonic() > deadline and len(self._lines) > tried:
                tried = len(self._lines)
                if layout := self._layout_if_plain():
                    return layout
            yield None
        return self._layout(length)

    def _layout_if_plain(self) -> Layout | None:
        try:
            layout = self._layout(len(self._lines))
        except InputError:
            return None
        return layout if layout.is_plain and layout.reaches_end else None

    def _layout_of_all(self) -> Layout:
        writing = self._job.writing
        if writing is Writing.ACTIVE:
            layout = self._layout_if_plain()
            if layout is None or layout.rows_seen < _ROWS_TO_BE_SURE:
                raise Unfinished
            return layout
        if not any(map(str.strip, self._lines)):
            raise self._damage or NoRows("it is empty")
        layout = self._layout(len(self._lines))
        if writing is Writing.PAUSED and not layout.is_plain and not layout.parser.roles.upright:
            raise NoRows("it has too few rows to tell its layout")
        return layout

    def _layout(self, length: int) -> Layout:
        self.sample, findings = self._lines[:length], self._job.findings
        if findings.layout is None or findings.layout[0] != self.sample:
            findings.layout = self.sample, find_layout(self.sample, self._job.options, self._job.expected)
        return findings.layout[1]

    def _with_dates_settled(self, layout: Layout) -> Layout:
        """A day above 12 anywhere in the file settles the order of day and month for all of it."""
        clock = layout.parser.roles.clock
        if clock.doubt and not self._stream.is_pipe:
            with suppress(Damaged):  # reported when the rows get there
                for chunk in filter(None, self.chunks()):
                    clock.learn(layout.parser.time_cells(chunk.lines[max(0, layout.start + 1 - chunk.first_line) :]))
                    if not clock.doubt:
                        break
            self.go_to(self._mark_length, 1)
        return layout
