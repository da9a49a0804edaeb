"""`rpstream compile`, and what the other commands do when a kernel is not in the cache."""

import atexit
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rpstream.errors import InputError
from rpstream.views.terminal import progress, say

if TYPE_CHECKING:
    from rpstream.monitor.jit.ahead import Compilation

LABEL = "compiling, this once"
NO_CACHE = "no folder can hold the compiled kernels; set NUMBA_CACHE_DIR to one that can be written"


def compile_kernels() -> None:
    """Compile all the kernels into the cache, so that no later run waits. For an image, or a service's install."""
    from rpstream.monitor.jit.ahead import Compilation
    from rpstream.monitor.jit.cache import writable_folder

    compilation, folder = Compilation(), writable_folder()
    if not compilation.total:
        say("All the kernels are in the cache already.")
        return
    if folder is None:
        raise InputError(NO_CACHE)
    with progress("compiling") as advance, ThreadPoolExecutor(1) as pool:
        try:
            compilation.start()
            finishing = pool.submit(compilation.finish)
            while wait([finishing], 0.1).not_done:
                advance(compilation.done / compilation.total)
        finally:
            compilation.stop()
    finishing.result()
    if missing := compilation.not_stored():
        raise InputError(f"{missing} of the kernels could not be written to {folder}; is its disk full?")
    say(f"Compiled {compilation.total} kernels into {folder}.")


def compile_ahead_when_needed(log: Any) -> None:
    """Once a kernel has to be compiled, say so, and have the spare cores compile the others that most streams need."""
    from rpstream.monitor.jit.ahead import Compilation
    from rpstream.monitor.jit.catalogue import Entry
    from rpstream.monitor.jit.dispatcher import Kernel

    begun: list[Compilation] = []

    @contextmanager
    def around_compiling(kernel: Kernel, types: Any) -> Iterator[None]:
        if not begun:
            begun.append(Compilation(only_usual=True))
            announce(log)
            begun[0].start(spare_a_core=True)
            atexit.register(begun[0].stop)
        compilation = begun[0]
        with progress(LABEL) as advance:
            advance(_share(compilation))
            with compilation.needing(Entry(kernel, types)):
                yield

    Kernel.around_compiling = around_compiling


def announce(log: Any) -> None:
    from rpstream.monitor.jit.cache import writable_folder

    if writable_folder():
        log.info("compiling the kernels; later runs take them from a cache")
    else:
        log.warning(f"compiling the kernels, as every run will: {NO_CACHE}")


def _share(compilation: "Compilation") -> float | None:
    return compilation.done / compilation.total if compilation.done < compilation.total else None
