"""The daemon's start, which lasts until every kernel is loaded. No row should ever wait for the compiler."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rpstream.monitor.jit.ahead import Compilation
from rpstream.service import log


class Start:
    def __init__(self, compilation: Compilation | None) -> None:
        """From a full cache they load in a moment, so that is done here, before any socket is open."""
        self._compilation = compilation
        if compilation and not compilation.total:
            compilation.finish()
            self._compilation = None

    def status(self) -> str | None:
        """What the daemon is busy with, or None once it is ready."""
        if (compilation := self._compilation) is None:
            return None
        return f"compiling its kernels, {compilation.done} of {compilation.total} done"

    @contextmanager
    def going_on(self, then: Callable[[], None]) -> Iterator[None]:
        """Compile while the block runs, and call `then` unless that has ended first."""
        if (compilation := self._compilation) is None:
            then()
            yield
            return

        def finish() -> None:
            try:
                compilation.finish()
            except Exception:
                log.write("exception", "a kernel does not compile; streams that need it will fail")
            if not compilation.stopped:
                then()
                self._compilation = None

        compilation.start()
        thread = threading.Thread(target=finish, name="starting", daemon=True)
        thread.start()
        try:
            yield
        finally:
            compilation.stop()
            thread.join()
