"""Compiling kernels before they are called, in processes of their own, since numba compiles one thing at a time.

They meet only in the cache. Whatever one of them fails to do is compiled here when it is needed, to the same code.
"""

import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rpstream.monitor.jit.cache import writable_folder
from rpstream.monitor.jit.catalogue import Entry, entries

MOST_PROCESSES = 4  # one kernel is a quarter of the work
PATIENCE_SECONDS = 600.0  # for one kernel


class Compilation:
    """The catalogue's kernels that are not yet in the cache."""

    def __init__(self, only_usual: bool = False) -> None:
        self._lines = entries(only_usual)
        self._waiting = deque(entry for entry in self._lines if not entry.kernel.is_compiled(entry.types))
        self._elsewhere: set[Entry] = set()
        self._processes: list[subprocess.Popen[str]] = []
        self._changed, self.stopped = threading.Condition(), False
        self._left = set(self._waiting)
        self.total = len(self._left)

    @property
    def done(self) -> int:
        return self.total - len(self._left)

    def not_stored(self) -> int:
        return sum(not entry.kernel.is_stored(entry.types) for entry in self._lines)

    def start(self, spare_a_core: bool = False) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if not sys.executable or getattr(sys, "frozen", False) or writable_folder() is None:
            return
        for _ in range(min(min(cores, MOST_PROCESSES) - spare_a_core, len(self._waiting) - spare_a_core)):
            with suppress(OSError):
                self._processes.append(process := _start_worker())
                threading.Thread(target=self._feed, args=(process, self._take()), name="compiling", daemon=True).start()

    def finish(self) -> None:
        """Return when every kernel is loaded, or soon after `stop`."""
        with self._changed:
            while self._elsewhere and self._changed.wait(PATIENCE_SECONDS):
                pass
        self._end_processes()
        for entry in self._lines:
            if not self.stopped:
                self._compile(entry)

    @contextmanager
    def needing(self, entry: Entry) -> Iterator[None]:
        """Around compiling a kernel here. If a process is at it, do others until that has finished."""
        with self._changed, suppress(ValueError):
            self._waiting.remove(entry)
        while entry in self._elsewhere and (other := self._take_smallest()):
            self._compile(other)
        with self._changed:
            self._changed.wait_for(lambda: entry not in self._elsewhere, PATIENCE_SECONDS)
        yield
        self._left.discard(entry)

    def stop(self) -> None:
        self.stopped = True
        self._end_processes()

    def _end_processes(self) -> None:
        for process in self._processes:
            process.kill()
            process.wait()

    def _compile(self, entry: Entry) -> None:
        entry.kernel.compile(entry.types)
        self._left.discard(entry)

    def _take(self) -> Entry | None:
        with self._changed:
            if not self._waiting:
                return None
            self._elsewhere.add(self._waiting[0])
            return self._waiting.popleft()

    def _take_smallest(self) -> Entry | None:
        with self._changed:
            return self._waiting.pop() if self._waiting else None

    def _feed(self, process: "subprocess.Popen[str]", entry: Entry | None) -> None:
        with suppress(OSError), process:
            while entry:
                compiled = _is_compiled_by(process, self._lines[entry])
                with self._changed:
                    self._elsewhere.remove(entry)
                    self._left -= {entry} if compiled else set()
                    entry = self._take() if compiled else None
                    self._changed.notify_all()


def _start_worker() -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "rpstream.monitor.jit.worker"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},  # the same rpstream as ours
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # an error comes again when the kernel is compiled here
        text=True,
        errors="replace",
    )


def _is_compiled_by(process: "subprocess.Popen[str]", line: str) -> bool:
    assert process.stdin and process.stdout
    try:
        print(line, file=process.stdin, flush=True)
        return any(echo.rstrip() == line for echo in process.stdout)
    except OSError:
        return False
