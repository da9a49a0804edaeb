"""Columns of cells as arrays of UTF-8 bytes. A long table has too many cells to make a Python string of each."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rpstream.formats.records import Floats

Bytes: TypeAlias = NDArray[np.bytes_]  # contiguous, and a multiple of 8 wide

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_EXACT_DIGITS = 15  # so many fit a float exactly, and one division by a power of ten then rounds correctly
_POWERS = np.array([float(10**power) for power in range(_EXACT_DIGITS + 1)])


def is_bytes(cells: Any) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind == "S"


def as_bytes(cells: Iterable[str]) -> Bytes:
    packed = np.array([cell.encode(errors="replace") for cell in cells], dtype="S")
    return packed.astype(f"S{packed.itemsize // 8 * 8 + 8}")


def texts_of(cells: Bytes) -> list[str]:
    return [cell.decode(errors="replace") for cell in cells.tolist()]


def characters(cells: Bytes) -> NDArray[np.uint8]:
    """A view, with a row for each cell."""
    return cells.view(np.uint8).reshape(len(cells), cells.itemsize)


def distinct_cells(cells: Bytes) -> tuple[Bytes, NDArray[np.intp]]:
    """The distinct cells in the order that they first come, and each cell's place among them.

    >>> distinct_cells(np.array([b"b", b"b", b"a", b"b"], "S8"))
    (array([b'b', b'a'], dtype='|S8'), array([0, 0, 1, 0]))
    """
    words = cells.view(np.uint64).reshape(len(cells), cells.itemsize // 8)
    hashes = words[:, 0].copy()
    for word in words.T[1:]:
        hashes = (hashes ^ hashes >> np.uint64(29)) * _MIXER + word
    firsts, places = _first_places(hashes)
    if not np.array_equal(words.take(firsts[places], axis=0), words):  # two cells share a hash
        firsts, places = _first_places(cells)
    return cells[firsts], places


def _first_places(keys: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    heads = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))  # equal cells mostly come in runs
    _, firsts, places = np.unique(keys[heads], return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    places = np.argsort(order)[places]
    return heads[firsts[order]], places if len(heads) == len(keys) else places.repeat(np.diff(heads, append=len(keys)))


def plain_numbers(cells: Bytes, decimal: str) -> tuple[Floats, NDArray[np.bool_]]:
    """The numbers, and which cells are plain enough for them to be right: a sign, some digits and a decimal mark."""
    table = characters(cells)
    is_negative, is_plain = table[:, 0] == ord("-"), np.ones(len(cells), dtype=bool)
    whole = np.zeros(len(cells))
    digits, decimals, marks = np.zeros((3, len(cells)), dtype=np.uint8)
    for place in range(min(cells.itemsize, _EXACT_DIGITS + 3)):
        column = np.ascontiguousarray(table[:, place])
        if not column.any():
            break
        digit = column - np.uint8(ord("0"))
        is_digit, is_mark = digit < 10, column == ord(decimal)
        is_plain &= is_digit | is_mark | (column == 0 if place else is_negative)
        whole *= is_digit * np.uint8(9) + np.uint8(1)
        whole += digit * is_digit
        digits += is_digit
        decimals += is_digit & (marks > 0)
        marks += is_mark
    is_plain &= (digits > 0) & (digits <= _EXACT_DIGITS) & (marks <= 1)
    whole /= _POWERS.take(decimals, mode="clip")
    return np.where(is_negative, -whole, whole), is_plain
