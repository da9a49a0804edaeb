"""The memory that monitors take, and the time that they would take to replay."""

import itertools
import time

import pytest

from rpstream.monitor.internal import Internal
from rpstream.service.streams.budget import MEGABYTE
from tests.service.harness import eventually, flagged, frames, noise, serving, unbroken


def loaded(peer):
    return [stream._durable for stream in peer.daemon._streams._live.values() if stream._durable]


def test_monitors_that_outgrow_the_limit_wait_on_disk_and_judge_as_before(tmp_path):
    rows, names = noise(4160, 40, faults=range(250, 4160, 400)), list("abcd")
    for grade in (1, 2, 3):
        rows[320 + 1280 * (grade - 1) :, 5 * grade] += 30
    with serving(tmp_path, limits={"memory_megabytes": 3}) as peer:
        for seq in range(0, len(rows), 160):
            replies = peer.exchange(*(frames(name, seq, rows[seq : seq + 160]) for name in names))
            assert [reply["next"] for reply in replies] == [seq + 160] * 4
        assert "limits.memory_megabytes" in peer.ask(frames("e", 0, rows[:1]))["error"]
        peer.daemon._streams.workers.wait_until_idle()
        assert 0 < len(loaded(peer)) < 4
        assert sum(Internal(durable.monitor).bytes for durable in loaded(peer)) <= 3 * MEGABYTE
    expected = unbroken(rows, 160)
    assert all(flagged(tmp_path, name) == expected for name in names)


def test_all_logs_together_replay_within_their_time(tmp_path, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "thread_time", lambda: next(ticks))  # each batch takes a second
    with serving(tmp_path, workers=1, retention={"replay_seconds": 10}) as peer:
        peer.feed("a", noise(9), batch=1)
        assert [durable.seconds for durable in loaded(peer)] == [pytest.approx(8, abs=0.01)]
        for name in "bcd":
            peer.feed(name, noise(9), batch=1)
        eventually(lambda: sum(durable.seconds for durable in loaded(peer)) <= 10)
