"""Reading a text chunk after chunk, with a position for each item."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from rpstream.errors import InputError
from rpstream.formats.bytes.byte_stream import ByteStream, Damaged
from rpstream.formats.bytes.lines import TOO_LONG, Chunk
from rpstream.formats.columns.late_tags import TagByTag
from rpstream.formats.delimited.head import Head
from rpstream.formats.delimited.json_lines import JsonParser
from rpstream.formats.delimited.structure import Structure
from rpstream.formats.job import Job, Writing
from rpstream.formats.positions import Replaced, continues, line_mark
from rpstream.formats.readers.jcamp import is_jcamp, read_jcamp
from rpstream.formats.records import BadLine, Block, Item, Position, Remark
from rpstream.formats.reshaping.long_reading import read_long
from rpstream.formats.reshaping.upright import lay_flat
from rpstream.formats.wording import counted, listed

_MOST_FOOTER_LINES = 1000
_FEW_NUMBERS = 100  # an instrument's settings may hold this many, over a table of one row


def read_text(stream: ByteStream, job: Job) -> Iterator[Item | None]:
    """Rows that are lines come with their positions. The rows of an upright or JCAMP-DX file come without."""
    head = Head(stream, job)
    if is_jcamp(head.opening):
        if job.done:
            raise Replaced
        job.need_whole_file()
        yield from read_jcamp(head.chunks(), job.findings)
        return
    structure = head.find_structure_again(job.done) if job.done else (yield from head.find_structure())
    if structure.parser.roles.first_tag and not (job.done or stream.is_pipe):
        try:
            next((item for item in _parse(head, structure, job) if structure.parser.roles.first_tag.is_settled), None)
        except TagByTag as found:
            structure = head.with_tags_in(found.column)
        except InputError:
            pass  # raised again when the rows get there
        head.rewind()
    job.findings.notes, job.findings.axis_name = [*head.notes, *structure.notes], structure.axis_name

    def lines() -> Iterator[Item | None]:
        if not stream.is_pipe:
            head.rewind()
        return _without_footer(_parse(head, structure, job), structure, job)

    if structure.parser.roles.long:
        yield from read_long(lines, structure.parser.roles, job, can_repeat=not stream.is_pipe)
        return
    if isinstance(structure.parser, JsonParser) and not structure.parser.roles.upright:
        structure.parser.takes_late_tags = job.takes_late_tags
    items = _without_footer(_parse(head, structure, job), structure, job)
    if structure.parser.roles.upright:
        job.need_whole_file()
        unplaced = (None if item is None else replace(item, position={}) for item in items)
        items = lay_flat(
            unplaced, structure.parser.roles, may_grow=job.writing is not Writing.DONE or job.holds_last_line
        )
    yield from items


def _without_footer(items: Iterator[Item | None], structure: Structure, job: Job) -> Iterator[Item | None]:
    """Holds back bad lines of words: if no row follows them, they were a footer. A quiet pipe lets them go."""
    parser, afterthoughts, remarks = structure.parser, job.findings.afterthoughts, list[Remark]()
    used, position = 0, dict[str, Any]()
    for item in items:
        if isinstance(item, Remark) and len(remarks) < _MOST_FOOTER_LINES:
            remarks.append(item)
            continue
        if item is not None or not parser.roles.upright:
            yield from remarks
            remarks.clear()
        afterthoughts.update(parser.roles.afterthoughts, dates=parser.roles.clock.note, footer="")
        if isinstance(parser, JsonParser) and parser.late_keys and not parser.takes_late_tags:
            afterthoughts["keys"] = f"left out {listed(list(parser.late_keys))}, absent from the first lines"
        job.findings.date_order = parser.roles.clock.order
        job.findings.event_channels = parser.roles.event_channels()
        if isinstance(item, Block):
            used += len(item) * max(1, item.values.shape[1])
        position = position if item is None else item.position
        yield item
    unused = structure.numbers_above + sum(remark.numbers for remark in remarks)
    if used and unused > max(used / 2, _FEW_NUMBERS) and not job.done and job.writing is Writing.DONE:
        cause = f"{unused:,} numbers above or below the table were passed over, and {used:,} read"
        yield BadLine(None, f"{cause}; check --skip-lines and --delimiter", position=position)
    if remarks:
        afterthoughts["footer"] = f"a footer of {counted(len(remarks), 'line')} passed over"


def _parse(head: Head, structure: Structure, job: Job) -> Iterator[Item | None]:
    parser, unverified = structure.parser, job.done
    may_grow = job.writing is not Writing.DONE and not parser.roles.upright
    passed = job.done["line"] if job.done else structure.start
    parser.begin(passed, job.done.get("order") if job.done else None)
    position: Position = {"lines": job.done} if job.done else {}
    constants = {"sample": len(head.preview), "first": line_mark(head.first_data_line(structure))}
    try:
        if job.done:
            head.go_to(job.done["offset"], job.done["offset_line"])
        for chunk in head.chunks():
            if chunk is None:
                yield None
                continue
            skip = max(0, passed + 1 - chunk.first_line)
            if unverified and skip <= len(chunk.lines):
                if not skip or not continues(chunk.lines[skip - 1], unverified["last"]):
                    break
                unverified = None
            if chunk.is_unterminated and may_grow:
                break
            if chunk.is_unterminated and job.holds_last_line and not parser.roles.upright and not skip:
                job.findings.held_line = chunk.first_line if chunk.lines[0].strip() else None
                break
            items = parser.parse(chunk.lines[skip:] if skip else chunk.lines, chunk.first_line + skip)
            for item in [BadLine(chunk.first_line, TOO_LONG)] if chunk.is_too_long and not skip else items:
                # A bad last line may only be half written, so the next run tries it again.
                if isinstance(item, Block) or not chunk.is_unterminated:
                    order = {"order": parser.order} if parser.order else {}
                    position = {"lines": {**_place(chunk, item), **constants, **order}}
                yield replace(item, position=position)
        else:
            if unverified:
                job.need_whole_file()  # the same start but shorter: its writer may be saving it all again
    except Damaged as damage:
        if parser.roles.upright:
            raise
        if job.writing is Writing.DONE and not unverified:
            yield BadLine(None, str(damage), position=position)
    if unverified:
        raise Replaced


def _place(chunk: Chunk, item: Item) -> Position:
    line = item.place(-1)[1] if isinstance(item, Block) else item.line
    assert line is not None
    last = line_mark(chunk.lines[line - chunk.first_line])
    return {"offset": chunk.offset, "offset_line": chunk.first_line, "line": line, "last": last}
