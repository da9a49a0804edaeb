"""Writing a file so that a crash leaves either the old one or the new one, and locking one."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

# Windows refuses a rename while a virus scanner or an indexer has either file open.
RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0) if os.name == "nt" else ()


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside `path`, sync, then rename over it."""
    target = Path(path)
    aside = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        with aside.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace(aside, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        with suppress(OSError):
            aside.unlink()
    if os.name == "posix":  # Windows cannot open a folder, and journals the rename itself
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def take_lock(descriptor: int) -> bool:
    """False if another process has it. It lasts until the file is closed."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # some network shares have no locks
        return not isinstance(error, BlockingIOError | PermissionError)
    return True


def _replace(aside: Path, target: Path) -> None:
    for seconds in RETRY_SECONDS:
        with suppress(PermissionError):
            aside.replace(target)
            return
        time.sleep(seconds)
    aside.replace(target)
