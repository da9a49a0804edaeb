"""Array annotations. `stored/` gives the axes of each stored one."""

from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
I64 = NDArray[np.int64]
Bools = NDArray[np.bool_]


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
