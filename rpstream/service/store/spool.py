"""Files that take rows with one write and one sync. SQLite would copy them three times, and rewrite pages beside them.

A segment is a run of frames: a checksum and a length, a header in MessagePack, and the rows that the header lists.
SQLite holds a `Mark`, and knows all that is before it. The frames after it are acknowledged changes that it has yet to
take in. Their checksums start from the mark's `salt`, so they count for no other state of the database.
"""

import errno
import io
import os
import secrets
import struct
import sys
import time
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from rpstream.service.store.change import Change, Positions

FOLDER = "spool"
SEGMENT_BYTES = 2**24  # moving one into SQLite holds up the writer for some 40 ms
MOST_SEGMENTS = 16  # as much as the row log may hold by default, so that rows are seldom moved
SEGMENT_SECONDS = 60.0  # after this its rows are moved, so that a copy of the database alone lacks little

_PREFIX = struct.Struct("<II")


class Mark(NamedTuple):
    segment: int  # 0 for none
    start: int
    salt: int


class Piece(msgspec.Struct, array_like=True):
    """The part of a change that a frame can hold. The order of the fields is part of the store's format."""

    stream: str
    record: str | None
    positions: Positions
    dtype: str = ""  # empty without rows
    cuts: Sequence[int] = ()
    checksum: int = 0
    size: int = 0
    content: memoryview = memoryview(b"")  # in a header, and for rows that stay in their segment, empty
    segment: int | None = None
    start: int = 0
    times: bytes = b""

    @classmethod
    def of(cls, change: Change) -> "Piece":
        if change.rows is None:
            return cls(change.stream, change.record, change.positions)
        dtype, content = change.rows.dtype.str, change.rows.data.cast("B")
        listed = dtype, change.cuts, checksum(dtype, content, change.times), len(content), content
        return cls(change.stream, change.record, change.positions, *listed, times=change.times)


class _Header(msgspec.Struct, array_like=True):
    running_time: float
    counts: bool  # False where the frame only holds rows for a transaction that follows it
    pieces: list[Piece]


def checksum(dtype: str, content: bytes | memoryview, times: bytes = b"") -> int:
    return zlib.crc32(times, zlib.crc32(content, zlib.crc32(dtype.encode())))


class Spool:
    """Only `read` is for other threads than the writer's."""

    def __init__(self, state_dir: Path, mark: Mark) -> None:
        self._folder, self.mark, self._end = state_dir / FOLDER, mark, 0
        self._file: io.FileIO | None = None
        names = (path.name for path in self._folder.glob("*"))
        self._born = {int(name): time.monotonic() for name in names if name.isascii() and name.isdigit()}

    @property
    def segments(self) -> Collection[int]:
        return self._born

    @property
    def has_room(self) -> bool:
        return self._file is not None and self._end < SEGMENT_BYTES

    def append(self, pieces: list[Piece], running_time: float, counts: bool) -> None:
        """Once it returns, they are on disk, and each knows where. After an error, it has no room until `go_on`."""
        assert self._file
        bare = [msgspec.structs.replace(piece, content=memoryview(b"")) for piece in pieces]
        header = msgspec.msgpack.encode(_Header(running_time, counts, bare))
        opening = _PREFIX.pack(zlib.crc32(header, self.mark.salt), len(header)) + header
        try:
            _write_and_sync(self._file, [memoryview(opening), *(piece.content for piece in pieces if piece.size)])
        except OSError:
            with suppress(OSError):
                self._file.truncate(self._end)  # they will be refused, so they must not be found after a kill
            self.close()
            raise
        self._end = _place(pieces, self.mark.segment, self._end + len(opening))

    def unsettled(self) -> Iterator[tuple[float, list[Piece]]]:
        """Each frame after the mark, with its running time, as far as they are whole."""
        if self.mark.segment not in self._born:
            return
        content, at = self.read(self.mark.segment, 0, -1), self.mark.start
        while at + _PREFIX.size <= len(content):
            expected, length = _PREFIX.unpack_from(content, at)
            text = content[at + _PREFIX.size : at + _PREFIX.size + length]
            if not text or zlib.crc32(text, self.mark.salt) != expected:
                return
            header = msgspec.msgpack.decode(text, type=_Header)
            at = _place(header.pieces, self.mark.segment, at + _PREFIX.size + length)
            for piece in header.pieces:
                piece.content = memoryview(content)[piece.start : piece.start + piece.size]
                if checksum(piece.dtype, piece.content, piece.times) != piece.checksum:
                    return
            if header.counts:
                yield header.running_time, header.pieces

    def read(self, segment: int, start: int, size: int) -> bytes:
        with (self._folder / str(segment)).open("rb") as file:
            file.seek(start)
            return file.read(size)

    def next_mark(self, ending: bool) -> Mark:
        """For a transaction that takes in all so far. Once that is committed, call `go_on`."""
        salt = secrets.randbits(32)
        if ending:
            return Mark(0, 0, salt)
        if self.has_room and not (self._end and self._is_old(self.mark.segment)):
            return Mark(self.mark.segment, self._end, salt)
        segment = 1 + secrets.randbits(62)  # never the name of one that a backup of the database refers to
        if not self._folder.is_dir():
            self._folder.mkdir()
            _sync_folder(self._folder.parent)
        (self._folder / str(segment)).touch()
        self._born[segment] = time.monotonic()
        _sync_folder(self._folder)
        return Mark(segment, 0, salt)

    def go_on(self, mark: Mark) -> None:
        if mark.segment != self.mark.segment:
            self.close()
            with suppress(OSError):  # without it, all goes to SQLite
                self._file = io.FileIO(self._folder / str(mark.segment), "r+") if mark.segment else None
        self.mark, self._end = mark, mark.start

    def overdue(self, mark: Mark) -> list[int]:
        """The segments whose rows should move into SQLite, oldest first."""
        closed = [segment for segment in self._born if segment != mark.segment]
        surplus = len(closed) - MOST_SEGMENTS if mark.segment else len(closed)
        return [segment for index, segment in enumerate(closed) if index < surplus or self._is_old(segment)]

    def keep_only(self, segments: Collection[int]) -> None:
        for segment in [segment for segment in self._born if segment not in segments and segment != self.mark.segment]:
            with suppress(OSError):  # the next transaction tries again
                (self._folder / str(segment)).unlink(missing_ok=True)
                del self._born[segment]

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
        self._file = None

    def _is_old(self, segment: int) -> bool:
        return time.monotonic() - self._born[segment] > SEGMENT_SECONDS


def _place(pieces: list[Piece], segment: int, start: int) -> int:
    for piece in pieces:
        piece.segment, piece.start, start = segment, start, start + piece.size
    return start


def _write_and_sync(file: io.FileIO, parts: list[memoryview]) -> None:
    written = os.writev(file.fileno(), parts) if hasattr(os, "writev") else file.write(b"".join(parts))
    if written != sum(map(len, parts)):
        raise OSError(errno.ENOSPC, "only a part of the rows could be written")
    if sys.platform == "darwin":  # where fsync stops short of the disk
        import fcntl

        fcntl.fcntl(file, fcntl.F_FULLFSYNC)
    else:
        getattr(os, "fdatasync", os.fsync)(file.fileno())


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":  # Windows cannot open a folder, and journals a new name itself
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
