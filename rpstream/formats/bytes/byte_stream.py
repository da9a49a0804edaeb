"""The bytes of a file or pipe, unpacked if they are gzip."""

import gzip
import io
import os
import queue
import stat
import sys
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, cast

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import BLOCK_BYTES, check_packing, check_whole_size

_HEAD_BYTES = 4096
_PIPE_PIECE_BYTES = 2**16


class Damaged(InputError):
    """The bytes end early or are corrupt. What came before is good."""


class Pipe:
    """A pipe that can be asked whether it has bytes. A thread reads it, because Windows cannot `select` on one."""

    def __init__(self, read: Callable[[int], bytes], wait: float) -> None:
        self._pieces: queue.Queue[bytes] = queue.Queue(maxsize=32)
        self._next: bytes | None = None  # b"" is the end
        self._wait, self._count, self._closed = wait, 0, False
        threading.Thread(target=self._pump, args=(read,), daemon=True).start()

    def _pump(self, read: Callable[[int], bytes]) -> None:
        try:
            while not self._closed and (piece := read(_PIPE_PIECE_BYTES)):
                self._pieces.put(piece)
        except OSError:
            pass  # a terminal that was hung up has ended like any other input
        finally:
            self._pieces.put(b"")

    def ready(self, wait: float | None = None) -> bool:
        if self._next is None:
            try:
                self._next = self._pieces.get(timeout=self._wait if wait is None else wait)
            except queue.Empty:
                return False
        return True

    def peek(self, size: int) -> bytes:
        while not self.ready(0.5):  # short waits let Ctrl-C through on Windows
            pass
        return (self._next or b"")[:size]

    def read(self, size: int) -> bytes:
        """What has arrived, up to `size` bytes. Waits for the first byte only."""
        self.peek(1)
        taken = bytearray()
        while len(taken) < size and self.ready(0) and self._next:
            room = size - len(taken)
            taken += self._next[:room]
            self._next = self._next[room:] or None
        self._count += len(taken)
        return bytes(taken)

    def tell(self) -> int:
        return self._count

    def close(self) -> None:
        self._closed = True
        while not self._pieces.empty():
            self._pieces.get_nowait()


def open_pipe(path: str, wait: float) -> Pipe | None:
    """A `Pipe` for "-", a named pipe or a device, else None. Its `ready` waits up to `wait` seconds."""
    if path != "-":
        try:
            mode = Path(path).stat().st_mode
        except OSError:
            return None
        if stat.S_ISREG(mode) or stat.S_ISDIR(mode):
            return None
        return Pipe(_opening_reader(Path(path)), wait)
    if sys.stdin is None:
        raise InputError("it is closed")
    try:
        descriptor = sys.stdin.fileno()
    except (OSError, ValueError):
        return Pipe(sys.stdin.buffer.read, wait)
    return Pipe(lambda size: os.read(descriptor, size), wait)  # a thread inside sys.stdin would block the exit


def _opening_reader(path: Path) -> Callable[[int], bytes]:
    """Opens on the first read, because opening a named pipe waits for its writer."""
    opened: list[io.FileIO] = []

    def read(size: int) -> bytes:
        if not opened:
            opened.append(path.open("rb", buffering=0))
        if not (piece := opened[0].read(size)):
            opened[0].close()
        return piece

    return read


class ByteStream:
    """Pieces of an open file or pipe. `head` is its first bytes, for telling the format."""

    def __init__(self, source: IO[bytes] | Pipe, size: int | None = None) -> None:
        self.is_pipe, self._size = isinstance(source, Pipe), size
        if isinstance(source, Pipe):
            magic = source.peek(2)
        else:
            self._size = source.seek(0, os.SEEK_END) if size is None else size
            source.seek(0)
            magic = source.read(2)
            source.seek(0)
        self.is_packed = magic == b"\x1f\x8b"
        self._raw = cast(Any, source)
        self._file: Any = gzip.GzipFile(fileobj=self._raw, mode="rb") if self.is_packed else self._raw
        self._damage: Damaged | None = None
        self._ahead = b""
        self.head = self._ahead = self.read(_HEAD_BYTES)

    @property
    def progress(self) -> float | None:
        return min(1.0, self._raw.tell() / self._size) if self._size else None

    def ready(self) -> bool:
        return not self.is_pipe or self.is_packed or bool(self._ahead) or self._raw.ready()

    def read(self, size: int = BLOCK_BYTES) -> bytes:
        """Up to `size` bytes, and none only at the end."""
        piece, self._ahead = self._ahead[:size], self._ahead[size:]
        if piece and (self.is_pipe or self._damage):
            return piece
        if self.is_packed:
            return self._unpack(piece, size)
        return piece + self._file.read(size - len(piece))

    def _unpack(self, start: bytes, size: int) -> bytes:
        taken = bytearray(start)
        try:
            while not self._damage and len(taken) < size and (piece := self._file.read1(size - len(taken))):
                taken += piece
        except (EOFError, zlib.error, gzip.BadGzipFile):
            self._damage = Damaged("the gzip data is cut short or damaged")
        if self._damage and not taken:
            raise self._damage
        check_packing(self._file.tell() if not self._damage else 0, self._raw.tell())
        return bytes(taken)

    def read_exactly(self, size: int) -> bytes:
        """`size` bytes, or fewer at the end."""
        pieces = []
        while size > 0 and (piece := self.read(min(size, BLOCK_BYTES))):
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)

    def seek(self, offset: int) -> None:
        self._ahead, self._damage = b"", None
        try:
            self._file.seek(offset)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise Damaged("the gzip data is cut short or damaged") from None

    def random_access(self) -> IO[bytes]:
        """The content as a file that can seek cheaply, for formats whose index is at the end."""
        if not self.is_pipe and not self.is_packed:
            self.seek(0)
            return self._raw
        copy = io.BytesIO()
        while piece := self.read():
            copy.write(piece)
            check_whole_size(copy.tell())
        copy.seek(0)
        return copy
