"""The decorators that make kernels. The other files here compile and cache them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from rpstream.monitor.jit.compiler import Compiler
from rpstream.monitor.jit.dispatcher import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])

# The compiler may not reorder or fuse arithmetic: a kernel would round one way when just compiled, another when cached.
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
    """A lean kernel that only other kernels may call. It has no entry from Python, and no machine code of its own."""
    return _compile_inner(function, fastmath=False)


def inner_finite_kernel(function: Function) -> Function:
    return _compile_inner(function, fastmath=_FINITE)


def _compile_inner(function: Function, **options: Any) -> Function:
    """It is cached as a part of its callers, and inlined: a call would copy seven words for each of its arrays."""
    options |= {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(error_model="numpy", pipeline_class=Compiler, **options)(function))


def _compile(function: Function, **options: Any) -> Function:
    return cast(Function, Kernel(function, {"nopython": True, "error_model": "numpy", **options}))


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
