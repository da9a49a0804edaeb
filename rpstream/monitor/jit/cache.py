"""Machine code on disk: a file for each kernel and signature, named for all that went into it.

numba's own cache will not do. It misses a change in another file, its index can point to the last release's code after
a failed write, a damaged file makes it raise, and it ignores a folder that is read-only.
"""

import hashlib
import pickle
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, compiler, config, serialize
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from rpstream.disk import write_atomically
from rpstream.monitor.jit.fingerprint import digest, fingerprint
from rpstream.monitor.jit.signatures import encode

SEAL_BYTES = 32


class KernelCache(caching.NullCache):
    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self._prefix = f"{kernel.__module__.removeprefix('rpstream.')}.{kernel.__name__}.{sys.implementation.cache_tag}"

    def has(self, sig: Any) -> bool:
        return self._read(sig) is not None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        content = self._read(sig)
        if content is None:
            return None
        rtsys.initialize(target_context)  # numba would load all of its compiler, which takes half a second
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(content))

    def save_overload(self, sig: Any, cres: Any) -> None:
        folder, name = writable_folder(), self._name(sig)
        if folder is None or cres.library.has_dynamic_globals:
            return
        content = serialize.dumps(cres._reduce())
        with suppress(OSError):  # a full disk costs only the next start's time
            for other in folder.glob(f"{self._prefix}-*.nbc"):
                if fingerprint(self._kernel) not in other.name:
                    other.unlink()
        with suppress(OSError):
            write_atomically(folder / name, _seal(name, content) + content)

    def _read(self, sig: Any) -> bytes | None:
        name = self._name(sig)
        for folder in folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                if stored[:SEAL_BYTES] == _seal(name, stored[SEAL_BYTES:]):
                    return stored[SEAL_BYTES:]
        return None

    def _name(self, sig: Any) -> str:
        processor = self._kernel.targetctx.codegen().magic_tuple()
        variant = digest(encode(sig), processor, int(config.OPT), config.BOUNDSCHECK)
        return f"{self._prefix}-{fingerprint(self._kernel)}-{variant}.nbc"


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@cache
def folders() -> list[Path]:
    """Where to look, up to the first that can be written: NUMBA_CACHE_DIR, the package, and the user's cache."""
    package, ours = Path(__file__).parent, own_folder_name()
    places = [Path(config.CACHE_DIR).absolute() / ours] if config.CACHE_DIR else []
    places += [package / "__pycache__", Path(AppDirs("numba", appauthor=False).user_cache_dir) / ours]
    return next((places[: count + 1] for count, place in enumerate(places) if _can_write(place)), places)


def own_folder_name() -> str:
    """Each install has its own, or two would remove each other's files."""
    return f"rpstream-{digest(str(Path(__file__).resolve()))}"


def writable_folder() -> Path | None:
    return folders()[-1] if _can_write(folders()[-1]) else None


def _can_write(folder: Path) -> bool:
    probe = folder / f".probe-{uuid.uuid4().hex}"  # on Windows, `tempfile` tries new names for ever if it is refused
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
    except OSError:
        return False
    with suppress(OSError):
        probe.unlink()
    return True
