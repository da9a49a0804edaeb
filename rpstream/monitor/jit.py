"""How the kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile without the GIL and with IEEE arithmetic, so that NaN may stand for a missing cell."""
    return _compile(function, fastmath=False)


def finite_kernel(function: Function) -> Function:
    """Compile for finite numbers only, which lets minima and maxima vectorise.

    Arithmetic is not reordered or fused: a kernel would round one way when just compiled, another when cached.
    """
    return _compile(function, fastmath={"nnan", "ninf", "nsz"})


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder can hold the cache
        return cast(Function, numba.njit(**options)(function))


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
