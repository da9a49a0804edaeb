"""Array annotations. `stored/` gives the axes of each stored one."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
I64 = NDArray[np.int64]
Bools = NDArray[np.bool_]


def bytes_of(thing: Any) -> int:
    """The memory that the arrays in a tree of dataclasses, tuples and lists take."""
    if isinstance(thing, np.ndarray):
        return thing.nbytes
    if is_dataclass(thing):
        thing = [getattr(thing, field.name) for field in fields(thing) if field.init]
    return sum(map(bytes_of, thing)) if isinstance(thing, tuple | list) else 0
