"""Files that take rows with one write and one sync. SQLite would copy them three times, and rewrite pages beside them.

A segment is a run of frames: a checksum and a length, a header in MessagePack, and the rows that the header lists.
SQLite holds a `Mark`, and knows all that is before it. The frames after it are acknowledged changes that it has yet to
take in. Their checksums start from the mark's `salt`, so they count for no other state of the database.
"""

import errno
import io
import os
import secrets
import shutil
import struct
import sys
import time
import zlib
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from rpstream.service.store.change import Change, Positions
from rpstream.service.store.tally import Tally

FOLDER = "spool"
SEGMENT_BYTES = 2**24  # moving one into SQLite holds up the writer for some 40 ms
MOST_SEGMENTS = 16  # as much as the row log may hold by default, so that rows are seldom moved
SEGMENT_SECONDS = 60.0  # after this its rows are moved, so that a copy of the database alone lacks little
# Rows leave the spool through SQLite's log and its file, and a disk that the spool has filled has room for neither.
DISK_SHARE = 1 / 8  # of the space that is free or the spool's own
SMALLEST_ALLOWANCE = 2**20  # bytes; with less, all goes to SQLite, which uses its own space again

_PREFIX = struct.Struct("<II")
_HEADER_START = b"\x93\xcb"  # MessagePack for a list of three, the first a float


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
        self._tally, self.allowance = Tally(state_dir), sys.maxsize  # bytes
        names = (path.name for path in self._folder.glob("*"))
        self._born = {int(name): time.monotonic() for name in names if name.isascii() and name.isdigit()}
        self._measure()

    @property
    def segments(self) -> Collection[int]:
        return self._born

    @property
    def has_room(self) -> bool:
        return self._file is not None and self._end < self._segment_bytes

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
        if counts:
            self._tally.add(self.mark.salt, (piece.stream for piece in pieces))

    def unsettled(self) -> tuple[list[tuple[float, list[Piece]]], set[str]]:
        """Each whole frame after the mark with its running time, and the streams that have lost acknowledged ones.

        Only the last write can be torn by a power cut. So a broken frame with a whole one after it was acknowledged.
        """
        content = self.read(self.mark.segment, 0, -1) if self.mark.segment in self._born else b""
        frames, at, owed = list[tuple[float, list[Piece]]](), self.mark.start, self._tally.stored(self.mark.salt)
        lost, is_broken, suspects = set[str](), False, set[str]()
        while 0 <= at < len(content):
            if (found := self._frame_at(content, at)) is None:
                is_broken, at = True, content.find(_HEADER_START, at + _PREFIX.size + 1) - _PREFIX.size
                continue
            header, at = found
            streams = [piece.stream for piece in header.pieces] if header.counts else []
            if is_broken and not owed:  # with no tally, and perhaps no header, the next frame's are the best guess
                lost |= suspects or {piece.stream for piece in header.pieces}
            is_broken = any(checksum(p.dtype, p.content, p.times) != p.checksum for p in header.pieces)
            suspects = set(streams) if is_broken else set()
            if streams and not is_broken:
                frames.append((header.running_time, header.pieces))
        return frames, lost | set(owed - Counter(piece.stream for _, pieces in frames for piece in pieces))

    def _frame_at(self, content: bytes, at: int) -> tuple[_Header, int] | None:
        """Its header, whose pieces have their rows, and where it ends."""
        start = at + _PREFIX.size
        expected, length = _PREFIX.unpack_from(content, at) if start <= len(content) else (0, 0)
        text = memoryview(content)[start : start + length]
        if not 0 < len(text) == length or zlib.crc32(text, self.mark.salt) != expected:
            return None
        header = msgspec.msgpack.decode(text, type=_Header)
        end = _place(header.pieces, self.mark.segment, start + length)
        for piece in header.pieces:
            piece.content = memoryview(content)[piece.start : piece.start + piece.size]
        return header, end

    def read(self, segment: int, start: int, size: int) -> bytes:
        with (self._folder / str(segment)).open("rb") as file:
            file.seek(start)
            return file.read(size)

    def next_mark(self, ending: bool) -> Mark:
        """For a transaction that takes in all so far. Once that is committed, call `go_on`."""
        salt = secrets.randbits(32)
        self._measure()
        if ending or self.allowance < SMALLEST_ALLOWANCE:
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
        surplus = (
            len(closed) - min(MOST_SEGMENTS, self.allowance // self._segment_bytes - 1) if mark.segment else len(closed)
        )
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
        self._tally.close()

    @property
    def _segment_bytes(self) -> int:
        return max(min(SEGMENT_BYTES, self.allowance // 2), 1)

    def _measure(self) -> None:
        with suppress(OSError):
            free = shutil.disk_usage(self._folder.parent).free
            if free * DISK_SHARE < (MOST_SEGMENTS + 1) * SEGMENT_BYTES:  # or its own size makes no difference
                free += sum(path.stat().st_size for path in self._folder.glob("*"))
            self.allowance = int(free * DISK_SHARE)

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
