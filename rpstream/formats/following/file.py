"""One file, read from a position, as often as it grows or is replaced.

It is open only while it is being read, so that on Windows its writer can still rename it.
"""

import os
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rpstream.errors import InputError
from rpstream.formats.bytes.byte_stream import ByteStream
from rpstream.formats.following.expected import Expected, with_batches
from rpstream.formats.job import Findings, Job, Unfinished, Writing
from rpstream.formats.options import ReadOptions
from rpstream.formats.positions import VERSION, Replaced, count_rows
from rpstream.formats.readers.detect import read_stream
from rpstream.formats.records import Block, Item, NoRows, Position

SETTLE_SECONDS = 1.0  # a file that has stood still this long has a writer that has paused
LIVE_SECONDS = 300  # a writer that buffers may leave half a line for minutes
_MOST_ROTATED = 8


class Signature(NamedTuple):
    time: int
    size: int
    inode: int


def signature_of(path: Path) -> Signature | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return Signature(status.st_mtime_ns, status.st_size, status.st_ino)


class FileReader:
    def __init__(self, path: Path, options: ReadOptions, expected: Expected, position: Position) -> None:
        self.path, self._options, self._expected = path, options, expected
        self.position: Position = {key: value for key, value in position.items() if key != "folder"}
        self.findings = Findings()
        self.progress: float | None = None
        self.failure: InputError | None = None  # of the last poll
        self.rotated: Path | None = None  # where the file went when another took its name
        self.drained: deque[Signature] = deque(maxlen=4 * _MOST_ROTATED)  # the rotated files that were read
        self.read_as: Signature | None = None  # the file as the last pass found it
        self._seen: tuple[Signature | None, ...] = ()
        self._seen_at = 0.0
        self._polled_as: Writing | None = None

    @property
    def held_line(self) -> int | None:
        return self.findings.held_line

    def notice(self, signature: Signature | None, moment: float) -> None:
        """Count the time that the file has stood still from an earlier look at it."""
        self._seen, self._seen_at = (signature, None), moment

    def still_for(self) -> float:
        """Seconds since the file was seen to change, by our clock: that of a network share may differ."""
        seen = signature_of(self.path), signature_of(self.rotated) if self.rotated else None
        if seen != self._seen:
            self._seen, self._seen_at, self._polled_as = seen, time.monotonic(), None
        return time.monotonic() - self._seen_at

    def poll(self, patience: float = 1) -> Iterator[Item]:
        """What is new, at the cost of one `stat` if nothing is. Sets `failure` rather than raise."""
        writing = Writing.PAUSED if self.still_for() >= patience * SETTLE_SECONDS else Writing.ACTIVE
        if writing is self._polled_as:
            return
        self._polled_as, self.failure, read_as = writing, None, self.read_as
        try:
            yield from self.read(writing)
        except Unfinished:
            self.read_as = read_as
        except InputError as error:
            self.failure = error
            if isinstance(error.__cause__, PermissionError):  # Windows: the writer has it locked for now
                self._polled_as = None

    def read(self, writing: Writing = Writing.DONE, *, resumable: bool = False) -> Iterator[Item]:
        """The items after `position`, which advances with them. An `InputError` does not name the file."""
        self.read_as = is_present = signature_of(self.path)
        is_live = resumable and is_present is not None and abs(time.time() - is_present.time / 1e9) < LIVE_SECONDS
        try:
            if is_present:
                yield from self._read(self.path, writing, self.position, is_live)
                self.rotated = None
                return
        except Replaced:
            pass
        if "lines" in self.position and self.position.get("file") == self.path.name:
            has_successor = bool(is_present and is_present.size)
            yield from self._read_rotated(Writing.DONE if has_successor else writing)
        if is_present or writing is Writing.DONE:
            yield from self._read(self.path, writing, {}, is_live)

    def _read_rotated(self, writing: Writing) -> Iterator[Item]:
        """The rest of the old file, if it is still in the folder as log.csv.1, log-0412.csv, log.1.gz or the like."""
        stem = self.path.name.partition(".")[0]
        try:
            names = [name for name in os.listdir(self.path.parent) if stem in name and name != self.path.name]  # noqa: PTH208
        except OSError:
            return
        paths = filter(Path.is_file, map(self.path.with_name, names))
        signatures = {path: found for path in paths if (found := signature_of(path))}
        for path in sorted(signatures, key=signatures.__getitem__, reverse=True)[:_MOST_ROTATED]:
            try:
                yield from self._read(path, writing, self.position)
            except (Replaced, Unfinished, InputError):
                continue
            self.rotated, self._seen = path, (*self._seen[:1], signatures[path])
            self.drained.append(signatures[path])
            return

    def _read(self, path: Path, writing: Writing, position: Position, is_live: bool = False) -> Iterator[Item]:
        self.findings.held_line = None
        try:
            with path.open("rb", buffering=0) as file:
                stream = ByteStream(file)
                holds = is_live and not stream.is_packed
                job = Job(self._options, self.findings, writing, position.get("lines"), self._expected.names, holds)
                job = replace(job, long=position.get("long"), other_dates=self._expected.other_files_date_order)
                job = replace(job, takes_late_tags=self._expected.tags_may_change)
                for item in count_rows(read_stream(stream, job), position.get("rows")):
                    assert item is not None  # only a pipe pauses
                    fitted = item
                    if isinstance(item, Block):
                        fitted = self._expected.fit(with_batches(item, self._options, self.path.name))
                        self._expected.date_order = self.findings.date_order or self._expected.date_order
                    self.position = {"version": VERSION, "file": self.path.name, **item.position}
                    self.progress, position = stream.progress, {}
                    yield replace(fitted, file=str(path), position=self.position)
        except OSError as error:
            raise InputError(error.strerror or str(error)) from error
        except NoRows:
            if "rows" in position:
                raise Replaced from None
            raise
