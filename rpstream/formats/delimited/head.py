"""The top of a text: how much of it to wait for, and the layout that it shows."""

import re
import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace

from rpstream.errors import InputError
from rpstream.formats.bytes.byte_stream import ByteStream, Damaged
from rpstream.formats.bytes.encoding import detect_encoding
from rpstream.formats.bytes.lines import TOO_LONG, Chunk, read_chunks
from rpstream.formats.bytes.sizes import MAX_LINE_BYTES
from rpstream.formats.delimited.cell_parser import CellParser
from rpstream.formats.delimited.structure import Structure, find_structure
from rpstream.formats.job import Job, Unfinished, Writing
from rpstream.formats.positions import LinesRead, Replaced, continues
from rpstream.formats.records import NoRows

_PREVIEW_LINES, _PREVIEW_CHARACTERS, _LEAST_PREVIEW_LINES = 256, 2**17, 24
_DEEPER = 20  # times the preview, for a table that starts far down
_ROWS_TO_BE_SURE = 20
_PIPE_PATIENCE_SECONDS = 0.3
_ZEROS, _MOST_PADDINGS = re.compile(rb"\0+"), 8
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")


def _is_binary(head: bytes) -> bool:
    """Text may be padded with zero bytes, but in few places."""
    controls = len(_CONTROL.findall(head))
    return controls > 2 + len(head) // 50 or (controls > 2 and len(_ZEROS.findall(head)) > _MOST_PADDINGS)


class Head:
    """Holds chunks back while the layout is found. `chunks` then gives them all, from the first."""

    def __init__(self, stream: ByteStream, job: Job) -> None:
        self._stream, self._job = stream, job
        self._codec, self._mark_length = detect_encoding(stream.head, job.options.encoding)
        if self._codec is None and _is_binary(stream.head):
            raise InputError("it is a binary file in no known format; export it as text, JCAMP-DX or .npy")
        self.opening = stream.head[self._mark_length :].decode(self._codec or "latin-1", "replace")
        self.notes = [] if self._codec in (None, "utf-8") else [str(self._codec).upper()]
        self.preview: list[str] = []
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

    def rewind(self) -> None:
        self.go_to(self._mark_length, 1)

    def with_tags_in(self, column: int) -> Structure:
        """The structure, where the first lines did not show that it is a long table."""
        structure = find_structure(
            self.preview, replace(self._job.options, tag_column=str(column + 1)), self._job.expected
        )
        structure.parser.roles.is_found_late = True
        return structure

    def first_data_line(self, structure: Structure) -> str:
        return next(filter(None, self.preview[structure.start :]), "")

    def find_structure(self) -> Generator[None, None, Structure]:
        """Yields while a pipe has too little to go on."""
        try:
            structure = yield from self._find_within(1)
            if (structure.reaches_end and not structure.wants_more) or len(self.preview) == len(self._lines):
                return self._with_dates_settled(structure)
        except NoRows:
            pass
        try:
            return self._with_dates_settled((yield from self._find_within(_DEEPER)))
        except NoRows as error:
            if self._preview_length(_DEEPER):
                raise InputError(str(error)) from None  # waiting for more would not help
            raise

    def find_structure_again(self, done: LinesRead) -> Structure:
        try:
            while len(self._lines) < done["sample"] and (chunk := next(self._unread, None)):
                self._hold(chunk)
            known = self._job.findings.structure
            structure = self._structure(done["sample"])
        except InputError:
            raise Replaced from None
        # Any line will do, since the release that took the position may have started the table further down.
        is_known = any(continues(line, done["first"]) for line in self.preview[structure.start :])
        if structure.parser.roles.upright or not is_known or bool(structure.parser.roles.long) != bool(self._job.long):
            raise Replaced
        return structure if known is self._job.findings.structure else self._with_dates_settled(structure)

    def _hold(self, chunk: Chunk) -> None:
        if chunk.is_too_long and len(self._lines) < _ROWS_TO_BE_SURE:
            raise InputError(f"line {chunk.first_line}: {TOO_LONG}")
        if chunk.is_legacy:
            self.notes = ["not UTF-8, so read as Windows-1252 (--encoding)"]
        self._held.append(chunk)
        if not chunk.is_unterminated or self._job.writing is Writing.DONE or self._job.done:
            self._lines += chunk.lines

    def _preview_length(self, depth: int) -> int | None:
        """How many of the held lines make a full preview, or None if they are too few."""
        skipped, characters = self._job.options.skip_lines, 0
        for count, line in enumerate(self._lines[skipped : skipped + _PREVIEW_LINES * depth], 1):
            characters += len(line)
            is_enough = count >= _LEAST_PREVIEW_LINES * depth and characters >= _PREVIEW_CHARACTERS * depth
            if is_enough or count == _PREVIEW_LINES * depth or characters > MAX_LINE_BYTES:
                return skipped + count
        return None

    def _find_within(self, depth: int) -> Generator[None, None, Structure]:
        tried, deadline = 0, time.monotonic() + _PIPE_PATIENCE_SECONDS
        while (length := self._preview_length(depth)) is None:
            try:
                chunk = next(self._unread)
            except StopIteration:
                return self._structure_of_all()
            except Damaged as damage:
                self._damage = damage
                return self._structure_of_all()
            if chunk:
                self._hold(chunk)
                continue
            if time.monotonic() > deadline and len(self._lines) > tried:
                tried = len(self._lines)
                if structure := self._structure_if_plain():
                    return structure
            yield None
        return self._structure(length)

    def _structure_if_plain(self) -> Structure | None:
        try:
            structure = self._structure(len(self._lines))
        except InputError:
            return None
        return structure if structure.is_plain and structure.reaches_end else None

    def _structure_of_all(self) -> Structure:
        writing = self._job.writing
        if writing is Writing.ACTIVE:
            structure = self._structure_if_plain()
            if structure is None or structure.rows_seen < _ROWS_TO_BE_SURE:
                raise Unfinished
            return structure
        if not any(map(str.strip, self._lines)):
            raise self._damage or NoRows("it is empty")
        structure = self._structure(len(self._lines))
        if writing is Writing.PAUSED and not structure.is_plain and not structure.parser.roles.upright:
            raise NoRows("it has too few rows to tell its layout")
        return structure

    def _structure(self, length: int) -> Structure:
        self.preview, findings = self._lines[:length], self._job.findings
        if findings.structure is None or findings.structure[0] != self.preview:
            options = self._job.options
            if self._job.done and not self._job.long and options.tag_column is None:  # it goes on as it began
                options = replace(options, tag_column="none")
            findings.structure = self.preview, find_structure(self.preview, options, self._job.expected)
        return findings.structure[1]

    def _with_dates_settled(self, structure: Structure) -> Structure:
        """A day above 12 anywhere in the file settles the order of day and month for all of it."""
        parser, clock = structure.parser, structure.parser.roles.clock
        if clock.doubt and not self._stream.is_pipe and not isinstance(parser, CellParser) and not parser.roles.long:
            with suppress(Damaged):  # reported when the rows get there
                for chunk in filter(None, self.chunks()):
                    clock.learn(parser.time_cells(chunk.lines[max(0, structure.start + 1 - chunk.first_line) :]))
                    if not clock.doubt:
                        break
            self.rewind()
        if not parser.roles.long:
            clock.settle(self._job.other_dates)
        return structure
