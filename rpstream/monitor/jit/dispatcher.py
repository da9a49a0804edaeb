"""A kernel that Python can call."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ClassVar

from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from rpstream.monitor.jit.cache import KernelCache
from rpstream.monitor.jit.compiler import Compiler


class Kernel(CPUDispatcher):
    # Entered before a kernel is compiled for some types, and left after. It may put them in the cache instead.
    around_compiling: ClassVar[Callable[["Kernel", Any], AbstractContextManager[Any]] | None] = None

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, locals={}, targetoptions=options, pipeline_class=Compiler)
        self._cache = KernelCache(self)

    def is_compiled(self, types: Any) -> bool:
        return types in self.overloads or self.is_stored(types)

    def is_stored(self, types: Any) -> bool:
        return self._cache.has(types)

    def compile(self, sig: Any) -> Any:
        is_for_another_kernel = global_compiler_lock.is_locked()
        if Kernel.around_compiling is None or is_for_another_kernel or self.is_compiled(sig):
            return super().compile(sig)
        with Kernel.around_compiling(self, sig):
            return super().compile(sig)
