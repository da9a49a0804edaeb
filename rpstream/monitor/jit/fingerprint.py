"""All that a kernel's machine code follows from: its own code, the kernels that it calls, and their constants.

It is read from memory. The files may have been upgraded under a process that still runs the old code.
"""

import enum
import hashlib
import sys
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from rpstream.monitor.jit import arguments, compiler, lanes
from rpstream.monitor.jit.signatures import name_of

_LIBRARIES = {"numpy", "numba", "llvmlite", *sys.stdlib_module_names}  # their versions stand for their contents
_TOOLS = sys.version_info[:3], np.__version__, numba.__version__, llvmlite.__version__
_COMPILER = [hashlib.sha256(Path(str(part.__file__)).read_bytes()).hexdigest() for part in (arguments, compiler, lanes)]


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@cache
def fingerprint(kernel: Any) -> str:
    """Raises TypeError if the kernel uses something in which a change could go unseen."""
    options = sorted((name, _describe(value)) for name, value in kernel.targetoptions.items())
    return digest(_TOOLS, _COMPILER, options, _describe(kernel.py_func))


def used_by(function: FunctionType) -> list[Any]:
    """The globals that a function names, also through a module of ours, and what it has closed over."""
    names = _names_in(function.__code__)
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    opened = set()
    for value in used:  # which grows
        if isinstance(value, ModuleType) and not _is_library(value.__name__) and value not in opened:
            opened.add(value)
            used += [vars(value)[name] for name in names if name in vars(value)]
    return used


def _names_in(code: CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for part in code.co_consts if isinstance(part, CodeType) for name in _names_in(part)),
    ]


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _describe(value: Any) -> Any:
    if hasattr(value, "py_func"):
        return fingerprint(value)
    if hasattr(value, "_defn"):  # an intrinsic
        return None if value._defn.__module__ == lanes.__name__ else _describe(value._defn)
    if isinstance(value, FunctionType) and not _is_library(value.__module__):
        return name_of(value), _describe((value.__code__, value.__defaults__, *used_by(value)))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, value.co_argcount, _describe(value.co_consts)
    if isinstance(value, tuple):
        return getattr(value, "_fields", None), [_describe(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray | np.generic):
        return str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, enum.EnumType):
        return name_of(value), repr(value.__members__)
    if isinstance(value, type) and hasattr(value, "_fields"):
        return name_of(value), value._fields, repr(getattr(value, "_field_defaults", None))
    if value is None or value is ... or isinstance(value, int | float | str | bytes | range | slice | enum.Enum):
        return repr(value)
    if isinstance(value, ModuleType):
        return value.__name__
    if _is_library(getattr(value, "__module__", "")) and hasattr(value, "__name__"):
        return value.__module__, value.__name__
    raise TypeError(f"a kernel uses {value!r}, which cannot be fingerprinted")
