"""The compiler and the cache, tried on tiny kernels."""

import errno
import gc
import importlib
import sys
from pathlib import Path
from urllib.parse import DefragResult

import numba
import numpy as np
import pytest

from rpstream.monitor import jit
from rpstream.monitor.jit import cache
from rpstream.monitor.jit.signatures import decode, encode

SOURCES = {
    "tiny_constants": """
import enum, typing, numpy
STEP, TABLE = 1, numpy.array([0, 0])
class Side(enum.IntEnum):
    LEFT = 0
class Pair(typing.NamedTuple):
    first: int
    second: int
""",
    "tiny_inner": """
import tiny_constants
from tiny_constants import TABLE, Side
from rpstream.monitor.jit import inner_kernel
@inner_kernel
def inner(x, more=0):
    return x + tiny_constants.STEP + TABLE[1] + Side.LEFT + more
""",
    "tiny_outer": """
from tiny_inner import inner
from rpstream.monitor.jit import kernel
@kernel
def outer(pair):
    return 2 * inner(pair.first)
""",
}


@pytest.fixture
def edit(tmp_path):
    def change(old, new):
        for path in tmp_path.glob("tiny_*.py"):
            path.write_text(path.read_text().replace(old, new))

    return change


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports the kernels afresh, as a new process would. Returns a result, and whether the cache had the kernel."""
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "folders", cache.folders.__wrapped__)

    def run(once_imported=lambda: None):
        outer = importlib.import_module("tiny_outer").outer
        once_imported()
        pair = sys.modules["tiny_constants"].Pair(first=1, second=100)
        # numba remembers a tuple's type by its class's name, which a new process would not.
        types = (numba.types.NamedUniTuple(numba.int64, 2, type(pair)),)
        result = outer.compile(types)(pair), bool(outer.stats.cache_hits)
        for name in SOURCES:
            del sys.modules[name]
        return result

    return run


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda old: old[:100], lambda old: old[:-900] + b"\xff" + old[-899:]]
)
def test_a_damaged_cache_is_rebuilt(start, tmp_path, damage):
    assert start() == (4, False)
    [path] = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [start(), start()] == [(4, False), (4, True)]


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [
        ("2 * inner", "3 * inner", 6),
        ("return x +", "return 10 * x +", 22),
        ("TABLE = 1,", "TABLE = 10,", 22),
        ("[0, 0]", "[0, 9]", 22),
        ("LEFT = 0", "LEFT = 9", 22),
        ("more=0", "more=9", 22),
        ("first: int\n    second: int", "second: int\n    first: int", 4),
    ],
    ids=["itself", "inner kernel", "constant", "array", "enum", "default", "order of fields"],
)
def test_any_change_is_noticed_and_the_old_code_removed(start, edit, tmp_path, old, new, result):
    assert start() == (4, False)
    edit(old, new)
    assert [start(), start()] == [(result, False), (result, True)]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1 + old.startswith("first")  # other types are no reason to remove


def test_a_comment_is_no_change(start, edit):
    start()
    edit("@", "# a remark\n@")
    assert start() == (4, True)


def test_old_code_never_runs_after_a_failed_write(start, edit, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    start()
    edit("TABLE = 1,", "TABLE = 10,")
    monkeypatch.setattr(cache, "write_atomically", refuse)
    monkeypatch.setattr(Path, "unlink", refuse)
    assert [start(), start()] == [(22, False), (22, False)]


def test_a_process_that_outlives_an_upgrade_does_not_file_its_code_as_the_new(start, edit):
    assert start(once_imported=lambda: edit("return x +", "return 10 * x +")) == (4, False)
    assert start() == (22, False)


def test_a_cache_that_cannot_be_written_is_still_read(start, monkeypatch):
    start()
    monkeypatch.setattr(cache, "_can_write", lambda _: False)
    assert start() == (4, True)


def test_other_code_is_compiled_as_ever(start):
    start()
    assert gc.isenabled()
    theirs = numba.cfunc("float64(float64)")(lambda x: max(x, 2.0) + np.zeros(3).sum())
    assert theirs.ctypes(1.0) == 2.0


def test_a_kernel_frees_its_arrays():
    @jit.kernel
    def keep_one(values):
        for _ in range(3):
            view = values[1:]
        return view[0]

    values = np.arange(3.0)
    before = sys.getrefcount(values)
    assert keep_one(values) == 1 and sys.getrefcount(values) == before


def test_types_are_written_and_read_back():
    matrix = np.zeros((3, 3), np.float32)
    arrays = matrix, matrix.T, matrix[:, ::2], np.frombuffer(bytes(8)), np.zeros(2, bool)
    kind = numba.typeof((*arrays, 1, 2.0, True, (1, 2), DefragResult(1, 2.0)))
    assert decode(encode(kind)) == kind
