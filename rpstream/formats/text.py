"""Reading a text: take a sample, find the layout, then parse chunk after chunk."""

import re
import time
from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import chain

from rpstream.errors import InputError
from rpstream.formats.encoding import detect_encoding
from rpstream.formats.jcamp import is_jcamp, read_jcamp
from rpstream.formats.job import Job, Unfinished, Writing
from rpstream.formats.json_lines import JsonParser
from rpstream.formats.layout import Layout, find_layout
from rpstream.formats.limits import MAX_LINE_BYTES
from rpstream.formats.lines import TOO_LONG, Chunk, read_chunks
from rpstream.formats.positions import LinesRead, Replaced, continues, line_mark
from rpstream.formats.records import BadLine, Block, Item, NoRows, Position
from rpstream.formats.rows import Remark
from rpstream.formats.streams import ByteStream, Damaged
from rpstream.formats.upright import lay_flat
from rpstream.formats.wording import counted, listed

_SAMPLE_LINES, _SAMPLE_CHARACTERS, _LEAST_SAMPLE_LINES = 256, 2**17, 24
_DEEPER = 20  # times the sample, for a table that starts far down
_ROWS_TO_BE_SURE = 20
_PIPE_PATIENCE_SECONDS = 0.3
_MOST_FOOTER_LINES = 1000
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")


def read_text(stream: ByteStream, job: Job) -> Iterator[Item | None]:
    """Rows that are lines come with their positions. The rows of an upright or JCAMP-DX file come without."""
    text = _Text(stream, job)
    if is_jcamp(stream.head[text.mark_length :].decode(text.codec or "latin-1", "replace")):
        if job.done:
            raise Replaced
        job.need_whole_file()
        yield from read_jcamp(text.chunks, job.findings)
        return
    layout = text.find_layout_again(job.done) if job.done else (yield from text.find_layout())
    job.findings.notes, job.findings.axis_name = [*text.encoding_notes(), *layout.notes], layout.axis_name
    if layout.parser.roles.upright:
        job.need_whole_file()
        items = (None if item is None else replace(item, position={}) for item in text.parse(layout, is_whole=True))
        yield from lay_flat(items, layout.parser.roles)
    else:
        yield from text.parse(layout, is_whole=False)


class _Text:
    def __init__(self, stream: ByteStream, job: Job) -> None:
        self._stream, self._job = stream, job
        self.codec, self.mark_length = detect_encoding(stream.head, job.options.encoding)
        if self.codec is None and len(_CONTROL.findall(stream.head)) > 2 + len(stream.head) // 50:
            raise InputError("it is a binary file in no known format; export it as text, JCAMP-DX or .npy")
        stream.read_exactly(self.mark_length)
        self.chunks = self._read_chunks(self.mark_length, 1)
        self._held: list[Chunk] = []
        self._lines: list[str] = []  # of the held chunks
        self._sample: list[str] = []

    def _read_chunks(self, offset: int, line: int, *, is_whole: bool = False) -> Iterator[Chunk | None]:
        growing = self._job.writing is not Writing.DONE and not is_whole
        return read_chunks(self._stream, self.codec, offset, line, growing=growing)

    def _go_to(self, offset: int, line: int, *, is_whole: bool = False) -> None:
        self._stream.seek(offset)
        self._held, self.chunks = [], self._read_chunks(offset, line, is_whole=is_whole)

    def _hold(self, chunk: Chunk) -> None:
        if chunk.is_too_long and len(self._lines) < _ROWS_TO_BE_SURE:
            raise InputError(f"line {chunk.first_line}: {TOO_LONG}")
        self._held.append(chunk)
        self._lines += chunk.lines

    def _sample_length(self, depth: int) -> int | None:
        """How many of the held lines make a full sample, or None if they are too few."""
        skipped, characters = self._job.options.skip_lines, 0
        for count, line in enumerate(self._lines[skipped : skipped + _SAMPLE_LINES * depth], 1):
            characters += len(line)
            is_enough = count >= _LEAST_SAMPLE_LINES and characters >= _SAMPLE_CHARACTERS * depth
            if is_enough or count == _SAMPLE_LINES * depth or characters > 2 * MAX_LINE_BYTES:
                return skipped + count
        return None

    def find_layout(self) -> Generator[None, None, Layout]:
        """Yields while a pipe has too little to go on."""
        for depth in (1, _DEEPER):
            tried, deadline = 0, None
            while (length := self._sample_length(depth)) is None:
                try:
                    chunk = next(self.chunks)
                except StopIteration:
                    return self._layout_of_all()
                except Damaged as damage:
                    self.chunks = _raising(damage)
                    return self._layout_of_all(damage)
                if chunk:
                    self._hold(chunk)
                    deadline = deadline or time.monotonic() + _PIPE_PATIENCE_SECONDS
                    continue
                if deadline and time.monotonic() > deadline and len(self._lines) > tried:
                    tried = len(self._lines)
                    if layout := self._layout_if_plain():
                        return layout
                yield None
            try:
                layout = self._layout(length)
                if layout.reaches_end or depth == _DEEPER:
                    break
            except NoRows as error:
                if depth == _DEEPER:
                    raise InputError(str(error)) from None  # waiting for more would not help
        return layout

    def _layout_if_plain(self) -> Layout | None:
        try:
            layout = self._layout(len(self._lines))
        except InputError:
            return None
        return layout if layout.is_plain and layout.reaches_end else None

    def _layout_of_all(self, damage: Damaged | None = None) -> Layout:
        writing = self._job.writing
        if writing is Writing.ACTIVE:
            layout = self._layout_if_plain()
            if layout is None or layout.rows_seen < _ROWS_TO_BE_SURE:
                raise Unfinished
            return layout
        if not any(map(str.strip, self._lines)):
            raise damage or NoRows("it is empty")
        layout = self._layout(len(self._lines))
        if writing is Writing.PAUSED and not layout.is_plain and not layout.parser.roles.upright:
            raise NoRows("it has too few rows to tell its layout")
        return layout

    def find_layout_again(self, done: LinesRead) -> Layout:
        try:
            while len(self._lines) < done["sample"] and (chunk := next(self.chunks, None)):
                self._hold(chunk)
            if len(self._lines) < done["sample"] and self._job.writing is not Writing.DONE:
                self._go_to(self.mark_length, 1, is_whole=True)  # the sample ended in a line that still has no end
                self._lines = [line for chunk in self.chunks if chunk for line in chunk.lines]
            layout = self._layout(done["sample"])
        except InputError:
            raise Replaced from None
        if layout.parser.roles.upright or not continues(self._first_data_line(layout), done["first"]):
            raise Replaced
        return layout

    def _layout(self, length: int) -> Layout:
        self._sample, findings = self._lines[:length], self._job.findings
        if findings.layout is None or findings.layout[0] != self._sample:
            findings.layout = self._sample, find_layout(self._sample, self._job.options)
            self._is_new_layout = True
        return findings.layout[1]

    _is_new_layout = False

    def _first_data_line(self, layout: Layout) -> str:
        return next(filter(None, self._sample[layout.start :]), "")

    def encoding_notes(self) -> list[str]:
        if any(chunk.is_legacy for chunk in self._held):
            return ["not UTF-8, so read as Windows-1252 (--encoding)"]
        return [] if self.codec in (None, "utf-8") else [str(self.codec).upper()]

    def parse(self, layout: Layout, *, is_whole: bool) -> Iterator[Item | None]:
        """Bad lines of words are held back: if no row follows them, they were a footer."""
        afterthoughts, remarks = self._job.findings.afterthoughts, list[Item]()
        for item in self._parse(layout, is_whole):
            if isinstance(item, Remark) and len(remarks) < _MOST_FOOTER_LINES:
                remarks.append(item)
                continue
            if item is not None or not is_whole:
                yield from remarks
                remarks.clear()
            afterthoughts.update(_afterthoughts(layout), footer="")
            yield item
        if remarks:
            afterthoughts["footer"] = f"a footer of {counted(len(remarks), 'line')} passed over"

    def _parse(self, layout: Layout, is_whole: bool) -> Iterator[Item | None]:
        parser, done = layout.parser, self._job.done
        if not self._stream.is_pipe:
            if self._is_new_layout and parser.roles.clock.doubt:
                self._look_ahead_for_dates(layout)
            if done:
                self._go_to(done["offset"], done["offset_line"])
            elif not self._held or (is_whole and self._job.writing is not Writing.DONE):
                self._go_to(self.mark_length, 1, is_whole=is_whole)
        parser.order = done.get("order") if done else None
        passed, first = done["line"] if done else layout.start, line_mark(self._first_data_line(layout))
        held, self._held, self._lines = self._held, [], []
        position: Position = {"lines": done} if done else {}
        try:
            for chunk in chain(_drained(held), self.chunks):
                if chunk is None:
                    yield None
                    continue
                skip = max(0, passed + 1 - chunk.first_line)
                if done and skip <= len(chunk.lines):
                    if not skip or not continues(chunk.lines[skip - 1], done["last"]):
                        raise Replaced
                    done = None
                items = parser.parse(chunk.lines[skip:], chunk.first_line + skip)
                for item in [BadLine(chunk.first_line, TOO_LONG)] if chunk.is_too_long and not skip else items:
                    # A bad last line may only be half written, so the next run tries it again.
                    if isinstance(item, Block) or not chunk.is_unterminated:
                        position = {"lines": self._lines_read(chunk, item, first, parser.order)}
                    yield replace(item, position=position)
        except Damaged as damage:
            if done or is_whole:
                raise Replaced if done else damage from None
            if self._job.writing is Writing.DONE:
                yield BadLine(None, str(damage), position=position)
        if done and self._job.writing is not Writing.DONE and not self._ends_in_marked_line(done):
            raise Replaced
        if done and self._job.writing is Writing.DONE:
            raise Replaced

    def _ends_in_marked_line(self, done: LinesRead) -> bool:
        """An earlier run may have taken a last line that has no end, which a follower holds back."""
        self._go_to(done["offset"], done["offset_line"], is_whole=True)
        lines = [line for chunk in self.chunks if chunk for line in chunk.lines]
        return len(lines) == done["line"] - done["offset_line"] + 1 and continues(lines[-1], done["last"])

    def _lines_read(self, chunk: Chunk, item: Item, first: list[int], order: list[int] | None) -> Position:
        line = item.place(-1)[1] if isinstance(item, Block) else item.line
        assert line is not None
        last = line_mark(chunk.lines[line - chunk.first_line])
        place = {"offset": chunk.offset, "offset_line": chunk.first_line, "line": line, "sample": len(self._sample)}
        return {**place, "first": first, "last": last, **({"order": order} if order else {})}

    def _look_ahead_for_dates(self, layout: Layout) -> None:
        """A day above 12 anywhere in the file settles the order for all of it."""
        clock = layout.parser.roles.clock
        self._go_to(self.mark_length, 1)
        try:
            while clock.doubt and (chunk := next(self.chunks, None)):
                clock.learn(layout.parser.time_cells(chunk.lines[max(0, layout.start + 1 - chunk.first_line) :]))
        except Damaged:
            pass  # reported when the rows get there


def _afterthoughts(layout: Layout) -> dict[str, str]:
    parser = layout.parser
    late = list(parser.late_keys) if isinstance(parser, JsonParser) else []
    return {
        "dates": parser.roles.clock.note,
        "keys": f"left out {listed(late)}, absent from the first lines" if late else "",
    }


def _drained(chunks: list[Chunk]) -> Iterator[Chunk]:
    while chunks:
        yield chunks.pop(0)


def _raising(error: Exception) -> Iterator[Chunk]:
    yield from ()
    raise error
