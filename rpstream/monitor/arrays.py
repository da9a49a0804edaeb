"""Array annotations, and what is done to records of arrays. `stored/` gives the axes of each stored one."""

from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
I64 = NDArray[np.int64]
Bools = NDArray[np.bool_]


def aligned(array: np.ndarray) -> np.ndarray:
    """A copy that starts on a cache line. Reading across two lines takes twice as long."""
    room = np.empty(array.nbytes + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][: array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def widened(array: np.ndarray, d: int, value: float = 0) -> np.ndarray:
    """With `d` channels along the last axis, and `value` in the new ones."""
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, d - array.shape[-1])], constant_values=value)


def copy_channels(wider: Iterable[Any], narrower: Iterable[Any]) -> None:
    """From each array of one record into the first channels of the other's."""
    for target, source in zip(wider, narrower, strict=True):
        target[..., : source.shape[-1]] = source


def put_rows(whole: Iterable[Any], places: Any, part: Iterable[Any]) -> None:
    """From each array of one record into some rows of the other's."""
    for target, source in zip(whole, part, strict=True):
        target[places] = source


def bytes_of(thing: Any) -> int:
    """The memory that the arrays in a tree of dataclasses, tuples and lists take."""
    total, waiting = 0, [thing]
    for part in waiting:
        if type(part) is np.ndarray:
            total += part.nbytes
        elif isinstance(part, (tuple, list)):
            waiting += part
        elif names := _own_fields(part.__class__):
            waiting += [getattr(part, name) for name in names]
    return total


@cache
def _own_fields(kind: type) -> list[str]:
    return [field.name for field in fields(kind) if field.init] if is_dataclass(kind) else []
