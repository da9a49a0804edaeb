"""A folder read as one stream: each file in its turn, and the last for as long as it grows."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from rpstream.errors import InputError
from rpstream.formats.cells.channels import OtherChannels
from rpstream.formats.following import file
from rpstream.formats.following.consensus import first_blocks, usual_channels, usual_date_order
from rpstream.formats.following.expected import Expected
from rpstream.formats.following.file import FileReader, Signature, signature_of
from rpstream.formats.following.listing import Arrival, Listing
from rpstream.formats.following.recalibration import ROWS_COMPARED
from rpstream.formats.job import Findings
from rpstream.formats.options import ReadOptions
from rpstream.formats.positions import VERSION
from rpstream.formats.records import BadLine, Block, Item, NoRows, Position

_PATIENCE = 3  # times the settling time, before judging a newest file that no other vouches for
_MOST_REJECTS_WATCHED = 16
_MOST_PLACES_KEPT = 1024


class FolderReader:
    def __init__(self, path: Path, options: ReadOptions, expected: Expected, position: Position) -> None:
        self._path, self._options, self._expected = path, options, expected
        name = position.get("file") if "folder" in position else None
        self._listing = Listing(path, options.pattern, position.get("folder"), None if "rows" in position else name)
        self._places: dict[str, Position] = {}  # in earlier files, so that one that grows or is touched is not repeated
        if name and any(arrival.name == name for arrival in self._listing.waiting):  # rewritten, so it waits its turn
            self._places[name], name = position, None
        # The file that last gave rows. It stays current until another does, so a stray note cannot end a log.
        self._current = self._reader(Path(name).name, position) if name else None
        self._next: FileReader | None = None
        self._rejects: dict[str, Signature | None] = {}  # tried again if they change: the writer may have been slow
        self._reported: str | None = None
        self.findings = Findings()
        self.files_read = 0
        self._files_taken = 0
        self._counted: FileReader | None = None
        expected.look_ahead = lambda: usual_date_order(path, [later.name for later in self._listing.waiting], options)
        expected.recalibration.look_back = lambda: first_blocks(path, self._listing.last_read(ROWS_COMPARED), options)

    @property
    def held_line(self) -> int | None:
        reader = self._next or self._current
        return reader.held_line if reader else None

    @property
    def progress(self) -> float | None:
        total = self._files_taken + len(self._listing.waiting)
        within = (self._current.progress if self._current else None) or 1.0
        return max(0.0, self._files_taken - 1 + within) / total if total else None

    def _reader(self, name: str, position: Position) -> FileReader:
        return FileReader(self._path / name, self._options, self._expected, position)

    def read(self, *, resumable: bool = False) -> Iterator[Item]:
        if not self._listing.waiting and not self._listing.marks:
            pattern = self._options.pattern
            raise InputError("the folder has no files" + ("" if pattern == "*" else f" that match --pattern {pattern}"))
        self._agree_on_channels(len(self._listing.waiting))
        yield from self._finish_current(resumable)
        while self._listing.waiting:
            arrival = self._listing.waiting[0]
            reader = self._reader(arrival.name, self._places.get(arrival.name, {}))
            if self._was_read_under_another_name(arrival):
                continue
            if (yield from self._take(reader, _until_failure(reader, resumable), is_drained=not self.held_line)):
                continue
            if reader.held_line and len(self._listing.waiting) == 1:  # its only row is still being written
                self._next = reader
                return
            if not (reader.held_line and (yield from self._take(reader, _until_failure(reader)))):
                yield from self._reject(reader)

    def _agree_on_channels(self, count: int) -> None:
        """Lets the first `count` waiting files outvote the very first."""
        if self._expected.channels is None and self._current is None and count > 2:
            paths = (self._path / arrival.name for arrival in islice(self._listing.waiting, count))
            self._expected.channels = usual_channels(paths, self._options)

    def poll(self) -> Iterator[Item]:
        """What is new in the current file, and in the files after it that are ready."""
        in_use = (self._current.path, self._current.rotated) if self._current else ()
        self._listing.refresh({*self._rejects, *(path.name for path in in_use if path)})
        for name, signature in list(self._rejects.items()):
            if signature and signature_of(self._path / name) != signature and (arrival := self._listing.arrival(name)):
                self._rejects[name] = None
                self._listing.waiting.append(arrival)
        if self._current:
            yield from self._stamped(self._current.poll())
            yield from self._report(self._current)
        while self._listing.waiting and (yield from self._poll_next()):
            pass

    def _poll_next(self) -> Generator[Item, None, bool]:
        """Returns whether the file at the head of the queue has been dealt with."""
        arrival = self._listing.waiting[0]
        if self._current and self._current.still_for() < file.SETTLE_SECONDS:
            return False
        if self._was_read_under_another_name(arrival):
            return True
        if self._next is None or self._next.path.name != arrival.name:
            self._agree_on_channels(len(self._listing.waiting) - 1)  # the newest may be half written
            self._next = self._reader(arrival.name, self._places.get(arrival.name, {}))
            self._next.notice(arrival.signature, arrival.seen_at)
        reader, is_newest = self._next, len(self._listing.waiting) == 1
        sets_the_axis = self._expected.channels is None
        is_still = reader.still_for() >= (_PATIENCE if is_newest else 1) * file.SETTLE_SECONDS
        if (yield from self._take(reader, reader.poll(_PATIENCE if is_newest and sets_the_axis else 1))):
            return True
        if not is_still or reader.still_for() < file.SETTLE_SECONDS:
            return False
        if reader.failure is None or isinstance(reader.failure, NoRows):
            if is_newest and not self._has_nothing_new(reader):
                return False
            if (yield from self._take(reader, _until_failure(reader))):  # short, but finished: others came after it
                return True
        yield from self._reject(reader)
        return True

    def _was_read_under_another_name(self, arrival: Arrival) -> bool:
        """Drops the file from the queue if it is the current one after rotation, or has vanished."""
        current, signature = self._current, signature_of(self._path / arrival.name)
        is_rotated = current and (signature in current.drained or current.rotated == self._path / arrival.name)
        if signature and not is_rotated:
            return False
        self._listing.waiting.popleft()
        self._listing.mark(arrival.name, arrival.signature)
        return True

    def _take(
        self, reader: FileReader, items: Iterator[Item], *, is_drained: bool = False
    ) -> Generator[Item, None, bool]:
        """Make the file current and yield its items, if it has a row. Returns whether it had."""
        opening: list[Item] = []
        for item in items:
            opening.append(item)
            if isinstance(item, Block):
                break
        if not opening or not isinstance(block := opening[-1], Block):
            if opening and reader.failure is None:
                bad = opening[0]
                assert isinstance(bad, BadLine)
                reader.failure = InputError(bad.cause if bad.line is None else f"line {bad.line}: {bad.cause}")
            return False
        if block.values.shape[1] == 1 and block.channels is None and self._options.orient == "auto":
            raise InputError(
                f"{reader.path.name} is one column of numbers; say --orient spectrum if each file is one observation, "
                "or --orient rows"
            )
        if not is_drained and self._current and "lines" in self._current.position:  # its last line may have no end
            yield from self._finish_current()
        if self._current and (signature := signature_of(self._current.path)):
            self._listing.mark(self._current.path.name, self._current.read_as or signature, is_finished=True)
            self._places[self._current.path.name] = self._current.position
            if len(self._places) > _MOST_PLACES_KEPT:
                del self._places[next(iter(self._places))]
        self._leave_queue(reader)
        self._places.pop(reader.path.name, None)
        self._rejects.pop(reader.path.name, None)
        self._current, self._next, self._reported = reader, None, None
        yield from self._stamped(chain(opening, items))
        yield from self._report(reader)
        return True

    def _finish_current(self, resumable: bool = False) -> Iterator[Item]:
        if self._current and self._current.path.exists():
            yield from self._stamped(_until_failure(self._current, resumable))
            yield from self._report(self._current)

    def _leave_queue(self, reader: FileReader) -> None:
        arrival = self._listing.waiting.popleft()
        self._listing.mark(arrival.name, reader.read_as or arrival.signature)
        self._files_taken += 1

    def _has_nothing_new(self, reader: FileReader) -> bool:
        return reader.failure is None and reader.path.name in self._places

    def _reject(self, reader: FileReader) -> Iterator[BadLine]:
        name = reader.path.name
        self._leave_queue(reader)
        if self._has_nothing_new(reader):
            self._next = None
            return
        is_news = name not in self._rejects
        self._rejects[name], self._next = signature_of(reader.path), None
        if len(self._rejects) > _MOST_REJECTS_WATCHED:
            del self._rejects[next(iter(self._rejects))]
        if is_news:
            yield self._bad_file(reader)

    def _report(self, reader: FileReader) -> Iterator[BadLine]:
        if reader.failure and not isinstance(reader.failure, NoRows) and str(reader.failure) != self._reported:
            self._reported = str(reader.failure)
            yield self._bad_file(reader)

    def _bad_file(self, reader: FileReader) -> BadLine:
        position = self._position(self._current.position if self._current else {})
        hint = "; --pattern chooses the files to read" if isinstance(reader.failure, OtherChannels) else ""
        return BadLine(None, f"{reader.failure or 'it has no rows'}{hint}", str(reader.path), position)

    def _position(self, within_file: Position) -> Position:
        marks = {
            key: list(mark) if isinstance(mark, tuple) else mark for key, mark in (self._listing.marks or {}).items()
        }
        return {**within_file, "version": VERSION, "folder": marks}

    def _stamped(self, items: Iterable[Item]) -> Iterator[Item]:
        for item in items:
            if self._current and self._current.rotated:  # or the next run would take it for a new file
                self._listing.mark(self._current.rotated.name, self._current.drained[-1])
            if isinstance(item, Block) and self._current and self._current is not self._counted:
                self.findings = self.findings if self.files_read else self._current.findings
                self._counted, self.files_read = self._current, self.files_read + 1
            if isinstance(item, Block) and item.lines is None and item.labels is None and len(item) == 1:
                item = replace(item, labels=[Path(item.file).name])
            yield replace(item, position=self._position(item.position))


def _until_failure(reader: FileReader, resumable: bool = False) -> Iterator[Item]:
    """The rest of a file that is not waited for."""
    reader.failure = None
    try:
        yield from reader.read(resumable=resumable)
    except InputError as error:
        reader.failure = error
