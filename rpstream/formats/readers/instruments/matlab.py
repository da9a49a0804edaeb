"""MATLAB files of versions 5 to 7, through scipy. Arrays inside structures count, as `outer/inner`."""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rpstream.formats.bytes.sizes import check_packing, check_whole_size
from rpstream.formats.job import Job
from rpstream.formats.readers.instruments.measurement import require, whole_size
from rpstream.formats.readers.instruments.named_arrays import Array, read_arrays
from rpstream.formats.records import Item

_HEADER_BYTES, _COMPRESSED = 128, 15
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_DEEPEST, _MOST_CELLS = 6, 64  # of structures in structures, and of a cell array that is looked into


def recognises(head: bytes) -> bool:
    return head[_HEADER_BYTES - 4 : _HEADER_BYTES] in _BYTE_ORDERS and head.startswith(b"MATLAB")


def read(path: Path, job: Job) -> Iterator[Item | None]:
    from scipy.io import loadmat

    _check_sizes(path)
    with path.open("rb") as file:
        variables = loadmat(file)
    found = (array for name, value in variables.items() if name[:2] != "__" for array in _arrays(name, value, 0))
    yield from read_arrays(list(found), job)


def _check_sizes(path: Path) -> None:
    """Each variable is unpacked whole, and says at its start how large it will be."""
    size, unpacked = whole_size(path), 0
    with path.open("rb") as file:
        tag = _BYTE_ORDERS[file.read(_HEADER_BYTES)[-4:]] + "II"
        while len(start := file.read(8)) == 8:
            kind, length = struct.unpack(tag, start)
            require(size, end := file.tell() + length)
            if kind == _COMPRESSED:
                length = struct.unpack(tag, zlib.decompressobj().decompress(file.read(min(length, 1024)), 8))[1]
            check_whole_size(unpacked := unpacked + length)
            file.seek(end, os.SEEK_SET)
    check_packing(unpacked, size)


def _arrays(name: str, value: Any, depth: int) -> Iterator[Array]:
    if not isinstance(value, np.ndarray) or depth > _DEEPEST:
        return
    if value.dtype.names:
        for field in value.dtype.names if value.size == 1 else ():
            yield from _arrays(f"{name}/{field}", value[field].flat[0], depth + 1)
        return
    if value.dtype.kind == "O":
        cells = list(value.flat)
        if not all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size <= 1 for cell in cells):
            for number, cell in enumerate(cells[:_MOST_CELLS], 1):
                yield from _arrays(f"{name}/{number}", cell, depth + 1)
            return
        value = np.array(["".join(cell.flat) for cell in cells], dtype=str)
    if value.dtype.kind in "fiuU":
        values = np.asarray(value).squeeze()
        yield Array(name, values.shape, values.dtype, values.__getitem__)
