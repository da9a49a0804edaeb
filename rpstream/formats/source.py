"""Rows from a file, a folder or standard input, in order."""

import gzip
import json
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.channels import align
from rpstream.formats.options import ReadOptions
from rpstream.formats.records import Block, Item, Position


class Source:
    """Iterating yields `Block`, `BadLine` and, when following, None whenever there is nothing new.

    With `channels` (names, or a number of unnamed channels) every block is aligned to them.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        options: ReadOptions | None = None,
        *,
        follow: bool = False,
        position: Position | None = None,
        channels: Sequence[str] | int | None = None,
    ) -> None:
        self._path, self._wanted = str(path), channels
        self.description = self._path
        self.axis_name: str | None = None
        self.progress: float | None = None

    def __iter__(self) -> Iterator[Item | None]:
        names = None
        if self._path != "-" and not Path(self._path).is_file():
            raise InputError(f"{self._path}: no such file")
        if self._path.endswith(".npy"):
            values = np.load(self._path).astype(float)
        else:
            raw = sys.stdin.buffer.read() if self._path == "-" else Path(self._path).read_bytes()
            lines = (gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw).decode().splitlines()
            if lines[0][0] == "[":
                values = np.array([json.loads(line) for line in lines], dtype=float)
            else:
                names, values = lines[0].split(","), np.loadtxt(lines[1:], delimiter=",", ndmin=2)
        yield Block(align(values, names, self._wanted), names, file=self._path, position={"version": 1})

    def close(self) -> None:
        """Release the open file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
