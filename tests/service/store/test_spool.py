"""The store by itself. Leaving its block without `settle` is what a kill does."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpstream.service.store import spool, store, tally
from rpstream.service.store.change import Change
from rpstream.service.store.store import Store
from tests.service.harness import journal

WIDTH = 64
SMALL, LARGE, HUGE = 1, 64, 300  # rows; kept in SQLite, left in the spool, and spooled even beside a transaction


def batch(number, count=LARGE, stream="s", **more):
    rows = np.full((count, WIDTH), float(number))
    return Change(stream, f"record {number}", rows=rows, cuts=[number], positions={"p": (number, 0.0)}, **more)


def logged(opened, stream="s"):
    batches = list(opened.log(stream, WIDTH))
    assert all((rows == cuts[0]).all() for rows, cuts, _ in batches)
    return [cuts[0] for _, cuts, _ in batches]


def killed_after(folder, count, size=LARGE):
    """The first batch opens the spool, and the others are only there. Returns the segment's file."""
    with Store(folder) as opened:
        for number in range(count):
            opened.commit([batch(number, size)], 10)
        assert not opened.settled
    [segment] = (folder / spool.FOLDER).iterdir()
    return segment


STEPS = st.one_of(
    st.tuples(st.sampled_from("ab"), st.sampled_from([SMALL, LARGE, HUGE, 0])),  # 0 for a snapshot
    st.sampled_from(["commit", "commit", "settle", "kill"]),
)


@given(st.lists(STEPS, max_size=40))
@settings(max_examples=30, derandomize=True, deadline=None, database=None)
def test_whatever_was_committed_comes_back(tmp_path_factory, steps):
    folder, waiting, logs, latest = tmp_path_factory.mktemp("state"), [], {"a": [], "b": []}, {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "SEGMENT_BYTES", 100_000)
        patch.setattr(spool, "MOST_SEGMENTS", 2)
        opened = Store(folder)
        for number, step in enumerate([*steps, "commit", "kill"]):
            if step == "kill":
                opened.__exit__()
                opened = Store(folder)
                for stream, last in latest.items():
                    assert logged(opened, stream) == logs[stream]
                    assert (opened.record(stream), opened.positions(stream)) == (f"record {last}", {"p": (last, 0)})
                assert opened.last_id == 0  # so no loss was told
            elif step in ("commit", "settle"):
                getattr(opened, step)(waiting, 10)
                for change in waiting:
                    latest[change.stream] = change.cuts[0]
                    logs[change.stream] = [] if change.snapshot else [*logs[change.stream], change.cuts[0]]
                waiting = []
                assert len(list(folder.glob("spool/*"))) <= 3
            else:
                waiting.append(batch(number, step[1], step[0]))
                if not step[1]:
                    waiting[-1].rows, waiting[-1].snapshot = None, b"snapshot"
        opened.__exit__()


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("tear", ["in the rows", "in the header", "zeros"])
def test_a_write_that_a_power_cut_tore_is_dropped_whole(tmp_path, size, tear):
    segment = killed_after(tmp_path, 4, size)
    content, rows = segment.read_bytes(), 8 * WIDTH * size
    torn = {"in the rows": content[:-9], "in the header": content[: -rows - 9], "zeros": content[:-rows] + bytes(rows)}
    segment.write_bytes(torn[tear])
    (tmp_path / tally.FILE_NAME).write_bytes(b"")  # which is written only after the sync
    with Store(tmp_path) as opened:
        assert (logged(opened), opened.record("s")) == ([0, 1, 2], "record 2")
        opened.commit([batch(7)], 10)
    with Store(tmp_path) as opened:
        assert logged(opened) == [0, 1, 2, 7] and not journal(tmp_path)


@pytest.mark.parametrize("damage", ["emptied", "deleted", "cut"])
def test_acknowledged_rows_that_are_gone_are_told_of_once(tmp_path, damage):
    segment = killed_after(tmp_path, 4)
    segment.unlink() if damage == "deleted" else segment.write_bytes(segment.read_bytes()[: -9 * (damage == "cut")])
    for _ in range(2):
        with Store(tmp_path) as opened:
            assert logged(opened) == ([0, 1, 2] if damage == "cut" else [0])
    assert [(event["stream"], event["cause"]) for event in journal(tmp_path)] == [("s", store.ROWS_LOST)]


@pytest.mark.parametrize("has_tally", [True, False])
@pytest.mark.parametrize("place", [1, 5, 8, 20, 1000], ids=["checksum", "length", "start", "header", "rows"])
def test_a_flipped_bit_costs_only_its_own_frame(tmp_path, place, has_tally):
    content = bytearray((segment := killed_after(tmp_path, 4)).read_bytes())
    content[place] ^= 4
    segment.write_bytes(content)
    if not has_tally:
        (tmp_path / tally.FILE_NAME).unlink()
    with Store(tmp_path) as opened:
        assert (logged(opened), opened.record("s")) == ([0, 2, 3], "record 3")
    assert [event["stream"] for event in journal(tmp_path, "invalid")] == ["s"]


def test_the_spool_leaves_most_of_a_small_disk_free(tmp_path, monkeypatch):
    def spooled():
        return sum(path.stat().st_size for path in tmp_path.glob("spool/*"))

    usage, sizes = shutil.disk_usage(tmp_path), []
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=2**24 - spooled()))
    with Store(tmp_path) as opened:
        for number in range(60):
            opened.commit([batch(number, HUGE)], 10)
            sizes.append(spooled())
        opened.settle()
        assert logged(opened) == list(range(60)) and 0 < max(sizes) < 2**22 and opened.log_room == 2**21


def test_a_write_that_fails_is_not_found_after_a_kill(tmp_path, monkeypatch):
    def failing_sync(file, parts, write=spool._write_and_sync):
        write(file, parts)
        raise OSError("the disk has failed")

    with Store(tmp_path) as opened:
        for number in range(2):
            opened.commit([batch(number)], 10)
        monkeypatch.setattr(spool, "_write_and_sync", failing_sync)
        with pytest.raises(OSError, match="has failed"):
            opened.commit([batch(2)], 10)
    with Store(tmp_path) as opened:
        assert logged(opened) == [0, 1]


@pytest.mark.parametrize("moved", [False, True])
def test_damage_to_settled_rows_is_noticed(tmp_path, moved):
    segment = killed_after(tmp_path, 3)
    with Store(tmp_path) as opened:
        segment.write_bytes(segment.read_bytes()[:-8])
        opened.settle(ending=moved)
        assert [found is None for found in opened.log("s", WIDTH)] == [False, False, True]


@pytest.mark.parametrize("ending", [False, True])
def test_rows_move_into_the_database_with_age_and_at_the_end(tmp_path, monkeypatch, ending):
    killed_after(tmp_path, 3)
    monkeypatch.setattr(spool, "SEGMENT_SECONDS", 1e9 if ending else -1)
    with Store(tmp_path) as opened:
        opened.settle(ending=ending)
    assert not any(path.stat().st_size for path in tmp_path.glob("spool/*"))
    with Store(tmp_path) as opened:
        assert logged(opened) == [0, 1, 2]


@pytest.mark.parametrize("beside_the_spool", [False, True])
def test_a_backup_of_the_database_opens_as_it_was(tmp_path, beside_the_spool):
    live, backup = tmp_path / "live", tmp_path / "backup"
    live.mkdir(), backup.mkdir()
    with Store(live) as opened:
        opened.commit([batch(0)], 10)
        opened.commit([batch(1)], 10)
        opened.settle()
        with closing(sqlite3.connect(live / "store.sqlite")) as database:
            database.execute("VACUUM INTO ?", (str(backup / "store.sqlite"),))
        opened.settle([batch(2, SMALL)])
        opened.commit([batch(3)], 10)
    if beside_the_spool:
        shutil.copytree(live / "spool", backup / "spool")
    with Store(backup) as opened:
        assert (logged(opened), opened.record("s")) == ([0, 1] if beside_the_spool else [0], "record 1")


def test_a_snapshot_may_be_larger_than_one_value(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "LARGEST_VALUE", 10)
    with Store(tmp_path) as opened:
        for content in (bytes(range(35)), b"short", b""):
            opened.commit([Change("s", "record", snapshot=content)], 10)
            assert opened.snapshot("s") == content
