"""How the kernels are compiled and cached."""

import contextlib
import hashlib
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event

Function = TypeVar("Function", bound=Callable[..., Any])

# Arithmetic is not reordered or fused: a kernel would round one way when just compiled, another when cached.
_FINITE = {"nnan", "ninf", "nsz"}


def kernel(function: Function) -> Function:
    """Compile without the GIL and with IEEE arithmetic, so that NaN may stand for a missing cell."""
    return _compile(function, fastmath=False, _nrt=True, nogil=True)


def finite_kernel(function: Function) -> Function:
    """Compile for finite numbers only, which lets minima and maxima vectorise."""
    return _compile(function, fastmath=_FINITE, _nrt=True, nogil=True)


def lean_kernel(function: Function) -> Function:
    """A short kernel that makes and returns no array. It counts no references, which is much of a narrow row's time.

    It keeps the GIL, since handing that to another thread and back would take longer than the work.
    """
    return _compile(function, fastmath=False, _nrt=False)


def lean_finite_kernel(function: Function) -> Function:
    return _compile(function, fastmath=_FINITE, _nrt=False)


def long_lean_kernel(function: Function) -> Function:
    """A lean kernel that lets other threads run."""
    return _compile(function, fastmath=False, _nrt=False, nogil=True)


def inner_kernel(function: Function) -> Function:
    """A lean kernel that only other kernels may call. It has no entry from Python, which halves its time to compile."""
    return _compile_inner(function, fastmath=False)


def inner_finite_kernel(function: Function) -> Function:
    return _compile_inner(function, fastmath=_FINITE)


def _compile_inner(function: Function, **options: Any) -> Function:
    """It is cached as a part of its callers, and inlined: a call would copy seven words for each of its arrays."""
    options |= {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


class Direct:
    """Calls a kernel without looking at the types again, which for forty arrays takes longer than a narrow row does.

    Only for arguments that the monitor makes itself. The tests set `checking`, and so hold that none changes its type.
    """

    checking = False

    def __init__(self, function: Any) -> None:
        self._kernel = function
        self.call: Callable[..., Any] = self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        result = self._kernel(*arguments)
        compiled = list(self._kernel.overloads.values())
        if self.checking and len(compiled) > 1:
            raise TypeError(f"{self._kernel.__name__} has been given two kinds of arguments: {self._kernel.signatures}")
        if not self.checking and len(compiled) == 1:
            self.call = compiled[0].entry_point
        return result


def _compile(function: Function, **options: Any) -> Function:
    options["no_cfunc_wrapper"] = True
    compiled = numba.njit(error_model="numpy", **options)(function)
    with contextlib.suppress(RuntimeError):  # no folder can hold the cache
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


class _Cache(caching.FunctionCache):
    """numba's own cache misses a change in another file, and raises for ever once a power cut has damaged it."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), _fingerprint(self._py_func))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # damage can raise nearly anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk or a damaged index costs only the next start's time
            super().save_overload(sig, data)


@cache
def _fingerprint(function: types.FunctionType) -> str:
    """A digest of the source of this kernel and of all those that it calls, with every constant that they use."""
    names = function.__code__.co_names
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    ours = [value for value in used if isinstance(value, types.ModuleType) and value.__name__.startswith("rpstream")]
    used += [getattr(module, name) for module in ours for name in names if hasattr(module, name)]
    parts = [_digest_of_file(__file__), _digest_of_file(function.__code__.co_filename), *map(_describe, used)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _describe(value: Any) -> Any:
    if hasattr(value, "py_func"):
        return value.py_func.__qualname__, _fingerprint(value.py_func)
    if hasattr(value, "_defn"):  # an intrinsic
        return _digest_of_file(value._defn.__code__.co_filename)
    if isinstance(value, tuple):
        return [_describe(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | int | float | str):
        return np.asarray(value).tolist()
    return getattr(value, "_fields", None)


@cache
def _digest_of_file(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


class _FirstCompile(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._pending = [announce]

    def on_start(self, event: Any) -> None:
        while self._pending:
            self._pending.pop()()

    def on_end(self, event: Any) -> None:
        """numba requires it."""


def on_first_compile(announce: Callable[[], None]) -> None:
    """Call `announce` once, if a kernel turns out not to be in the cache."""
    event.register("numba:compile", _FirstCompile(announce))
