"""Bytes to whole lines, with the offsets that resuming needs."""

from collections.abc import Iterator
from dataclasses import dataclass

from rpstream.formats.bytes.byte_stream import ByteStream
from rpstream.formats.bytes.encoding import decode_legacy
from rpstream.formats.bytes.sizes import MAX_LINE_BYTES, MEGABYTE

TOO_LONG = f"the line is over the limit of {MAX_LINE_BYTES // MEGABYTE} MB"


@dataclass(frozen=True)
class Chunk:
    """Consecutive lines without their ends. Reading from `offset` gives the first of them again."""

    lines: list[str]
    first_line: int
    offset: int
    is_legacy: bool = False  # not UTF-8, and nothing said what else
    is_unterminated: bool = False
    is_too_long: bool = False  # one line, given as empty


def read_chunks(stream: ByteStream, codec: str | None, offset: int, line: int) -> Iterator[Chunk | None]:
    """The lines from the stream's present place, which is `offset` and `line`. None when a pipe has nothing new."""
    feed, carriage = "\n".encode(codec or "ascii"), "\r".encode(codec or "ascii")
    unit = len(feed)
    pending = bytearray()
    dropped = 0  # bytes of a line that is over the limit
    after_carriage = False
    while True:
        while not stream.ready():
            yield None
        if not (piece := stream.read()):
            break
        searched = len(pending) - len(pending) % unit
        pending += piece
        if after_carriage and len(pending) >= unit:
            after_carriage = False
            if pending.startswith(feed):  # a CRLF fell across two pieces
                del pending[:unit]
                offset += unit
        if dropped or len(pending) > MAX_LINE_BYTES:
            ends = [end for mark in (feed, carriage) if (end := _first_end(pending, mark, searched))]
            length = min(ends, default=len(pending) - len(pending) % unit)
            if dropped or length > MAX_LINE_BYTES:
                if not dropped:
                    yield Chunk([""], line, offset, is_too_long=True)
                    line += 1
                if pending[length - unit : length + unit] == carriage + feed:
                    length += unit
                after_carriage = length == len(pending) and pending.endswith(carriage)
                del pending[:length]
                offset, dropped, searched = offset + length, 0 if ends else dropped + length, 0
        if cut := max(_last_end(pending, feed, searched), _last_end(pending, carriage, searched)):
            whole, pending = pending[:cut], pending[cut:]
            lines, is_legacy = _split(whole, codec)
            lines.pop()
            after_carriage = whole.endswith(carriage)
            yield Chunk(lines, line, offset, is_legacy)
            offset, line = offset + cut, line + len(lines)
    if pending and not dropped:
        lines, is_legacy = _split(pending, codec)
        yield Chunk(lines, line, offset, is_legacy, is_unterminated=True)


def _first_end(content: bytearray, mark: bytes, start: int) -> int:
    """Just past the first `mark` that is a whole character, or 0."""
    at = content.find(mark, start)
    while at > 0 and at % len(mark):
        at = content.find(mark, at + 1)
    return 0 if at < 0 else at + len(mark)


def _last_end(content: bytearray, mark: bytes, start: int) -> int:
    at = content.rfind(mark, start)
    while at > 0 and at % len(mark):
        at = content.rfind(mark, start, at + len(mark) - 1)
    return 0 if at < 0 else at + len(mark)


def _split(content: bytearray, codec: str | None) -> tuple[list[str], bool]:
    is_legacy = False
    try:
        text = content.decode(codec, "replace") if codec else content.decode()
    except UnicodeDecodeError:
        text, is_legacy = "".join(map(decode_legacy, bytes(content).splitlines(keepends=True))), True
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    for stray in "\0\ufeff\x1a":  # padding, the marks of files joined together, and the end of a DOS file
        if stray in text:
            text = text.replace(stray, "")
    return text.split("\n"), is_legacy
