"""The cache of compiled kernels, tried on two tiny ones."""

import importlib
import sys

import pytest

from rpstream.monitor import jit

INNER = "from rpstream.monitor.jit import kernel\n@kernel\ndef inner(x):\n    return x + {}\n"
OUTER = "from tiny_inner import inner, kernel\n@kernel\ndef outer(x):\n    return 2 * inner(x)\n"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports the kernels afresh, as a new process would. Returns a result, and whether the cache had the kernel."""
    (tmp_path / "tiny_inner.py").write_text(INNER.format(1))
    (tmp_path / "tiny_outer.py").write_text(OUTER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def run():
        jit._digest_of_file.cache_clear()
        outer = importlib.import_module("tiny_outer").outer
        result = outer(1), bool(outer.stats.cache_hits)
        del sys.modules["tiny_outer"], sys.modules["tiny_inner"]
        return result

    return run


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 100])
def test_a_damaged_cache_is_rebuilt(start, tmp_path, suffix, kept):
    assert start() == (4, False)
    for path in tmp_path.rglob(f"*.{suffix}"):
        path.write_bytes(path.read_bytes()[:kept])
    assert [start(), start()] == [(4, False), (4, True)]


def test_a_change_to_a_called_kernel_is_noticed(start, tmp_path):
    assert [start(), start()] == [(4, False), (4, True)]
    (tmp_path / "tiny_inner.py").write_text(INNER.format(10))
    assert start() == (22, False)
