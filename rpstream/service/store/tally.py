"""How many batches of each stream the spool has acknowledged since its mark. A spool that is cut short cannot tell.

It is written after the spool's sync and has none of its own. So it may lag after a power cut, and can never lead.
"""

import io
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

FILE_NAME = "tally.json"


class _Content(msgspec.Struct):
    salt: int  # the mark's, so that it counts for no other state of the database
    batches: dict[str, int]


class Tally:
    def __init__(self, state_dir: Path) -> None:
        self._path, self._content, self._size = state_dir / FILE_NAME, _Content(-1, Counter()), 0
        self._file: io.FileIO | None = None

    def stored(self, salt: int) -> Counter[str]:
        with suppress(OSError, msgspec.DecodeError, UnicodeError):
            if (content := msgspec.json.decode(self._path.read_bytes(), type=_Content)).salt == salt:
                return Counter(content.batches)
        return Counter()

    def add(self, salt: int, streams: Iterable[str]) -> None:
        if salt != self._content.salt:
            self._content = _Content(salt, {})
        for stream in streams:
            self._content.batches[stream] = self._content.batches.get(stream, 0) + 1
        text = msgspec.json.encode(self._content).ljust(self._size)  # in place, which is far quicker than a new file
        with suppress(OSError):
            self._file, self._size = self._file or io.FileIO(self._path, "w"), len(text)
            self._file.seek(0)
            self._file.write(text)

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
        self._file = None
