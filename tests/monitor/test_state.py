"""The same rows give the same verdicts: in any batches, after any tests, and across a snapshot."""

import copy
import json
import os
import pickle
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpstream import InputError, Monitor
from rpstream.monitor.stored import container

KINDS = {
    "adapt": Monitor,
    "hold": lambda window: Monitor(window, on_shift="hold"),
    "frozen": lambda window: Monitor(window, on_shift="frozen"),
    "published": Monitor.paper,
}


def eventful(d, seed=0):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((700, d))
    rows[rng.random(rows.shape) < 0.01] = np.nan
    rows[150::90, 0] += 25
    rows[400:500] += 8
    rows[200] = np.inf
    return rows


@pytest.mark.parametrize("d", [6, 90])
@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_equals_its_rows(kind, d):
    batched, single, rows = KINDS[kind](128), KINDS[kind](128), eventful(d)
    together, apart = batched.update_many(rows), [single.update(row) for row in rows]
    assert together.statuses == [verdict.status for verdict in apart]
    assert np.isclose(together.scores, [verdict.score for verdict in apart], rtol=1e-3).mean() > 0.99
    assert [(n.kind, n.row) for n in batched.notices()] == [(n.kind, n.row) for n in single.notices()]


@pytest.mark.parametrize("kind", KINDS)
def test_a_test_changes_nothing_and_foretells_the_update(kind):
    monitor, untested = KINDS[kind](128), KINDS[kind](128)
    for number, row in enumerate(eventful(40)):
        monitor.test_many([row * 3, row])
        monitor.explain(row * 2)
        foretold = monitor.test(row if number % 2 else row * 5)
        verdict = monitor.update(row)
        assert verdict == untested.update(row)
        assert verdict == foretold or not number % 2
    assert monitor.to_bytes() == untested.to_bytes()


def test_a_test_before_any_row_fixes_no_width():
    monitor = Monitor()
    assert monitor.test([1, 2, 3]).status == "warming_up"
    assert monitor.update([1, 2]).status == "warming_up"


@settings(max_examples=30)
@given(st.sampled_from(list(KINDS)), st.sampled_from([3, 40]), st.integers(0, 699), st.integers(0, 99))
def test_a_snapshot_taken_at_any_row_goes_on_exactly(kind, d, cut, seed):
    monitor, rows = KINDS[kind](80), eventful(d, seed)
    monitor.update_many(rows[:cut])
    twin = Monitor.from_bytes(monitor.to_bytes())
    assert np.array_equal(twin.update_many(rows[cut:]).scores, monitor.update_many(rows[cut:]).scores)
    assert twin.to_bytes() == monitor.to_bytes()


def test_files_pickles_and_copies_keep_every_option(noise, tmp_path):
    monitor = Monitor(channels=np.arange(48.0), exclude=[3], channel_range=(1, 40), resolution={5: 0.5}).fit(noise(99))
    monitor.save(tmp_path / "line.rps")
    twins, rows = (
        [Monitor.load(tmp_path / "line.rps"), pickle.loads(pickle.dumps(monitor)), copy.deepcopy(monitor)],
        noise(99),
    )
    expected = list(monitor.update_many(rows))
    assert all(list(twin.update_many(rows)) == expected and repr(twin) == repr(monitor) for twin in twins)


def test_the_state_stops_growing_and_directions_keep_changing(rng):
    monitor, sizes, directions = Monitor(), [], []
    for _ in range(2):
        monitor.update_many(rng.standard_normal((9000, 5)))
        sizes.append(len(monitor.to_bytes()))
        directions.append(monitor._state.engine.active.model.reservoir.directions.copy())
    assert sizes[1] < 1.01 * sizes[0]
    assert (directions[0] != directions[1]).all()


def test_a_failed_save_keeps_the_old_snapshot(warm, tmp_path, monkeypatch):
    path = tmp_path / "line.rps"
    Monitor().save(path)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"line\.rps"):
        warm().save(path)
    assert list(tmp_path.iterdir()) == [path] and not Monitor.load(path).ready


SMALL = Monitor(8).fit(np.random.default_rng(0).standard_normal((8, 2))).to_bytes()


@given(st.integers(0, len(SMALL) - 1) | st.integers(0, 60), st.integers(0, 255))
def test_any_damage_is_reported(place, flip):
    damaged = SMALL[:place] + bytes([SMALL[place] ^ flip]) + SMALL[place + 1 :] if flip else SMALL[:place]
    with pytest.raises(InputError, match="snapshot"):
        Monitor.from_bytes(damaged)


def test_a_newer_snapshot_says_so():
    newer = SMALL[: len(container.MAGIC)] + b"\x63" + SMALL[len(container.MAGIC) + 1 :]
    with pytest.raises(InputError, match="version 99 snapshot needs a newer rpstream"):
        Monitor.from_bytes(newer)


def test_arrays_that_do_not_fit_each_other_are_refused():
    body = SMALL[:-4].replace(json.dumps({"shape": [8, 2]}, separators=(",", ":"))[1:-1].encode(), b'"shape":[8,1]', 1)
    with pytest.raises(InputError, match="does not fit the axes"):
        Monitor.from_bytes(body + zlib.crc32(body).to_bytes(4, "little"))


def test_a_pickle_is_not_opened(tmp_path):
    (tmp_path / "line.rps").write_bytes(pickle.dumps(Monitor()))
    with pytest.raises(InputError, match=r"line\.rps: not an rpstream snapshot"):
        Monitor.load(tmp_path / "line.rps")


def test_kernels_just_compiled_and_from_the_cache_agree_exactly(tmp_path):
    program = """
import gc, sys, numpy, rpstream
gc.set_threshold(50_000)
for d in (8, 300):
    rows = numpy.random.default_rng(0).standard_normal((1000, d))
    sys.stdout.buffer.write(rpstream.Monitor().update_many(rows).scores.tobytes())
"""
    shared = Path(os.environ.get("NUMBA_CACHE_DIR") or tmp_path)  # if that is empty, later tests are spared compiling
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path if any(shared.glob("*/*.nbc")) else shared)}
    first, second = (subprocess.check_output([sys.executable, "-c", program], env=environment) for _ in range(2))
    assert first == second and len(first) == 16_000
