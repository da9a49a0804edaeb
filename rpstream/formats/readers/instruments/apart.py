"""Running a reader in a process of its own.

libhdf5 loops for ever on some damaged files, and scipy's MATLAB reader crashes on some. Neither may take a daemon with
it. A process that has finished a file is kept for the next, because starting one takes longer than most files do.
"""

import atexit
import faulthandler
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import MAX_WHOLE_BYTES
from rpstream.formats.job import Findings, Job, Writing
from rpstream.formats.options import ReadOptions
from rpstream.formats.records import BadLine, Block, Item, NoRows

PATIENCE_SECONDS = 60  # for each block of rows
_MOST_MEMORY = 16 * MAX_WHOLE_BYTES  # whole numbers of one byte become floats of eight
_TOLD = ("notes", "afterthoughts", "axis_name")  # of the findings
_TEXTS = ("channels", "times", "labels", "batches", "units")  # of a block
_ERRORS: dict[str, type[Exception]] = {
    "no rows": NoRows,
    "refused": InputError,
    "not installed": ImportError,
    "failed": RuntimeError,
}

_idle: list[tuple[int, "subprocess.Popen[bytes]"]] = []  # each with its parent, which a fork must not share it with


def read_apart(module: str, path: Path, job: Job) -> Iterator[Item]:
    """What `read` of that module yields."""
    worker, is_sound = _worker(), False
    assert worker.stdin and worker.stdout
    try:
        request = [module, os.fsencode(path), asdict(job.options), job.writing.name, list(job.expected)]
        _send(worker.stdin, [*request, PATIENCE_SECONDS])
        while message := _receive(worker.stdout):
            kind, findings, *content = message
            vars(job.findings).update(findings)
            if kind == "rows":
                values, shape, texts = content
                yield Block(np.frombuffer(values).reshape(shape).copy(), **texts)
            elif kind == "bad":
                yield BadLine(*content)
            else:
                is_sound = kind != "not installed"
                if kind in _ERRORS:
                    raise _ERRORS[kind](*content)
                return
        raise RuntimeError("its library crashed or hung")
    finally:
        if is_sound and not _idle:
            _idle.append((os.getpid(), worker))
        else:
            _stop(worker)


def _worker() -> "subprocess.Popen[bytes]":
    with suppress(IndexError):
        parent, worker = _idle.pop()
        if parent == os.getpid() and worker.poll() is None:
            return worker
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,  # Ctrl-C is for the parent to handle
    )


def _stop(worker: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), worker:
        worker.kill()


@atexit.register
def _stop_idle() -> None:
    for parent, worker in _idle:
        if parent == os.getpid():
            _stop(worker)


def _send(pipe: IO[bytes], message: list[Any]) -> None:
    content = msgspec.msgpack.encode(message)
    pipe.write(len(content).to_bytes(8, "little") + content)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> Any:
    """None once the other side has gone."""
    length = int.from_bytes(pipe.read(8), "little")
    content = pipe.read(length)
    return msgspec.msgpack.decode(content) if 0 < length == len(content) else None


def _answers(module: str, path: Path, job: Job) -> Iterator[list[Any]]:
    def answer(kind: str, *content: Any) -> list[Any]:
        return [kind, {name: getattr(job.findings, name) for name in _TOLD}, *content]

    try:
        for item in import_module(module).read(path, job):
            if isinstance(item, Block):
                texts = {name: getattr(item, name) for name in _TEXTS}
                yield answer("rows", item.values.tobytes(), item.values.shape, texts)
            else:
                yield answer("bad", item.line, item.cause)
        yield answer("end")
    except InputError as error:
        yield answer("no rows" if isinstance(error, NoRows) else "refused", str(error))
    except ImportError as error:
        yield answer("not installed", str(error))
    except Exception as error:
        yield answer("failed", str(error) or type(error).__name__)


def _serve() -> None:
    """Until the parent goes. The watchdog is a thread in C, so it fires even while a library holds the interpreter."""
    if sys.platform == "linux":
        import resource

        with suppress(ValueError):  # a lower limit is in force
            resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY, _MOST_MEMORY))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not be taken for a reply
    while request := _receive(sys.stdin.buffer):
        module, path, options, writing, expected, patience = request
        job = Job(ReadOptions(**options), Findings(), Writing[writing], expected=expected)
        faulthandler.dump_traceback_later(patience, exit=True)
        for answer in _answers(module, Path(os.fsdecode(path)), job):
            faulthandler.cancel_dump_traceback_later()  # the parent may take its time
            _send(replies, answer)
            faulthandler.dump_traceback_later(patience, exit=True)
        faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    _serve()
