"""MATLAB files of versions 4 to 7, through scipy. Arrays inside structures count, as `outer/inner`."""

import os
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.formats.bytes.sizes import check_packing, check_whole_size
from rpstream.formats.cells import series
from rpstream.formats.job import Job
from rpstream.formats.readers.instruments.measurement import require, whole_size
from rpstream.formats.readers.instruments.named_arrays import Array, check_count, read_arrays
from rpstream.formats.records import Item

_HEADER_BYTES, _COMPRESSED = 128, 15
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_DEEPEST = 6  # of structures in structures
_MOST_COLUMNS = 64  # of a cell array of vectors; more are spectra, each a row
_LONGEST_NAME = 64


def recognises(head: bytes) -> bool:
    has_header = head[_HEADER_BYTES - 4 : _HEADER_BYTES] in _BYTE_ORDERS and head.startswith(b"MATLAB")
    return has_header or _is_version_4(head)


def _is_version_4(head: bytes) -> bool:
    """It starts with its first matrix: a type in four decimal digits, the shape, a flag and a name."""
    for order, machine in ("<0", ">1") if len(head) > 20 else ():
        kind, rows, columns, is_complex, length = struct.unpack_from(f"{order}5I", head)
        is_sound = max(rows, columns) < 2**31 and is_complex < 2 and 1 < length <= _LONGEST_NAME
        if is_sound and re.fullmatch(f"{machine}0[0-5][0-2]", f"{kind:04}"):
            return re.fullmatch(rb"[A-Za-z][ -~]*\0+", head[20 : 20 + length]) is not None
    return False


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
        if _is_version_4(header := file.read(_HEADER_BYTES)):  # which packs nothing
            return
        tag = _BYTE_ORDERS[header[-4:]] + "II"
        while len(start := file.read(8)) == 8:
            kind, length = struct.unpack(tag, start)
            require(size, end := file.tell() + length)
            if kind == _COMPRESSED:
                length = struct.unpack(tag, zlib.decompressobj().decompress(file.read(min(length, 1024)), 8))[1]
            check_whole_size(unpacked := unpacked + length)
            file.seek(end, os.SEEK_SET)
    check_packing(unpacked, size)


def _arrays(name: str, value: Any, depth: int) -> Iterator[Array]:
    if not isinstance(value, np.ndarray) or depth > _DEEPEST or not value.size:
        return
    if value.dtype.names and value.size > 1:
        yield from _field_arrays(name, list(value.flat), depth)
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _arrays(f"{name}/{field}", value[field].flat[0], depth + 1)
    elif value.dtype.kind == "O":
        cells = list(value.flat)
        if all(map(_is_plain, cells)):
            yield from cell_arrays(name, cells)
        elif all(_is_structure(cell) and cell.dtype == cells[0].dtype for cell in cells) and len(cells) > 1:
            yield from _field_arrays(name, [cell.flat[0] for cell in cells], depth)
        else:
            check_count(len(cells))
            for number, cell in enumerate(cells, 1):
                yield from _arrays(f"{name}/{number}", cell, depth + 1)
    elif _is_plain(value):
        yield _array(name, value)


def _is_plain(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiuU"


def _is_structure(value: Any) -> bool:
    return isinstance(value, np.ndarray) and bool(value.dtype.names) and value.size == 1


def _array(name: str, value: NDArray[Any]) -> Array:
    values = np.asarray(value).squeeze()
    return Array(name, values.shape, values.dtype, values.__getitem__)


def _field_arrays(name: str, structures: list[Any], depth: int) -> Iterator[Array]:
    for field in structures[0].dtype.names if depth <= _DEEPEST else ():
        values = [structure[field] for structure in structures]
        if all(map(_is_plain, values)):
            yield from field_arrays(f"{name}/{field}", values)
        elif all(_is_structure(value) and value.dtype == values[0].dtype for value in values):
            yield from _field_arrays(f"{name}/{field}", [value.flat[0] for value in values], depth + 1)


def field_arrays(name: str, values: list[NDArray[Any]]) -> Iterator[Array]:
    """One field of an array of structures, with a row for each. A vector that they all have, as an axis, comes once."""
    filled = [value.squeeze() for value in values if value.size]
    if not filled:
        return
    if all(value.dtype.kind == "U" and not value.ndim for value in filled):
        yield _array(name, np.array(["".join(value.flat) for value in values]))
    elif any(value.dtype.kind == "U" or value.ndim > 1 or value.shape != filled[0].shape for value in filled):
        check_count(len(values))
        group, _, title = name.rpartition("/")
        yield from (_array(f"{group}/{number}/{title}", value) for number, value in enumerate(values, 1))
    elif (
        filled[0].ndim
        and series.runs_one_way(filled[0].astype(float))
        and all(np.array_equal(value, filled[0]) for value in filled)
    ):
        yield _array(name, filled[0])
    else:
        check_whole_size(8 * len(values) * filled[0].size)
        absent = np.full(filled[0].shape, np.nan)
        yield _array(name, np.array([value.squeeze() if value.size else absent for value in values]))


def cell_arrays(name: str, cells: list[NDArray[Any]]) -> Iterator[Array]:
    if len(cells) > _MOST_COLUMNS or all(cell.dtype.kind == "U" and cell.size <= 1 for cell in cells):
        yield from field_arrays(name, cells)
    else:
        yield from (_array(f"{name}/{number}", cell) for number, cell in enumerate(cells, 1))
